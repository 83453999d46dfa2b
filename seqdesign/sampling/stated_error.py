"""The error that an estimate states for its surrogates, term by term.

It does not include the sampling error, the spread over unknown parameters, or the error of the part
of a CVaR that is extrapolated.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.sampling.measures import TailRisk
from seqdesign.sampling.population import Population
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.spread import Spread

H3_INTEGRAL = 1.6147  # the integral of sqrt(Phi(eta) Phi(-eta)) over all eta
_BEYOND_PATHS = 2.5  # few of a hundred paths err by more than this many standard deviations
_DRIFT_SAMPLES = 2**15  # enough to see a drift of a fraction of a per cent
_WIDE_ALREADY = 0.1  # above this relative error, drift is computed only for a thorough estimate
# For the correlation of the errors:
_POINTS = 128  # the pairs among this many points give the mean correlation to about 0.02
# The variance is multiplied by the mean correlation to this power. A power of 1 would trust the GP
# fully. But a GP is fitted to few results, and a campaign stops when the GP happens to be sure, so
# it is trusted less.
_TRUST = 0.8
# The power where there are common errors that no GP sees: a piece of a kinked surrogate has few
# results, rounded results leave a common offset, and the outputs of one simulator err alike.
_LOW_TRUST = 0.3
# The least factor on the standard deviation. A fit has errors that all points share, such as that
# of its trend, and that it cannot see.
LEAST_COHERENCE = 0.2


class StatedError(NamedTuple):
    """The quantity's distribution over the surrogates' errors, and the least std that is stated.

    Attributes:
        drift: how far the latest results moved the answer, which is part of that least std.
    """

    spread: Spread
    floor: float
    drift: float


def stated_error(
    population: Population, value: float, spread: Spread, thorough: bool
) -> StatedError:
    """Return the error of ``value``, from its ``spread`` over draws of the surrogates' errors.

    Args:
        thorough: work out every term, even if the error is too wide for a stop without it.
    """
    # 1. The draws miss a likely region that is three or four standard deviations from failing.
    is_tail = isinstance(population.target.measure, TailRisk)
    floor = _path_std(population, value, spread) if is_tail else _h3_std(population)

    # 2. The draws let a GP err the same way everywhere. In truth its errors partly cancel.
    if not population.target.needs_paths:
        factor = coherence(population)
        floor, spread = factor * floor, spread.narrowed(factor)

    # 3. A GP with few results can be sure and wrong, so the answer's latest change counts too.
    drift = _drift(population) if thorough or floor <= _WIDE_ALREADY * abs(value) else 0.0
    floor = max(floor, drift)

    # 4. If tests are compared with a surrogate, its error biases the posterior of the parameters.
    if calibration_bias := population.calibration_bias.std:
        floor = math.hypot(max(floor, spread.std), calibration_bias)
    return StatedError(spread, floor, drift)


def _h3_std(population: Population) -> float:
    """Return the standard deviation of a probability that H3 implies.

    Near a well-learned limit state it equals that of the double loop. Unlike the double loop, it
    also counts a region of high probability that is three or four standard deviations from failing.
    Errors that are drawn along paths partly cancel, so in that case only such regions are counted.
    """
    stds = population.point_stds
    if population.target.needs_paths:
        stds = stds * (np.abs(population.margins.eta) > _BEYOND_PATHS)
    by_unknown = stds @ np.abs(population.margins.direction)  # the unknowns err independently
    return float(np.hypot.reduce(by_unknown)) / H3_INTEGRAL


def _path_std(population: Population, value: float, spread: Spread) -> float:
    """Return the standard deviation of a VaR or CVaR that was estimated along paths.

    It combines the spread over the paths with half of what the paths add to the value at the
    surrogates' medians. That addition is only as good as the GP's variance, which is fitted to few
    results.
    """
    added = value - float(
        population.target.measure.value(population.defined_loss, population.weights)
    )
    return math.hypot(spread.std, added / 2)


def _drift(population: Population) -> float:
    """Return how far the latest results moved the answer, including the effect of refitting.

    A GP with many hyperparameters and few results can be sure and wrong. This error is observed, so
    it does not rest on the GP's variance.
    """
    target, some = population.target, slice(_DRIFT_SAMPLES)
    before = target.on(target.state.before_last()).loss(population.u[some])
    losses = np.nan_to_num([before, population.loss[some]], nan=population.threshold)
    weights = population.weights[some] * (len(population.u) / len(before))
    return float(np.ptp(target.measure.value(losses, weights)))


def _mean_correlation(population: Population) -> float:
    """Return the mean correlation of the surrogates' errors at two points in doubt.

    A point is in doubt if it could be either safe or failed.
    """
    view, stds = population.target.view, population.point_stds
    if not (view.layout.surrogates and stds.sum() > 0):
        return 1.0
    index = systematic_choice(stds, _POINTS, stream(0, "coherence"))
    eta, _, direction = (values[index] for values in population.margins)
    pairs, common, whole = ~np.eye(_POINTS, dtype=bool), 0.0, 0.0
    for name in view.layout.surrogates:
        shares = direction[:, view.layout.e_column(name)]
        if shares.any():
            correlation = view.error_correlation(name, population.u[index], eta * shares)
            products = np.abs(np.outer(shares, shares))  # errors are turned towards failure
            common += (products * correlation)[pairs].clip(min=0).sum()
            whole += products[pairs].sum()
    return float(common / whole) if whole else 1.0


def _trust_in_correlation(population: Population) -> float:
    """Return the power of the mean correlation by which a variance is multiplied."""
    view = population.target.view
    pieced = any(p.findings.kinked or p.findings.step for p in view.predictors.values())
    shared = any(len(view.emulated[node]) > 1 + node.crash_fails for node in view.surrogates)
    return _LOW_TRUST if pieced or shared else _TRUST


def _counting_each_run_once(population: Population) -> float:
    """Return a lower limit on the coherence if a surrogate has gradients, and otherwise zero.

    Such surrogates fit well from a few runs. But the error that all points of the event share is
    known only as well as a mean of ``n`` errors, where ``n`` counts the runs that lie no further
    out than those points. So the limit is ``1 / sqrt(n)``.
    """
    view, weights = population.target.view, population.event_weights
    names = [name for name, predictor in view.predictors.items() if predictor.findings.audit]
    if not (names and weights.any()):
        return 0.0
    typical = population.u[systematic_choice(weights, _POINTS, stream(0, "coherence"))]
    counts = []
    for node in {view.state.simulator_of(name) for name in names}:
        locate = InputScores(view.joined(), node).locate
        reach = np.linalg.norm(locate(np.nan_to_num(view.inputs_of(node, typical))), axis=1).max()
        counts.append((np.linalg.norm(locate(view.points(node)), axis=1) <= reach).sum())
    return 1 / math.sqrt(max(min(counts), 1))


def coherence(population: Population) -> float:
    """Return the factor by which a probability's std shrinks because errors partly cancel.

    It is 1 if the surrogates' errors are fully correlated from point to point.
    """
    variance = _mean_correlation(population) ** _trust_in_correlation(population)
    return max(math.sqrt(variance), LEAST_COHERENCE, _counting_each_run_once(population))
