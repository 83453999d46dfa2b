"""The distribution of a quantity over what is unknown, by double-loop Monte Carlo."""

import math
from dataclasses import replace

import numpy as np

from seqdesign.model.view import View
from seqdesign.probability.sigma_points import SigmaPoints
from seqdesign.probability.tensors import Array
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.pruning import Pruning
from seqdesign.sampling.quantities import Failure, Tail, exceeded_with
from seqdesign.sampling.survey import Survey, check_defined
from seqdesign.sampling.weighted import importance, one_sided, shares

TAU = 4.0
MINOR = 0.25  # of a tolerance: the sampling error that is aimed for
MAX_SAMPLES = 2**22
_MAX_ADAPTIVE = 2**18
_CHUNK = 2**21
_DRIFT_SAMPLES = 2**15


def _prune(survey: Survey, tau: float, limit: int) -> Pruning:
    quantity, eta = survey.quantity, survey.margins.eta
    if not isinstance(quantity, Tail):
        return Pruning(np.abs(eta) < tau, limit)
    # A tail needs all of its points, and a fringe in case the threshold moves down.
    known = np.nan_to_num(survey.loss, nan=survey.threshold)
    (fringe,) = exceeded_with([2 * quantity._probability], known, survey.weights)
    return Pruning((eta < tau) | (known >= fringe), 4 * limit)


def _values_at(survey: Survey, pruning: Pruning, e: Array, orient: bool) -> tuple[Array, float]:
    """Return the quantity at each of ``k x m`` points ``e``, and the sampling error of its mean.

    With ``orient``, a surrogate errs towards failure everywhere at once, or away from it, even
    where its effect changes sign. Otherwise errors in two regions could cancel.
    """
    view, quantity, kept = survey.view, survey.quantity, pruning.kept
    signs = np.where(orient & (survey.margins.direction[kept] < 0), -1.0, 1.0)
    signs[:, : len(view.parameters)] = 1.0
    signs = signs[:1] if (signs == signs[:1]).all() else signs
    settled = (survey.weights * (survey.margins.eta < 0))[pruning.settled]
    if not len(kept):
        return np.full(len(e), min(settled.sum(), 1.0)), pruning.error(settled, np.zeros(0))
    weights = pruning.boost * survey.weights[kept]
    values, influence = [], np.zeros(len(kept))
    rows = max(1, _CHUNK // (len(kept) * (len(view.nodes) + 4)))
    for i in range(0, len(e), rows):
        loss = quantity._sign * view.output(survey.u[kept], e[i : i + rows, None] * signs)
        if np.isnan(loss).any():
            loss = np.where(np.isnan(loss), np.nanmax(loss, initial=survey.threshold), loss)
        values.append(quantity._value(loss, weights))
        influence += quantity._influence(loss, weights).sum(0) / (len(e) * pruning.boost)
    result = np.concatenate(values)
    if isinstance(quantity, Failure):
        result = np.minimum(result + settled.sum(), 1.0)
    return result, pruning.error(settled, influence)


def unscented(survey: Survey, kept: int, tau: float) -> Estimate:
    """The paper's estimate: the mean over the sigma points, with H1 as its variance."""
    sigma = SigmaPoints(len(survey.view.epistemic))
    values, error = _values_at(survey, _prune(survey, tau, kept), sigma.points, orient=False)
    mean, variance = sigma.moments(values)
    # The centre's weight is negative from three dimensions on, which could leave [0, 1].
    value = float(np.clip(mean, values.min(), values.max()))
    return Estimate(
        quantity=survey.quantity, value=value, epistemic_std=math.sqrt(variance), sampling_std=error
    )


def _surrogate_doubt(survey: Survey) -> float:
    """The spread that H3 implies from the surrogates alone.

    Near a well-learned limit state it equals the double loop's. Unlike that, it also feels a
    heavy region that is three or four standard deviations from failing.
    """
    eta, sigma, direction = survey.margins
    if not survey.view.surrogates:
        return 0.0
    share = np.linalg.norm(direction[:, len(survey.view.parameters) :], axis=1)
    doubts = survey.doubts
    if survey.view.parameters:
        doubts = survey.doubt(eta / share.clip(min=1e-9), sigma * share)
    known = np.nan_to_num(survey.loss, nan=survey.threshold)
    return float(doubts.sum()) * survey.quantity._doubt_scale(known, survey.weights)


def _drift(survey: Survey) -> float:
    """How far the latest results moved the answer, refitting and all.

    A GP with many hyperparameters and few results can be sure and wrong. This error is observed.
    """
    view, quantity = survey.view, survey.quantity
    if not view.surrogates:
        return 0.0
    some = slice(_DRIFT_SAMPLES)
    before = quantity._sign * View(view.model._before_last(), view.targets).output(survey.u[some])
    losses = np.nan_to_num([before, survey.loss[some]], nan=survey.threshold)
    return float(
        np.ptp(quantity._value(losses, survey.weights[some] * (len(survey.u) / len(before))))
    )


def double_loop(
    survey: Survey,
    rng: np.random.Generator,
    draws: int,
    kept: int,
    tau: float = TAU,
    quick: bool = False,
) -> Estimate:
    """With ``quick``, a check that can only widen an estimate is skipped if it is wide already."""
    view, quantity = survey.view, survey.quantity
    e = view.draw_epistemic(draws if view.epistemic else 1, rng)
    values, error = _values_at(survey, _prune(survey, tau, kept), e, orient=True)
    doubt = _surrogate_doubt(survey)
    if not (quick and doubt > 0.1 * abs(values.mean())):
        doubt = max(doubt, _drift(survey))
    # Errors that are correlated everywhere would inflate a tail's mean; its median is unharmed.
    value = float(values.mean())
    if isinstance(quantity, Tail):
        value = float(
            quantity._value(np.nan_to_num(survey.loss, nan=survey.threshold), survey.weights)
        )
    estimate = Estimate(quantity=quantity, value=value, sampling_std=error)
    if isinstance(quantity, Failure) and (not values.any() or (survey.margins.eta < -tau).all()):
        estimate = one_sided(quantity, float(values.any()), survey.proposal.floor * len(survey.u))
    return replace(
        estimate,
        epistemic_std=max(float(values.std()), doubt),
        draws=np.sort(values) if view.epistemic else None,
        uncertainty=shares(view.epistemic, survey.doubts @ survey.margins.direction**2),
        sensitivity=shares(view.aleatory, importance(survey.u, survey.event_weights)),
        warnings=(*estimate.warnings, *(view.model._beliefs.warnings if view.parameters else ())),
        _doubt=doubt,
    )


def refined(
    survey: Survey, rng: np.random.Generator, tolerance: float, samples: int | None = None
) -> Estimate:
    """The estimate from fresh samples: ``samples``, or enough to make their error minor.

    Minor is a quarter of the relative ``tolerance``, or a third of a larger epistemic error.
    """
    count = samples or 2**14
    while True:
        fresh = survey.redrawn(count, rng)
        check_defined(fresh.view, fresh.u, fresh.weights, fresh.loss, fresh.threshold)
        estimate = double_loop(fresh, rng, 256, count // 4)
        allowed = tolerance * abs(estimate.value)
        wanted = (
            allowed * MINOR if estimate.epistemic_std <= allowed else estimate.epistemic_std / 3
        )
        if samples or count >= _MAX_ADAPTIVE or estimate.sampling_std <= wanted:
            return estimate
        shortfall = min(estimate.sampling_std / max(wanted, 1e-300), 10.0)
        count = min(math.ceil(1.15 * count * shortfall**2), _MAX_ADAPTIVE)
