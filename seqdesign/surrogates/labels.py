"""Finding the results that are labels, and not values of a smooth function.

An infinite or a censored result is a label. So is a marker, which is a number that a solver returns
in place of a result, such as 1e10 for a collapse. So are the results of a simulator that says only
pass or fail.
"""

import numpy as np

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.coordinates import fit_smooth
from seqdesign.surrogates.data import Runs, TrainingSet
from seqdesign.surrogates.evidence import FEWEST_VALUES
from seqdesign.surrogates.predictor import Learner
from seqdesign.surrogates.residuals import SURPRISE

_FEWEST_EQUAL = 5  # Fewer results than this may be equal, or have two values, by a symmetry.
# An extreme value is a marker if it lies beyond the other results by a multiple of their range.
# The first multiple applies if several runs gave exactly that value, and the second if only one
# did.
_REPEATED_GAP, _LONE_GAP = 3.0, 1e6


def _outer_markers(runs: Runs, side: int) -> Array:
    values = side * runs.y
    distinct = np.unique(values[runs.ordinary])
    if len(distinct) <= FEWEST_VALUES:
        return np.zeros(len(runs), bool)
    extreme = runs.ordinary & (runs.widths == 0) & (values == distinct[-1])
    needed = _REPEATED_GAP if extreme.sum() > 1 else _LONE_GAP
    return extreme & ((distinct[-1] - distinct[-2]) / needed > np.ptp(distinct[:-1]))


def apart(runs: Runs, side: int, markers: bool) -> Array:
    """Return a mask of the labels on one side: censored or infinite results, and any markers."""
    found = (runs.sides == side) | (runs.y == side * np.inf)
    return found | _outer_markers(runs, side) if markers else found


def usable(runs: Runs, markers: bool = True) -> Array:
    """Return a mask of the results that a smooth function can be fitted to."""
    return ~(apart(runs, 1, markers) | apart(runs, -1, markers))


def has_two_values(runs: Runs) -> bool:
    return len(runs) >= _FEWEST_EQUAL and len(np.unique(runs.y)) == 2 and not runs.widths.any()


def inner_marker(learner: Learner, data: TrainingSet) -> Array | None:
    """Find a marker that does not stand out, such as -1 among results near zero.

    It is one value that many runs share exactly, where the other results predict something else.
    A response that is merely cut off at that value is not contradicted by predictions beyond it.

    Returns:
        A mask of the results that equal the marker, or None if there is no such marker.
    """
    runs = data.best
    values, counts = np.unique(runs.y, return_counts=True)
    others_are_distinct = (counts == 1).sum() > max((counts > 1).sum(), runs.x.shape[1] + 2)
    if counts.max() < _FEWEST_EQUAL or data.widths.any() or not others_are_distinct:
        return None
    value = values[counts.argmax()]
    equal = runs.y == value
    side = 1 if value > np.median(runs.y[~equal]) else -1
    others = side * runs.y[~equal]
    if side * value - others.max() > np.ptp(others):  # It stands out, as a cap or a collapse does.
        return None
    gp = fit_smooth(learner, data.only(~equal))
    median, std = map(as_array, gp.predict(as_tensor(runs.x[equal], data.typical.device)))
    short = side * (value - median) > SURPRISE * np.hypot(std, gp.findings.noise_std)
    return equal if short.mean() > 0.5 else None


def describe_markers(labelled: Runs) -> list[str]:
    markers = labelled.y[labelled.ordinary]
    return [
        f"is exactly {marker:g} at {len(markers)} run(s), which does not fit its other results. "
        "That is taken as a marker, such as of a collapse. Its region is learned apart, and counts "
        "with that value. If it stands for no result, report those runs as failed. If it is a "
        "slip, correct it."
        for marker in markers[:1]
    ]


def describe_inner_marker(marked: Runs) -> str:
    return (
        f"is exactly {marked.y[0]:g} at {len(marked)} runs, where its other results predict "
        "something else. That is taken as a marker for no result, so its region counts as "
        "unexplored. If it stands for a collapse, return an infinity there, or report those runs "
        "as failed and declare on_crash='failure'."
    )
