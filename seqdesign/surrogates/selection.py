"""Choosing a surrogate's form by the evidence of its candidates.

Results that are labels are set apart first. Results that lie far from the rest may be set apart
next. Those that remain get one smooth GP, or one GP for each of their pieces.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.caps import at_a_cap, fit_capped
from seqdesign.surrogates.classifier import fit_classifier
from seqdesign.surrogates.coordinates import fit_runaway, fit_smooth
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.evidence import SPARE_RESULTS, most_evident
from seqdesign.surrogates.far_results import far_results
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.gradients.audit import audit_gradients
from seqdesign.surrogates.labels import (
    apart,
    describe_inner_marker,
    describe_markers,
    has_two_values,
    inner_marker,
    usable,
)
from seqdesign.surrogates.pieces import fit_pieces, join_at_a_jump
from seqdesign.surrogates.piecewise import Piecewise, Plateau, side_score
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.rounding import step_of


def _with_far_results_apart(
    learner: Learner, data: TrainingSet, to_beat: float
) -> Predictor | None:
    runs = data.best
    count, d = runs.x.shape
    far = far_results(runs.y) if count >= d + SPARE_RESULTS else None
    if far is None or far.sum() < learner.fewest_runs(d):
        return None
    branches = _select_among_numbers(learner, data.only(~far)), learner.fit(data.alone(runs[far]))
    height = np.abs(runs.y[far, None] - runs.y[~far]).min()
    return join_at_a_jump(data, far, branches, height, to_beat)


def _select_among_numbers(learner: Learner, data: TrainingSet) -> Predictor:
    smooth = fit_smooth(learner, data)
    if not isinstance(smooth, GaussianProcess):  # Other predictors state no evidence.
        return smooth
    best = most_evident([smooth, fit_pieces(learner, data, smooth)])
    return most_evident([best, _with_far_results_apart(learner, data, best.log_evidence)])


# Results that are only labels


def fit_two_values(data: TrainingSet) -> Predictor:
    """Fit results that have two values at most, such as pass and fail."""
    runs = data.best
    high = runs.y == runs.y.max()
    if high.all():
        return Plateau(runs, data)
    low_branch, high_branch = Plateau(runs[~high], data), Plateau(runs[high], data)
    return Piecewise(fit_classifier(data, high), low_branch, high_branch)


def _with_a_plateau(
    learner: Learner, data: TrainingSet, labelled: Array, side: int, is_marker: bool = True
) -> Predictor:
    """Return a predictor with a plateau for the ``labelled`` results, which lie on one ``side``.

    A classifier separates them from the other results, if there are any, and those get a surrogate
    of their own.
    """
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
    return Piecewise(classifier, low, high, describe_markers(runs[labelled]) * is_marker)


def _also_finding(predictor: Predictor, found: Findings) -> Predictor:
    """Return a copy with these findings added, since a memo may hold the predictor itself."""
    both = copy.copy(predictor)
    both.findings = Findings.combined([found, predictor.findings])
    return both


def _with_no_result(learner: Learner, data: TrainingSet, marked: Array) -> Predictor:
    """Fit the unmarked results alone, with a classifier for the region of the ``marked`` ones."""
    region = partial(side_score, fit_classifier(data, marked))
    found = Findings(no_result=(region,), remarks=(describe_inner_marker(data.best[marked]),))
    return _also_finding(_select(learner, data.only(~marked)), found)


def _with_any_cap(learner: Learner, data: TrainingSet) -> Predictor:
    """Return the best surrogate of plain numbers, allowing for a cap on either side.

    Equal results have a probability and not a density. So the evidence of a capped GP is compared
    with that of a plateau, and not with that of a smooth GP.
    """
    for side in (1, -1):
        if learner.any_units and (equal := at_a_cap(data, side)) is not None:
            plateau = _with_a_plateau(learner, data, equal, side, is_marker=False)
            return most_evident([plateau, fit_capped(learner, data, side)])
    return _select_among_numbers(learner, data)


def _select(learner: Learner, data: TrainingSet) -> Predictor:
    runs = data.best
    for side in (1, -1):
        if (labelled := apart(runs, side, learner.adaptive)).any():
            plateau = _with_a_plateau(learner, data, labelled, side)
            smooth = fit_runaway(learner, data, side) or fit_capped(learner, data, side)
            return most_evident([plateau, smooth])
    if not learner.adaptive:
        return learner.fit(data)
    if has_two_values(runs):
        return fit_two_values(data)
    if (marked := inner_marker(learner, data)) is not None:
        return _with_no_result(learner, data, marked)
    return data.memo.predictors.recall("selection", data.key, partial(_with_any_cap, learner, data))


def select(learner: Learner, data: TrainingSet) -> Predictor:
    """Return the best surrogate of one output.

    The results of cheaper models are used only where they are not labels.
    """
    best = max(data.runs)
    cheaper = {k: own[usable(own, learner.adaptive)] for k, own in data.runs.items() if k != best}
    runs = {k: own for k, own in cheaper.items() if len(own)} | {best: data.best}
    step = (
        step_of(data.best[usable(data.best) & (data.best.widths == 0)])
        if learner.any_units
        else 0.0
    )
    data = replace(data, runs=runs, step=step)
    if not (learner.takes_gradients and data.best.has_gradient.any()):
        return _select(learner, data.with_best(data.best.without_derivatives()))
    audit = audit_gradients(data)
    found = _select(learner, data.with_best(audit.runs))
    return _also_finding(found, Findings(audit=audit, remarks=audit.remarks))
