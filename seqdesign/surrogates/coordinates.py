"""Choosing the transform of the results, if any, to which one smooth GP is fitted."""

from collections.abc import Sequence

import numpy as np

from seqdesign.probability.tensors import as_array, as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.default_fit import fitted_count, fitted_rows
from seqdesign.surrogates.evidence import (
    FEWEST_VALUES,
    PRICE_OF_A_SEARCH,
    SPARE_RESULTS,
    most_evident,
)
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.gradients.coordinates import Variation
from seqdesign.surrogates.predictor import Learner, Predictor
from seqdesign.surrogates.transform_search import (
    FAMILIES,
    Family,
    StiffScorer,
    propose_transform,
    reciprocal,
)
from seqdesign.surrogates.transforms import Transform, fit_transformed

# When transforms are scored from gradients, these leads in score make one worth a full fit. The
# first is the lead that the first family needs over no transform. The second is the lead that any
# other family needs over the first.
_SLIGHT_LEAD, _CLEAR_LEAD = 0.5, 3.0


def _proposed_by_values(data: TrainingSet, families: Sequence[Family]) -> list[Transform]:
    runs = data.best
    if len(np.unique(runs.y)) < runs.x.shape[1] + SPARE_RESULTS:
        return []
    x = as_tensor(runs.x, data.typical.device)
    scorer = StiffScorer([as_array(scaling(x)) for scaling in data.scalings])
    transform, lead = propose_transform(scorer, runs.y, families)
    return [transform] if lead > PRICE_OF_A_SEARCH else []


def _proposed_by_gradients(data: TrainingSet, families: Sequence[Family]) -> list[Transform]:
    """Return the transforms that the gradients suggest are worth a full fit.

    A score from gradients understates a lead, so the best transform of the first family is tried
    even if its lead is slight.
    """
    if len(np.unique(data.best.y)) < FEWEST_VALUES:
        return []
    scorer, y = Variation(data), data.best.y
    first, lead = propose_transform(scorer, y, families[:1])
    other, its_lead = propose_transform(scorer, y, families)
    return [first] * (lead > _SLIGHT_LEAD) + [other] * (its_lead > lead + _CLEAR_LEAD)


def _fit_best_transform(
    learner: Learner, data: TrainingSet, infinite_side: int = 0
) -> GaussianProcess | None:
    """Return a GP of the best transform of the results, or None if no transform is promising.

    Args:
        infinite_side: 1 or -1 if the transform must reach infinity on that side.
    """
    # If results are equal, as rounded ones are, a steep transform gains evidence without bound.
    if not learner.any_units or data.widths.any() or data.outline is not None:
        return None
    count, d = data.best.x.shape
    by_gradients = data.best.has_gradient.sum() >= FEWEST_VALUES
    # With gradients, the search is repeated only as often as the slower fit of the GP itself.
    some = data.alone(data.best[fitted_rows(fitted_count(count) if by_gradients else count, d)])
    by_gradients = some.best.has_gradient.sum() >= FEWEST_VALUES
    propose = _proposed_by_gradients if by_gradients else _proposed_by_values
    families = [reciprocal(infinite_side, reaches_infinity=True)] if infinite_side else FAMILIES
    found = data.memo.recall(
        f"transform {infinite_side}", some.key, lambda: propose(some, families)
    )
    gps = [fit_transformed(learner, data, transform) for transform in found]
    if best := max(gps, key=lambda gp: gp.log_evidence, default=None):
        best.log_evidence -= PRICE_OF_A_SEARCH
    return best


def smooth_candidates(learner: Learner, data: TrainingSet) -> list[Predictor | None]:
    return [learner.fit(data), _fit_best_transform(learner, data)]


def fit_smooth(learner: Learner, data: TrainingSet) -> Predictor:
    """Return one GP of the results, or of a transform of them if that fits better."""
    return most_evident(smooth_candidates(learner, data))


def fit_runaway(learner: Learner, data: TrainingSet, side: int) -> GaussianProcess | None:
    """Return a GP of the results' reciprocal, for a response that grows to infinity on one side.

    Return None unless there are infinite results on that side, all others are plain numbers, and
    those numbers support the transform.
    """
    runs = data.best
    endless = runs.y == side * np.inf
    if not (endless.any() and (runs.ordinary | endless).all()):
        return None
    gp = _fit_best_transform(learner, data.only(~endless), side)
    x, limits = (as_tensor(a[endless], data.typical.device) for a in (runs.x, runs.y))
    return gp and gp.given_beyond(x, limits, side)
