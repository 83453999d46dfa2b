"""The estimate that is reported. It uses enough fresh samples to make their error minor."""

import math
from dataclasses import replace

import numpy as np

from seqdesign.probability.tensors import TINY
from seqdesign.sampling.double_loop import Effort, over_surrogates, with_parameters
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.sampling.population import Population, draw_population, given_parameters
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import with_unexplored

MINOR = 0.25  # The sampling error that is aimed for is this share of the tolerance.
MAX_SAMPLES = 2**22
_FIRST_SAMPLES, _MAX_ADAPTIVE = 2**14, 2**18  # These leave errors of about 2% and 0.5%.
_KEPT_ONE_IN = 4  # One sample in so many may be evaluated again for each draw of the errors.
_DWARFED = 3  # A sampling error this many times smaller than the surrogates' adds only 5% to it.
# The number of samples that are needed is worked out from a noisy error. So it is raised a little,
# and an error counts as at most ten times too large.
_HEADROOM, _LARGEST_SHORTFALL = 1.15, 10.0
_DRAWS = 256  # draws of the surrogates' errors, when each is taken as fully correlated
_PATHS = 128  # draws of those errors as sample paths
_DRAWS_OF_A_LIFE = 48  # There are fewer, since each takes every period at every sample.
_MAX_ALONG_PATHS = 2**16  # Each path has to sort the samples, so there are at most this many.
_SPREAD_SAMPLES = 2**13  # These are enough for the shape of the spread over the parameters.
_SPREAD_EFFORT = Effort(_DRAWS, _SPREAD_SAMPLES // _KEPT_ONE_IN)
_VAGUE_MEAN = 0.15  # Warn above this relative error, at which a mean could be off by a half.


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
    """Return the estimate from fresh samples, and those samples.

    Unless ``samples`` fixes their number, there are enough to make their error minor. That is a
    quarter of the relative ``tolerance``, or a third of a larger error from the surrogates. Any
    parameters are among the inputs of the samples.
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
    """Add the spread over the parameters to an estimate, for a model that has no surrogate."""
    population = draw_population(target, _SPREAD_SAMPLES, rng)
    return with_parameters(replace(estimate, epistemic_std=0.0), population, _SPREAD_EFFORT, rng)
