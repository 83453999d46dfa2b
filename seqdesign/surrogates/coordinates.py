"""Choosing the coordinates in which one smooth GP takes its results."""

import numpy as np

from seqdesign.probability.tensors import as_array, as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.default_fit import fitted_rows
from seqdesign.surrogates.evidence import PRICE_OF_A_SEARCH, SPARE_RESULTS, most_evident
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.transform_search import FAMILIES, propose_transform, reciprocal
from seqdesign.surrogates.transforms import fit_transformed


def _fit_best_transform(
    learner: Learner, data: TrainingSet, infinite_side: int = 0
) -> GaussianProcess | None:
    """Return None unless the search finds a transform that may pay for it.

    Args:
        infinite_side: 1 or -1 if the transform must reach infinity on that side.
    """
    runs = data.best
    count, d = runs.x.shape
    # A steep map would gain without bound from results that are equal, as rounded ones are.
    enough = len(np.unique(runs.y)) >= d + SPARE_RESULTS and not data.step
    if not (learner.any_units and enough) or data.outline is not None:
        return None
    rows = fitted_rows(count, d)
    x, y = as_tensor(runs.x[rows], data.typical.device), runs.y[rows]
    spaces = [as_array(scaling(x)) for scaling in data.scalings]
    families = [reciprocal(infinite_side, reaches_infinity=True)] if infinite_side else FAMILIES
    transform, lead = data.memo.recall(
        f"transform {infinite_side}", [*spaces, y], lambda: propose_transform(spaces, y, families)
    )
    if not lead > PRICE_OF_A_SEARCH:
        return None
    gp = fit_transformed(learner, data, transform)
    gp.log_evidence -= PRICE_OF_A_SEARCH
    return gp


def smooth_candidates(learner: Learner, data: TrainingSet) -> list[Predictor | None]:
    return [learner.fit(data), _fit_best_transform(learner, data)]


def fit_smooth(learner: Learner, data: TrainingSet) -> Predictor:
    """Return one GP of the results, or of a transform of them if that fits better."""
    return most_evident(smooth_candidates(learner, data))


def fit_runaway(learner: Learner, data: TrainingSet, side: int) -> GaussianProcess | None:
    """Return a GP of the reciprocal, if the results grow towards the infinite ones on that side."""
    runs = data.best
    endless = runs.y == side * np.inf
    if not (endless.any() and (runs.ordinary | endless).all()):
        return None
    gp = _fit_best_transform(learner, data.only(~endless), side)
    x, limits = (as_tensor(a[endless], data.typical.device) for a in (runs.x, runs.y))
    return gp and gp.given_beyond(x, limits, side)
