"""Finding the runs that lie on the far side of a jump.

The results are taken as a smooth function plus a step, and the step's runs are those that leave the
least for the smooth function to explain. Whether it is believed is for the evidence to say.
"""

import math
from collections.abc import Iterable, Iterator
from operator import itemgetter

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.probability.streams import stream, unit_vectors
from seqdesign.probability.tensors import Array
from seqdesign.surrogates.default_fit import SPARE_RESULTS, fitted_rows
from seqdesign.surrogates.default_kernel import CONSTANT_VARIANCE
from seqdesign.surrogates.hyperpriors import usual_length

_FEWEST_ON_A_SIDE = 3  # runs: fewer are as likely a dip
_FEWEST_STEPS = 3  # of rounded results, in a jump
_GAP, _NEARLY_ALL = 20.0, 0.8  # a gap of this many times the range of that share of the results
_EXPLAINED = 0.75  # the share of the misfit that a step must remove, to be worth two fits
_STARTS = 3  # splits from which runs are moved one at a time
_PROMISING = 0.6  # a share at which it is worth looking further for a better one
_ROUNDS, _PLANES, _MOST_TILT = 3, 24, 1.5  # of that search; a tilt of 1 is about 45 degrees
# The smooth function, in standardised units: mostly a plane, and blind to fine detail.
_QUADRATIC, _CURVED, _DETAIL = 0.01, 0.1, 1e-4


def _precision(x: Array) -> Array:
    linear = x @ x.T / x.shape[1]
    curved = np.exp(-0.5 * cdist(x, x, "sqeuclidean") / (usual_length(x.shape[1]) / 2) ** 2)
    covariance = CONSTANT_VARIANCE + linear + _QUADRATIC * linear**2 + _CURVED * curved
    return np.linalg.inv(covariance + _DETAIL * np.eye(len(x)))


def _best_split(precision: Array, pull: Array, key: Array) -> tuple[float, Array]:
    """The misfit that a step removes, and its runs, among those that cut ``key`` at one value."""
    order = np.argsort(key)
    sizes = precision[np.ix_(order, order)].cumsum(0).cumsum(1).diagonal()
    removed = (pull[order].cumsum() ** 2 / sizes)[:-1]
    best = int(removed.argmax())
    return float(removed[best]), key <= key[order[best]]


def _improved(precision: Array, pull: Array, step: Array) -> tuple[float, Array]:
    """Move runs across the step, one at a time, while that helps."""
    step, overlap = step.copy(), precision @ step
    for _ in step:
        change = 1 - 2 * step
        removed = (pull @ step) ** 2 / (overlap @ step)
        sizes = overlap @ step + 2 * change * overlap + precision.diagonal()
        after = (pull @ step + change * pull) ** 2 / np.maximum(sizes, _DETAIL)
        if after.max() <= removed:
            break
        moved = after.argmax()
        step[moved] ^= True
        overlap += change[moved] * precision[moved]
    return float(removed), step


def _best_step(precision: Array, pull: Array, keys: Iterable[Array]) -> tuple[float, Array]:
    splits = sorted((_best_split(precision, pull, key) for key in keys), key=itemgetter(0))
    return max(
        (_improved(precision, pull, step) for _, step in splits[-_STARTS:]), key=itemgetter(0)
    )


def find_jump(x: Array, y: Array) -> tuple[Array, float] | None:
    """Which of the runs at standardised ``x`` lie on the high side of a step, and its height."""
    count, d = x.shape
    if count < 2 * d + SPARE_RESULTS or not y.std():
        return None
    rows = fitted_rows(count, d)
    if len(rows) < count and find_jump(x[rows], y[rows]) is None:  # among all, it takes seconds
        return None
    z = (y - y.mean()) / y.std()
    precision = _precision(x)
    pull = precision @ z
    plane = np.c_[np.ones(count), x]
    residuals = z - plane @ np.linalg.lstsq(plane, z)[0]
    removed, step = _best_step(precision, pull, [*x.T, z, residuals])
    rng = stream(0, "jump")
    for _ in range(_ROUNDS if removed > _PROMISING * (pull @ z) else 0):
        # A jump lies along some surface, so try planes around that which fits its runs so far.
        normal = np.linalg.lstsq(plane, 1.0 * step)[0][1:]
        tilts = rng.uniform(0, _MOST_TILT, (_PLANES, 1)) * unit_vectors(_PLANES, d, rng)
        keys = (normal + np.linalg.norm(normal) * tilts) @ x.T
        removed, step = max((removed, step), _best_step(precision, pull, keys), key=itemgetter(0))
    if removed < _EXPLAINED * (pull @ z) or min(step.sum(), (~step).sum()) < _FEWEST_ON_A_SIDE:
        return None
    height = float(y.std() * (pull @ step) / (step @ precision @ step))
    return (step if height > 0 else ~step), abs(height)


def find_gap(y: Array, d: int) -> tuple[Array, float] | None:
    """Which results lie above a gap that dwarfs the range of nearly all of them, and its width.

    A solver that converges on the collapsed structure gives such results.
    """
    for side in (1, -1):
        values = np.sort(side * y)
        first = max(math.ceil(_NEARLY_ALL * len(y)), d + _FEWEST_ON_A_SIDE)
        gaps, ranges = np.diff(values)[first - 1 :], values[first - 1 : -1] - values[0]
        for i in np.flatnonzero((gaps > _GAP * ranges) & (ranges > 0))[:1]:
            beyond = side * y > values[first - 1 + i]
            return (beyond if side > 0 else ~beyond), float(gaps[i])
    return None


def propose_jumps(x: Array, y: Array, step: float) -> Iterator[tuple[Array, float]]:
    """Yield which results may lie on the high side of a jump, and the jump's height."""
    found = find_gap(y, x.shape[1]) or find_jump(x, y)
    if found and found[1] >= _FEWEST_STEPS * step:
        yield found
