"""Choosing a surrogate's form and coordinates by their evidence.

The evidence of a candidate is the log probability that it gives to the results of the best
fidelity, in the node's own units. A candidate that was found by a search pays a price for it. So
all candidates can be compared, and the one with the most evidence is used.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.classifier import fit_classifier
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.default_fit import SPARE_RESULTS, fitted_rows
from seqdesign.surrogates.envelope import fit_envelope
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.jumps import propose_jumps
from seqdesign.surrogates.labels import (
    apart,
    describe_markers,
    has_two_values,
    inner_marker,
    usable,
)
from seqdesign.surrogates.piecewise import Piecewise, Plateau
from seqdesign.surrogates.power_search import propose_power
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.rounding import step_of
from seqdesign.surrogates.runaway import fit_runaways
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.transforms import fit_power

# The price of a jump or a power, in log evidence. Each is the best of some thousands that were
# tried, and the best of so many gains about this much by chance.
_PRICE_OF_A_SEARCH = 8.0

# A proposer takes the learner, the data, their one smooth GP, and the evidence to beat.
Proposer = Callable[[Learner, TrainingSet, GaussianProcess, float], Iterator[Predictor]]


def _most_evident(candidates: Iterable[Predictor]) -> Predictor:
    return max(candidates, key=lambda candidate: candidate.log_evidence)


# Candidates for results that are all plain numbers


def _with_a_power(
    learner: Learner, data: TrainingSet, smooth: GaussianProcess, to_beat: float
) -> Iterator[Predictor]:
    """One GP of a power or a logarithm of the results."""
    runs = data.best
    count, d = runs.x.shape
    # A steep map would gain without bound from results that are equal, as rounded ones are.
    if len(np.unique(runs.y)) < d + SPARE_RESULTS or data.step:
        return
    rows = fitted_rows(count, d)
    x, y = as_tensor(runs.x[rows], data.typical.device), runs.y[rows]
    spaces = [as_array(scaling(x)) for scaling in data.scalings]
    power, lead = data.memo.recall("power", [*spaces, y], lambda: propose_power(spaces, y))
    if lead > _PRICE_OF_A_SEARCH:
        gp = fit_power(learner, data, power)
        gp.log_evidence -= _PRICE_OF_A_SEARCH
        yield gp


def _with_kinks(
    learner: Learner, data: TrainingSet, smooth: GaussianProcess, to_beat: float
) -> Iterator[Predictor]:
    """The least or the greatest of several GPs."""
    if envelope := fit_envelope(learner, data, smooth):
        yield envelope


def _with_a_jump(
    learner: Learner, data: TrainingSet, smooth: GaussianProcess, to_beat: float
) -> Iterator[Predictor]:
    """A GP on each side of a jump, and a classifier of where it lies."""
    runs = data.best
    x = as_array(InputScaling(data.typical)(as_tensor(runs.x, data.typical.device)))
    for on_top, height in propose_jumps(x, runs.y, data.step):
        low, high = (learner.fit(data.alone(runs[side])) for side in (~on_top, on_top))
        # The labels can only lower the evidence, and their fit is slow.
        if low.log_evidence + high.log_evidence - _PRICE_OF_A_SEARCH > to_beat:
            remark = (
                f"jumps by about {height:.2g} between its runs. Each side has a GP of its own, and "
                "where the jump lies is part of the interval. If it has no such jump, check those "
                "results."
            )
            jumping = Piecewise(fit_classifier(data, on_top), low, high, [remark])
            jumping.log_evidence -= _PRICE_OF_A_SEARCH
            yield jumping


PROPOSERS: tuple[Proposer, ...] = (_with_a_power, _with_kinks, _with_a_jump)


def _select_among_numbers(learner: Learner, data: TrainingSet) -> Predictor:
    best = smooth = learner.fit(data)
    assert isinstance(smooth, GaussianProcess)
    for propose in PROPOSERS:
        best = _most_evident([best, *propose(learner, data, smooth, best.log_evidence)])
    return best


# Results that are only labels


def fit_two_values(data: TrainingSet) -> Predictor:
    """Fit results that have two values at most, such as pass and fail."""
    runs = data.best
    high = runs.y == runs.y.max()
    if high.all():
        return Plateau(runs, data)
    low_branch, high_branch = Plateau(runs[~high], data), Plateau(runs[high], data)
    return Piecewise(fit_classifier(data, high), low_branch, high_branch)


def _with_a_plateau(learner: Learner, data: TrainingSet, labelled: Array, side: int) -> Predictor:
    """A classifier tells the ``labelled`` results, which lie on one ``side``, from the rest."""
    runs = data.best
    others = runs.y[~labelled & runs.ordinary]
    limits = np.abs(runs.y[runs.sides != 0])
    scale = (others.std() if len(others) else 0.0) or limits.max(initial=0.0) or 1.0
    plateau = Plateau(runs[labelled], data, float(scale))
    if labelled.all():
        return plateau
    rest = _select(learner, data.only(~labelled))
    low, high = (rest, plateau) if side > 0 else (plateau, rest)
    classifier = fit_classifier(data, labelled if side > 0 else ~labelled)
    return Piecewise(classifier, low, high, describe_markers(runs[labelled]))


def _select(learner: Learner, data: TrainingSet) -> Predictor:
    runs = data.best
    for side in (1, -1):
        if (labelled := apart(runs, side, learner.adaptive)).any():
            plateau = _with_a_plateau(learner, data, labelled, side)
            return _most_evident([plateau, *fit_runaways(learner, data, side)])
    if not learner.adaptive:
        return learner.fit(data.only(~runs.aside))
    if has_two_values(runs):
        return fit_two_values(data)
    if marker := inner_marker(learner, data):
        return _with_a_plateau(learner, data, *marker)
    data = data.only(~runs.aside)
    return data.memo.predictors.recall(
        "selection", data.key, partial(_select_among_numbers, learner, data)
    )


def select(learner: Learner, data: TrainingSet) -> Predictor:
    """Return the best surrogate of one output. Cheaper models teach it only by plain numbers."""
    best = max(data.runs)
    cheaper = {k: own[usable(own, learner.adaptive)] for k, own in data.runs.items() if k != best}
    runs = {k: own for k, own in cheaper.items() if len(own)} | {best: data.best}
    step = step_of(data.best[usable(data.best)]) if learner.adaptive else 0.0
    return _select(learner, replace(data, runs=runs, step=step))
