"""The estimate that is reported: from fresh samples, enough to make their error minor."""

import math
from dataclasses import replace

import numpy as np

from seqdesign.probability.tensors import TINY
from seqdesign.sampling.double_loop import Effort, over_surrogates, with_parameters
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.sampling.population import Population, draw_population, given_parameters
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import with_unexplored

MINOR = 0.25  # of a tolerance: the sampling error that is aimed for
MAX_SAMPLES = 2**22
_FIRST_SAMPLES, _MAX_ADAPTIVE = 2**14, 2**18  # errors of about 2%, and 0.5%
_KEPT_ONE_IN = 4  # samples may be evaluated again at each draw
_DWARFED = 3  # a sampling error this many times under the surrogates' adds 5% to it
_HEADROOM, _LARGEST_SHORTFALL = 1.15, 10.0  # on the samples that an error asks for, which is noisy
_DRAWS, _PATHS = 256, 128  # of the surrogates' errors: fully correlated, and as paths
_DRAWS_OF_A_LIFE = 48  # Each takes every period at every sample.
_MAX_ALONG_PATHS = 2**16  # samples: each path has to sort them
_SPREAD_SAMPLES = 2**13  # for the parameters' spread, which needs no more than its shape
_SPREAD_EFFORT = Effort(_DRAWS, _SPREAD_SAMPLES // _KEPT_ONE_IN)
_VAGUE_MEAN = 0.15  # relative error from the surrogates, at which a mean could be off by a half


def _until_minor(
    population: Population, rng: np.random.Generator, tolerance: float, samples: int | None
) -> tuple[Estimate, Population]:
    count = samples or _FIRST_SAMPLES
    paths = population.target.needs_paths
    draws, most = (_PATHS, _MAX_ALONG_PATHS) if paths else (_DRAWS, _MAX_ADAPTIVE)
    draws = _DRAWS_OF_A_LIFE if population.target.view.life else draws
    while True:
        fresh = population.redrawn(count, rng)
        fresh.check_defined()
        kept = count // _KEPT_ONE_IN if fresh.target.view.surrogates else count
        estimate, inner_error = over_surrogates(fresh, Effort(draws, kept, thorough=True), rng)
        allowed = tolerance * abs(estimate.value)
        wanted = (
            allowed * MINOR
            if estimate.epistemic_std <= allowed
            else estimate.epistemic_std / _DWARFED
        )
        error = inner_error if estimate.value else math.inf  # look harder for a first failure
        if samples or count >= most or error <= wanted:
            undefined = float(fresh.weights @ np.isnan(fresh.loss))
            return with_unexplored(estimate, undefined=undefined), fresh
        shortfall = min(error / max(wanted, TINY), _LARGEST_SHORTFALL)
        count = min(math.ceil(_HEADROOM * count * shortfall**2), most)


def refined(
    population: Population, rng: np.random.Generator, tolerance: float, samples: int | None = None
) -> tuple[Estimate, Population]:
    """The estimate from fresh samples: ``samples``, or enough to make their error minor.

    Minor is a quarter of the relative ``tolerance``, or a third of a larger error from the
    surrogates. Returns the samples too, with any parameters among their inputs.
    """
    if population.joint is None:
        population = population.climbed(rng) if population.poor else population
        return _until_minor(population, rng, tolerance, samples)
    estimate, fresh = _until_minor(population.joint.climbed(rng), rng, tolerance, samples)
    if estimate.epistemic_std > _VAGUE_MEAN * abs(estimate.value) > 0:
        warning = (
            f"The mean itself is uncertain by {estimate.epistemic_std / abs(estimate.value):.0%}, "
            "since the surrogates are not yet learned where the parameters lead to the event. "
            "Add runs, or check it with MFIS."
        )
        estimate = with_warnings(estimate, warning)
    given = given_parameters(population.target, fresh, _SPREAD_SAMPLES, rng)
    return with_parameters(estimate, given, _SPREAD_EFFORT, rng), fresh


def parameter_spread(estimate: Estimate, target: Target, rng: np.random.Generator) -> Estimate:
    """Give another method's estimate its true spread, for a model that has no surrogate."""
    population = draw_population(target, _SPREAD_SAMPLES, rng)
    return with_parameters(replace(estimate, epistemic_std=0.0), population, _SPREAD_EFFORT, rng)
