"""Choosing the surrogate of a stochastic output, and checking that its shape fits the results."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtri_exp

from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_tensor
from seqdesign.surrogates.data import Runs, TrainingSet
from seqdesign.surrogates.evidence import FEWEST_VALUES
from seqdesign.surrogates.findings import Findings, RunKey, ScatterFound
from seqdesign.surrogates.labels import apart, usable
from seqdesign.surrogates.piecewise import Piecewise, Plateau
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.stochastic.candidates import Candidate, most_evident
from seqdesign.surrogates.stochastic.modes import TwoModes
from seqdesign.surrogates.stochastic.predictor import Scattering
from seqdesign.surrogates.stochastic.scales import Scale, scales_for

# This many equal results show a cap. Results that scatter are hardly ever equal by chance.
_FEWEST_AT_A_CAP = 3
_FEWEST_TESTED = 30  # the fewest results for which the shape of the scatter is tested
_FALSE_ALARMS = 0.005  # the significance level of each of the two tests of the shape
# Tails are reported as heavy if the shape's tail parameter is this many standard deviations above
# zero, which is its value for the normal and Gumbel distributions.
_SURELY_HEAVY = 2.5
# This over the number of runs is added to the diagonal before correlations are taken. It keeps the
# correlations of a few runs below one.
_SHRINKAGE = 2.0
_SEVERAL_LABELS = (
    "gives a few distinct values and no range of numbers. Only the chance of one side of them is "
    "learned, so the answer may be far off. Return a number, or only whether the run failed."
)
_BETWEEN_BOUNDS = (
    "has results that lie between two bounds, and each is taken at its middle. If those bounds are "
    "as far apart as its scatter is wide, the truth may lie outside the interval."
)
_RULE_OF_THREE = 3  # An event that n runs lack has a chance under 3 / n, at 95% confidence.


class _End(NamedTuple):
    """Where the numbers end on one side, and the ``result`` that runs give beyond that."""

    limit: float
    result: float


def _end_of(runs: Runs, side: int) -> _End | None:
    """Return where the numbers end on one side, or None if nothing cuts them off.

    A collapse, a marker or a cap says that the result would have gone past all the numbers.
    """
    labelled = apart(runs, side, markers=True) & (runs.sides == 0)
    numbers = side * runs.y[usable(runs)]
    if labelled.any():
        return _End(side * float(numbers.max()), float(runs.y[labelled][0]))
    # Rounded results repeat other values too, so only a repeated extreme counts as a cap.
    counts = np.unique(numbers, return_counts=True)[1]
    if counts[-1] >= _FEWEST_AT_A_CAP and counts[:-1].max() < _FEWEST_AT_A_CAP:
        return _End(side * float(numbers.max()), side * float(numbers.max()))
    return None


def _censored(runs: Runs, ends: dict[int, _End]) -> Runs:
    y, sides = runs.y.copy(), runs.sides.copy()
    for side, end in ends.items():
        beyond = (side * runs.y >= side * end.result) & (runs.sides == 0)
        y[beyond], sides[beyond] = end.limit, side
    return replace(runs, y=y, sides=sides)


def _keys(x: Array) -> Iterator[RunKey]:
    """Yield a key for each run, which tells repeats at one point apart."""
    seen = Counter[bytes]()
    for point in map(np.ndarray.tobytes, x):
        seen[point] += 1
        yield point, seen[point]


def _imputed(scores: Array, sides: Array) -> Array:
    """Give each censored result a score at random beyond that of its limit."""
    shares = 1 - stream(0, "censored scores").random(len(scores))
    beyond = -sides * ndtri_exp(np.log(shares) + log_ndtr(-sides * scores))
    return np.where(sides == 0, scores, beyond)


def _about_the_shape(scores: Array, chosen: Candidate) -> Iterator[str]:
    if len(scores) < _FEWEST_TESTED or not np.ptp(scores):
        return
    extreme = 2 * len(scores) * stats.norm.sf(np.abs(scores).max())
    if min(stats.shapiro(scores).pvalue, extreme) < _FALSE_ALARMS:
        yield (
            "scatters with a shape that the surrogate cannot match. It may have two peaks, rare "
            "large values or a jump, so the truth may lie outside the interval. Look at "
            "plot.validation, and check the answer with MFIS."
        )
    elif any(
        fit.weights[-1] > _SURELY_HEAVY * np.linalg.norm(fit.root[-1]) for fit in chosen.modes.fits
    ):
        yield (
            "scatters with heavy tails. Results that are rarer than the runs have shown may then "
            "make up much of the risk, so the truth may lie outside the interval. Check the answer "
            "with MFIS."
        )


def _direction(scores: Mapping[RunKey, float], own: Array, earlier: Sequence[Predictor]) -> Array:
    """Return the direction of a score that correlates with the earlier ones as the results do."""
    others = [each.findings.scatter for each in earlier if each.findings.scatter]
    keys = [key for key in scores if all(key in other.scores for other in others)]
    if not (others and keys):
        return own
    table = np.array([[*(other.scores[key] for other in others), scores[key]] for key in keys])
    products = table.T @ table + _SHRINKAGE / len(keys) * np.eye(len(others) + 1)
    stds = np.sqrt(products.diagonal())
    correlations = products / np.outer(stds, stds)
    slopes = np.linalg.solve(correlations[:-1, :-1], correlations[-1, :-1])
    shared = slopes @ np.array([other.direction for other in others])
    direction = shared + math.sqrt(max(1 - shared @ shared, 0.0)) * own
    return direction / np.linalg.norm(direction)


def _responses(chosen: Candidate, data: TrainingSet, direction: Array) -> list[Scattering]:
    shared = chosen.scale, sorted(data.runs), direction, data.scalings[0].centre
    return [Scattering(chosen.functions, fit, *shared) for fit in chosen.modes.fits]


class StochasticLearner(Learner):
    """The learner for an output of a stochastic simulator.

    Args:
        scatters: how many of the last columns of the inputs are normal scores of the scatter.
    """

    refits = False  # Each result moves the answer by chance, so such a move indicates no error.
    takes_cheaper = True

    def __init__(self, scatters: int) -> None:
        self._scatters = scatters

    def _chosen(self, data: TrainingSet, scales: Sequence[Scale]) -> Candidate:
        return most_evident(data, scales, data.typical.shape[1] - self._scatters)

    def _of_labels(self, data: TrainingSet, index: int) -> Predictor:
        """Fit the chance of the higher of two kinds of result, such as pass and fail."""
        runs = data.best
        high = runs.y > runs.y.min() if runs.y.max() < math.inf else runs.y == math.inf
        if high.all() or not high.any():
            constant = Plateau(runs, data)
            remark = (
                f"is {runs.y[0]:g} in all {len(runs)} runs. Another result may still come by "
                f"chance, if it is rarer than {min(_RULE_OF_THREE / len(runs), 1):.2g}."
            )
            constant.findings = Findings(remarks=(remark,))
            return constant
        labels = Runs.of(runs.x, np.zeros(len(runs)), sides=np.where(high, 1, -1))
        data = data.alone(labels)
        (latent,) = _responses(self._chosen(data, [Scale()]), data, np.eye(self._scatters)[index])
        latent.censored = (0.0, 0.0)
        found = Piecewise(latent, Plateau(runs[~high], data), Plateau(runs[high], data))
        remarks = (_SEVERAL_LABELS,) * (len(np.unique(runs.y)) > 2)
        found.findings = Findings(rough_error=True, remarks=remarks)
        return found

    def fit(
        self, data: TrainingSet, index: int = 0, earlier: Sequence[Predictor] = ()
    ) -> Predictor:
        """Return the surrogate of one stochastic output.

        Args:
            index: the position of the output's own score among those of the scatter.
            earlier: the surrogates of the outputs before it, whose scatter it may share.
        """
        runs, best = data.best, max(data.runs)
        if len(np.unique(runs.y[usable(runs)])) < FEWEST_VALUES:
            return self._of_labels(data, index)
        ends = {side: end for side in (-1, 1) if (end := _end_of(runs, side))}
        cheaper = {k: own[usable(own)] for k, own in data.runs.items() if k != best}
        runs = _censored(runs, ends)
        data = replace(data, runs={k: own for k, own in cheaper.items() if len(own)} | {best: runs})
        numbers = np.concatenate([own.y for own in data.runs.values()])
        scales = [_with_ends(scale, ends) for scale in scales_for(numbers)]
        chosen = self._chosen(data, scales)
        scores = dict(zip(_keys(runs.x), _imputed(chosen.scores, runs.sides), strict=True))
        direction = _direction(scores, np.eye(self._scatters)[index], earlier)
        responses = _responses(chosen, data, direction)
        for response in responses:
            response.censored = _limits(chosen.scale, runs)
        found = TwoModes(responses, chosen.modes.side) if len(responses) > 1 else responses[0]
        remarks = tuple(_about_the_shape(np.array([*scores.values()]), chosen))
        remarks += (_BETWEEN_BOUNDS,) * bool(runs.widths.any())
        found.findings = Findings(
            rough_error=True, remarks=remarks, scatter=ScatterFound(scores, direction)
        )
        return found


def _latent(scale: Scale, value: float) -> float:
    return float(scale.to_latent(as_tensor(value)))


def _with_ends(scale: Scale, ends: dict[int, _End]) -> Scale:
    low, high = (
        (_latent(scale, ends[side].limit), ends[side].result)
        if side in ends
        else (side * math.inf, 0.0)
        for side in (-1, 1)
    )
    return replace(scale, ends=(low, high))


def _limits(scale: Scale, runs: Runs) -> tuple[float, float]:
    """Return the latent values beyond which results have usually been censored."""
    each = {side: runs.y[runs.sides == side] for side in (-1, 1)}
    low, high = (_latent(scale, np.median(y)) if len(y) else k * math.inf for k, y in each.items())
    return low, max(low, high)
