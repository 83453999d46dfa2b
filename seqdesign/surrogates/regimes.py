"""Sorting an output's results into regimes, each with a predictor of its own.

Results that are infinite, censored or a mere marker lie apart from the ordinary ones. So do the two
values of a simulator that says only pass or fail, and the two sides of a jump.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.classifier import fit_classifier
from seqdesign.surrogates.data import Runs, TrainingSet
from seqdesign.surrogates.envelope import fit_envelope
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.jumps import find_jump
from seqdesign.surrogates.piecewise import Piecewise, Plateau
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.runaway import fit_runaway
from seqdesign.surrogates.scaling import InputScaling

_FEWEST_BINARY = 5  # results of two values: fewer may come from a symmetric function
# A marker, such as 1e10 for a collapse, lies this many times the other results' range beyond them:
_REPEATED_GAP, _LONE_GAP = 3.0, 1e6  # if several runs gave exactly that value, and if one did
_FEWEST_OTHERS = 3  # values, to have such a range
_GULF, _NEARLY_ALL = 20.0, 0.8  # a gap of this many times the range of that share of the results
_FEWEST_STEPS = 3  # of rounded results, in a jump
_JUMP_PRICE = 8.0  # in log likelihood, for a second GP and the search for a step


def _markers(runs: Runs, side: int) -> Array:
    values = side * runs.y
    distinct = np.unique(values[runs.ordinary])
    if len(distinct) <= _FEWEST_OTHERS:
        return np.zeros(len(runs), bool)
    extreme = runs.ordinary & (values == distinct[-1])
    needed = _REPEATED_GAP if extreme.sum() > 1 else _LONE_GAP
    return extreme & (distinct[-1] - distinct[-2] > needed * np.ptp(distinct[:-1]))


def _beyond(runs: Runs, side: int, adaptive: bool) -> Array:
    """Which results lie apart from the ordinary ones, on that side."""
    apart = (runs.sides == side) | (runs.y == side * np.inf)
    return apart | _markers(runs, side) if adaptive else apart


def usable(runs: Runs, adaptive: bool = True) -> Array:
    """Which results a smooth function can be fitted to."""
    return ~(_beyond(runs, 1, adaptive) | _beyond(runs, -1, adaptive))


def _only(data: TrainingSet, kept: Array) -> TrainingSet:
    return replace(data, runs={**data.runs, max(data.runs): data.best[kept]})


def fit_two_values(data: TrainingSet) -> Predictor:
    """For results that have two values at most."""
    runs = data.best
    high = runs.y == runs.y.max()
    if high.all():
        return Plateau(runs, data)
    classifier, _ = fit_classifier(data, high)
    return Piecewise(classifier, Plateau(runs[~high], data), Plateau(runs[high], data))


def _with_plateau(learner: Learner, data: TrainingSet, beyond: Array, side: int) -> Predictor:
    runs = data.best
    others = runs.y[~beyond & runs.ordinary]
    limits = np.abs(runs.y[runs.sides != 0])
    scale = (others.std() if len(others) else 0.0) or limits.max(initial=0.0) or 1.0
    plateau = Plateau(runs[beyond], data, float(scale))
    if beyond.all():
        return plateau
    markers = runs.y[beyond & runs.ordinary]
    finding = "".join(
        f"is {marker:g} at {len(markers)} run(s), far from its other results. That is taken as a "
        "marker, such as of a collapse, and its region is learned apart. If it is a slip, "
        "correct it."
        for marker in markers[:1]
    )
    rest = fit_regimes(learner, _only(data, ~beyond))
    classifier, evidence = fit_classifier(data, beyond if side > 0 else ~beyond)
    if runaway := fit_runaway(learner, data, side):
        # Results that look like a jump or a second regime are then only the rise to the edge.
        smooth = rest if isinstance(rest, GaussianProcess) else learner.fit(_only(data, ~beyond))
        assert isinstance(smooth, GaussianProcess)
        if runaway.log_evidence > smooth.log_evidence + evidence:
            return runaway
    low, high = (rest, plateau) if side > 0 else (plateau, rest)
    return Piecewise(classifier, low, high, finding)


def _past_a_gulf(runs: Runs) -> tuple[Array, float] | None:
    """Which results lie above a gap that dwarfs the range of nearly all of them, and its width."""
    count, d = runs.x.shape
    for side in (1, -1):
        values = np.sort(side * runs.y)
        first = max(math.ceil(_NEARLY_ALL * count), d + _FEWEST_OTHERS)
        gaps, ranges = np.diff(values)[first - 1 :], values[first - 1 : -1] - values[0]
        for i in np.flatnonzero((gaps > _GULF * ranges) & (ranges > 0))[:1]:
            beyond = side * runs.y > values[first - 1 + i]
            return (beyond if side > 0 else ~beyond), float(gaps[i])
    return None


def _two_branches(
    learner: Learner, data: TrainingSet, on_top: Array, height: float, rival: float
) -> Predictor | None:
    """With a GP on each side of a jump, if its log evidence is above that of a ``rival``."""
    low, high = (learner.fit(_only(data, side)) for side in (~on_top, on_top))
    assert isinstance(low, GaussianProcess) and isinstance(high, GaussianProcess)
    if (lead := low.log_evidence + high.log_evidence - rival) <= 0:  # the labels only lower it
        return None
    classifier, evidence = fit_classifier(data, on_top)
    finding = (
        f"jumps by about {height:.2g} between its runs. Each side has a GP of its own, and where "
        "the jump lies is part of the interval. If it has no such jump, check those results."
    )
    return Piecewise(classifier, low, high, finding) if lead + evidence > 0 else None


def _smooth_or_broken(learner: Learner, data: TrainingSet) -> Predictor:
    """One function, unless the results are clearly better explained by kinks or by a jump."""
    smooth = learner.fit(data)
    assert isinstance(smooth, GaussianProcess)
    kinked = fit_envelope(learner, data, smooth)
    best = kinked if kinked and kinked.log_evidence > smooth.log_evidence else smooth
    # As when a solver converges on the collapsed structure, which no smooth function can rival.
    if gulf := _past_a_gulf(data.best):
        rival = -math.inf if best is smooth else best.log_evidence + _JUMP_PRICE
        return _two_branches(learner, data, *gulf, rival) or best
    x = InputScaling(data.typical)(as_tensor(data.best.x, data.typical.device))
    jump = find_jump(as_array(x), data.best.y)
    if jump is None or jump[1] < _FEWEST_STEPS * smooth.step:
        return best
    return _two_branches(learner, data, *jump, best.log_evidence + _JUMP_PRICE) or best


def fit_regimes(learner: Learner, data: TrainingSet) -> Predictor:
    """The regimes are those of the best fidelity. Of the others, only ordinary results are used."""
    best, runs = max(data.runs), data.best
    cheaper = {k: own[usable(own, learner.adaptive)] for k, own in data.runs.items() if k != best}
    data = replace(data, runs={**{k: own for k, own in cheaper.items() if len(own)}, best: runs})
    for side in (1, -1):
        if (beyond := _beyond(runs, side, learner.adaptive)).any():
            return _with_plateau(learner, data, beyond, side)
    if learner.adaptive and len(runs) >= _FEWEST_BINARY and len(np.unique(runs.y)) == 2:
        return fit_two_values(data)
    data = _only(data, ~runs.aside)
    searched = learner.adaptive and len(data.runs) == 1
    if not searched:
        return learner.fit(data)
    key = [as_array(data.typical), data.best.x, data.best.y, data.best.noise_std]
    return data.memo.predictors.recall(key, partial(_smooth_or_broken, learner, data))
