"""A quantity and its distribution over what is unknown, by weighted double-loop Monte Carlo.

The value is taken with the parameters among the inputs, from a survey's joint samples of both,
and averaged over the surrogates' errors. A second double loop, with the parameters outside,
gives the spread.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from seqdesign.probability.mixtures import Component, NormalMixture
from seqdesign.probability.sigma_points import SigmaPoints
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array
from seqdesign.sampling import inner_loop
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.proposals import draw
from seqdesign.sampling.quantities import Failure, Tail
from seqdesign.sampling.spread import Spread
from seqdesign.sampling.survey import Survey
from seqdesign.sampling.weighted import importance, one_sided, shares

TAU = 4.0
_DOUBT_INTEGRAL = 1.6147  # of sqrt(Phi(eta) Phi(-eta)) over eta
_DRIFT_SAMPLES = 2**15  # enough to see a drift of a fraction of a per cent
_WIDE_ALREADY = 0.1  # a relative error at which a step does not look for drift too
_WIDE_SHARE = 0.2  # of the outer draws, which reach where plain ones do not: about 6 stds
_EVENT_SHARE = 0.3  # of the outer draws, at the parameters that make the event
_ERROR_SHARE = 0.15  # of the outer draws, at the surrogates' errors that make most of the mean


@dataclass(frozen=True)
class Effort:
    """The sizes of the loops.

    Attributes:
        draws: of the surrogates' errors. The loop over the parameters takes twice as many.
        kept: doubtful samples that are evaluated at each draw.
        thorough: make every check. Without it an estimate is good enough to steer by.
    """

    draws: int
    kept: int
    tau: float = TAU
    thorough: bool = False


def unscented(survey: Survey, kept: int, tau: float) -> Estimate:
    """The paper's estimate: the mean over the sigma points, with H1 as its variance."""
    sigma = SigmaPoints(survey.view.layout.e_size)
    pruning = inner_loop.prune(survey, tau, kept)
    points = inner_loop.as_given(survey, pruning, sigma.points)
    even = np.full(len(sigma.points), 1 / len(sigma.points))
    values, error = inner_loop.values_at(survey, pruning, points, even)
    mean, variance = sigma.moments(values)
    # The centre's weight is negative from three dimensions on, which could leave [0, 1].
    value = float(np.clip(mean, values.min(), values.max()))
    return Estimate(
        quantity=survey.quantity, value=value, epistemic_std=math.sqrt(variance), sampling_std=error
    )


def _failing_errors(survey: Survey) -> NormalMixture:
    """Errors of the surrogates that turn the typical doubtful sample into a failure.

    They are near zero once the limit state is learned, and far out if a heavy region is in doubt.
    """
    eta = np.maximum(survey.margins.eta, 0.0)
    chances = survey.weights * ndtr(-survey.margins.eta)
    doubtful = chances > 0
    errors = eta[doubtful, None] * np.abs(survey.margins.direction[doubtful])
    centre = chances[doubtful] @ errors / (chances.sum() or 1.0)
    return NormalMixture([Component(1.0, centre, 1.0)])


def _outer_draws(survey: Survey, effort: Effort, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws of ``e`` and their weights, which sum to one."""
    view, size = survey.view, survey.view.layout.e_size
    far = view.parameters or (effort.thorough and isinstance(survey.quantity, Failure))
    if not (size and far):
        count = effort.draws if size else 1
        return sobol_normal(count, size, rng), np.full(count, 1 / count)
    wide = Component(1.0, np.zeros(size), math.sqrt(1 + 9 / max(size, 3)))
    proposal = NormalMixture.nominal(size).blend(NormalMixture([wide]), _WIDE_SHARE)
    if survey.failing_parameters is not None:
        event = survey.failing_parameters.placed(range(len(view.parameters)), size)
        proposal = proposal.blend(event, _EVENT_SHARE)
    if not view.parameters:
        proposal = proposal.blend(_failing_errors(survey), _ERROR_SHARE)
    correction = view.e_correction() if view.parameters else None
    e, log_weights, *_ = draw(proposal, effort.draws, rng, correction, sobol=True)
    if correction:
        e = view.state.posterior.from_sampling(e)
    weights = np.exp(log_weights - log_weights.max())
    return e, weights / weights.sum()


def _loop(survey: Survey, effort: Effort, rng: np.random.Generator) -> tuple[Spread, float]:
    """The quantity over ``e``, and the inner loop's error in its mean."""
    view = survey.view
    e, weights = _outer_draws(survey, effort, rng)
    check = bool(view.parameters or (effort.thorough and view.surrogates))
    pruning = inner_loop.prune(survey, effort.tau, effort.kept, check)
    if isinstance(survey.quantity, Tail):
        draws = inner_loop.along_paths(survey, pruning, e, rng)
    else:
        draws = inner_loop.towards_failure(survey, pruning, e)
    values, error = inner_loop.values_at(survey, pruning, draws, weights)
    return Spread.of(values, weights), error


def _h3_doubt(survey: Survey) -> float:
    """The spread of a probability that H3 implies.

    Near a well-learned limit state it equals the double loop's. Unlike that, it also feels a
    heavy region that is three or four standard deviations from failing.
    """
    return float(survey.doubts.sum()) / _DOUBT_INTEGRAL


def _path_doubt(survey: Survey, value: float, spread: Spread) -> float:
    """The spread of a tail over the paths, and half of what they add to the median's tail.

    That addition is only as good as the GP's variance, which is fitted to few results.
    """
    known = np.nan_to_num(survey.loss, nan=survey.threshold)
    added = value - float(survey.quantity._value(known, survey.weights))
    return math.hypot(spread.std, added / 2)


def _drift(survey: Survey) -> float:
    """How far the latest results moved the answer, refitting and all.

    A GP with many hyperparameters and few results can be sure and wrong. This error is observed.
    """
    view, quantity = survey.view, survey.quantity
    some = slice(_DRIFT_SAMPLES)
    before = quantity._sign * view.on(view.state.before_last()).output(survey.u[some])
    losses = np.nan_to_num([before, survey.loss[some]], nan=survey.threshold)
    return float(
        np.ptp(quantity._value(losses, survey.weights[some] * (len(survey.u) / len(before))))
    )


def over_surrogates(
    survey: Survey, effort: Effort, rng: np.random.Generator
) -> tuple[Estimate, float]:
    """The estimate from a survey with no parameter in its ``e``, and its inner loop's error."""
    view, quantity = survey.view, survey.quantity
    spread, inner_error = _loop(survey, effort, rng)
    error = math.hypot(inner_error, spread.error_of_mean)
    # A tail has no bound, and under a warp a few paths would rule its mean.
    value = float(spread.quantiles([0.5])[0]) if isinstance(quantity, Tail) else spread.mean
    estimate = Estimate(
        quantity=quantity,
        value=value,
        sampling_std=error,
        warnings=tuple(quantity._cautions()),
    )
    certain = (survey.margins.eta < -effort.tau).all()
    if isinstance(quantity, Failure) and (certain or not spread.values.any()):
        estimate = one_sided(quantity, float(certain), survey.trials)
    estimate = replace(
        estimate,
        uncertainty=shares(view.layout.epistemic, survey.doubts @ survey.margins.direction**2),
        sensitivity=shares(view.layout.aleatory, importance(survey.u, survey.event_weights)),
    )
    if not view.surrogates:
        return estimate, inner_error
    doubt = _path_doubt(survey, value, spread) if isinstance(quantity, Tail) else _h3_doubt(survey)
    if effort.thorough or doubt <= _WIDE_ALREADY * abs(value):
        doubt = max(doubt, _drift(survey))
    return replace(estimate, _doubt=doubt)._spreading(spread), inner_error


def with_parameters(
    estimate: Estimate, survey: Survey, effort: Effort, rng: np.random.Generator
) -> Estimate:
    """Give an estimate of the value the spread of a survey that has the parameters in its ``e``."""
    view = survey.view
    spread, _ = _loop(survey, replace(effort, draws=2 * effort.draws), rng)
    if isinstance(survey.quantity, Failure) and spread.std < spread.mean and estimate.value:
        # Narrow draws share their inner loop's error, which the better mean takes out.
        values = np.minimum(spread.values * estimate.value / spread.mean, 1.0)
        spread = Spread(values, spread.weights)
    inputs = [name for name in view.layout.aleatory if name in estimate.sensitivity]
    return replace(
        estimate,
        uncertainty=shares(view.layout.epistemic, survey.doubts @ survey.margins.direction**2),
        sensitivity=shares(inputs, np.array([estimate.sensitivity[name] for name in inputs])),
        warnings=(*estimate.warnings, *view.state.posterior.warnings),
        diagnostics={**estimate.diagnostics, "surrogate_std": estimate.epistemic_std},
    )._spreading(spread)


def double_loop(survey: Survey, effort: Effort, rng: np.random.Generator) -> Estimate:
    estimate, _ = over_surrogates(survey.averaged or survey, effort, rng)
    return with_parameters(estimate, survey, effort, rng) if survey.averaged else estimate
