"""Candidates for an output that grows without bound before it is infinite."""

from collections.abc import Iterator

import numpy as np

from seqdesign.probability.tensors import as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.predictor import Learner
from seqdesign.surrogates.transforms import Reciprocal, fit_transformed

_SPARE_RUNS = 3  # finite results, beyond one for each input
_SKEWED = 3.0  # their top lies so many times further from their median than their lower tenth does
_WIDTHS = (1.0, 4.0)  # of the straight part of the map, in that lower distance


def fit_runaways(learner: Learner, data: TrainingSet, side: int) -> Iterator[GaussianProcess]:
    """Yield GPs of the reciprocal, if the finite results have a long tail towards the infinite."""
    runs = data.best
    endless = runs.y == side * np.inf
    enough = runs.ordinary.sum() >= runs.x.shape[1] + _SPARE_RUNS
    if not (learner.adaptive and enough and endless.any() and (runs.ordinary | endless).all()):
        return
    low, median, top = np.quantile(side * runs.y[~endless], [0.1, 0.5, 1.0])
    if not top - median > _SKEWED * (median - low) > 0:
        return
    x, limits = (as_tensor(a[endless], data.typical.device) for a in (runs.x, runs.y))
    for width in _WIDTHS:
        reciprocal = Reciprocal(side * median, width * (median - low), side)
        yield fit_transformed(learner, data.only(~endless), reciprocal).given_beyond(
            x, limits, side
        )
