"""The leading modes of a Gaussian field at given points: its Karhunen-Loeve expansion.

They come from a pivoted Cholesky factor (Harbrecht, Peters and Schneider, 2012), so no matrix of
all pairs of points is formed, and time and memory are linear in their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqdesign.probability.memory import check_memory
from seqdesign.probability.tensors import Array

_OVERSAMPLING = 4  # pivots for each mode that may be kept, so a rough field's modes are accurate
_RESIDUAL = 1e-3  # the factor may lack this share of the variance that the modes may leave out
_ROUNDING = 1e-12  # a share of the variance below this is rounding error
_FIRST_ROWS = 32  # the rows allocated for the factor at first; their number doubles as needed
_COPIES = 2  # the copies of the factor in memory while it grows, and while the modes are formed


class Modes(NamedTuple):
    """The leading ``k`` modes of a field at ``n`` points.

    Attributes:
        shapes: ``k x n``; standard normal coefficients times these give the field's normal scores.
            Each point is scaled back to unit variance, so its marginal is exact.
        sizes: the share of the variance that each mode holds.
    """

    shapes: Array
    sizes: Array


def _pivoted_factor(row: Callable[[int], Array], points: int, rank: int, residual: float) -> Array:
    factor, left, rank = np.empty((0, points)), np.ones(points), min(rank, points)
    for k in range(rank):
        pivot = int(left.argmax())
        if left[pivot] <= residual:
            return factor[:k]
        if k == len(factor):  # A smooth field needs few rows, so they are added as they are needed.
            rows = min(max(2 * k, _FIRST_ROWS), rank)
            cure = "Give it fewer points, a longer length or a smoother kernel."
            check_memory(_COPIES * rows * points, "finding its modes", cure)
            factor = np.vstack([factor, np.empty((rows - k, points))])
        factor[k] = (row(pivot) - factor[:k, pivot] @ factor[:k]) / np.sqrt(left[pivot])
        left -= factor[k] ** 2
    return factor


def leading_modes(row: Callable[[int], Array], points: int, share: float, most: int) -> Modes:
    """Return the fewest modes that hold ``share`` of the variance, but no more than ``most``.

    Args:
        row: gives one point's correlation with each of the ``points``.
    """
    residual = max(_RESIDUAL * (1 - share), _ROUNDING)
    factor = _pivoted_factor(row, points, _OVERSAMPLING * most, residual)
    variances, mixes = np.linalg.eigh(factor @ factor.T)
    sizes = variances[::-1] / points
    count = min(int(np.searchsorted(np.cumsum(sizes), share - _ROUNDING)) + 1, most, len(sizes))
    shapes = mixes[:, ::-1][:, :count].T @ factor
    shapes *= np.where(shapes @ np.linspace(1, 2, points) < 0, -1, 1)[:, None]  # a definite sign
    return Modes(shapes / np.linalg.norm(shapes, axis=0).clip(min=_ROUNDING), sizes[:count])
