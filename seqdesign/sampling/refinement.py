"""The estimate that is reported: from fresh samples, enough to make their error minor."""

import math
from dataclasses import replace

import numpy as np

from seqdesign.model.view import View
from seqdesign.sampling.double_loop import Effort, over_surrogates, with_parameters
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Tail
from seqdesign.sampling.survey import Survey, check_defined, given_parameters, take_survey

MINOR = 0.25  # of a tolerance: the sampling error that is aimed for
MAX_SAMPLES = 2**22
_FIRST_SAMPLES, _MAX_ADAPTIVE = 2**14, 2**18
_DRAWS, _PATHS = 256, 128  # of the surrogates' errors: for a probability, and for a tail
_MAX_ALONG_PATHS = 2**16  # samples: each path has to sort them
_SPREAD_SAMPLES = 2**13  # for the parameters' spread, which needs no more than its shape
_SPREAD_EFFORT = Effort(_DRAWS, _SPREAD_SAMPLES // 4)
_VAGUE_MEAN = 0.15  # relative error from the surrogates, at which a mean could be off by a half


def _until_minor(
    survey: Survey, rng: np.random.Generator, tolerance: float, samples: int | None
) -> tuple[Estimate, Survey]:
    count = samples or _FIRST_SAMPLES
    paths = isinstance(survey.quantity, Tail) and survey.view.surrogates
    draws, most = (_PATHS, _MAX_ALONG_PATHS) if paths else (_DRAWS, _MAX_ADAPTIVE)
    while True:
        fresh = survey.redrawn(count, rng)
        check_defined(fresh.view, fresh.u, fresh.weights, fresh.loss, fresh.threshold)
        kept = count // 4 if fresh.view.surrogates else count
        estimate, inner_error = over_surrogates(fresh, Effort(draws, kept, thorough=True), rng)
        allowed = tolerance * abs(estimate.value)
        wanted = (
            allowed * MINOR if estimate.epistemic_std <= allowed else estimate.epistemic_std / 3
        )
        error = inner_error if estimate.value else math.inf  # look harder for a first failure
        if samples or count >= most or error <= wanted:
            return estimate, fresh
        shortfall = min(error / max(wanted, 1e-300), 10.0)
        count = min(math.ceil(1.15 * count * shortfall**2), most)


def refined(
    survey: Survey, rng: np.random.Generator, tolerance: float, samples: int | None = None
) -> tuple[Estimate, Survey]:
    """The estimate from fresh samples: ``samples``, or enough to make their error minor.

    Minor is a quarter of the relative ``tolerance``, or a third of a larger error from the
    surrogates. Returns the samples too, with any parameters among their inputs.
    """
    if survey.averaged is None:
        return _until_minor(survey, rng, tolerance, samples)
    estimate, fresh = _until_minor(survey.averaged.climbed(rng), rng, tolerance, samples)
    if estimate.epistemic_std > _VAGUE_MEAN * abs(estimate.value) > 0:
        warning = (
            f"The mean itself is uncertain by {estimate.epistemic_std / abs(estimate.value):.0%}, "
            "since the surrogates are not yet learned where the parameters lead to the event. "
            "Add runs, or check it with MFIS."
        )
        estimate = replace(estimate, warnings=(*estimate.warnings, warning))
    given = given_parameters(survey.view, fresh, _SPREAD_SAMPLES, rng)
    return with_parameters(estimate, given, _SPREAD_EFFORT, rng), fresh


def parameter_spread(estimate: Estimate, view: View, rng: np.random.Generator) -> Estimate:
    """Give another method's estimate its true spread, for a model that has no surrogate."""
    survey = take_survey(view, estimate.quantity, _SPREAD_SAMPLES, rng)
    return with_parameters(replace(estimate, epistemic_std=0.0), survey, _SPREAD_EFFORT, rng)
