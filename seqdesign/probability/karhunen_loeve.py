"""The leading modes of a Gaussian field at given points: its Karhunen-Loeve expansion.

They come from a pivoted Cholesky factor (Harbrecht, Peters and Schneider, 2012), so no matrix of
all pairs of points is formed, and time and memory are linear in their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqdesign.probability.tensors import Array

_OVERSAMPLING = 4  # pivots for each mode that may be kept, so that a rough field's are accurate
_RESIDUAL = 1e-3  # of the variance that may be left out: what the factor itself may lack
_ROUNDING = 1e-12  # of a point's variance


class Modes(NamedTuple):
    """Attributes:
    shapes: ``k x n``; standard normal coefficients times these give the field's normal scores.
        Each point is scaled back to unit variance, so its marginal is exact.
    sizes: the share of the variance that each holds.
    """

    shapes: Array
    sizes: Array


def _pivoted_factor(row: Callable[[int], Array], points: int, rank: int, residual: float) -> Array:
    factor, left = np.empty((min(rank, points), points)), np.ones(points)
    for k in range(len(factor)):
        pivot = int(left.argmax())
        if left[pivot] <= residual:
            return factor[:k]
        factor[k] = (row(pivot) - factor[:k, pivot] @ factor[:k]) / np.sqrt(left[pivot])
        left -= factor[k] ** 2
    return factor


def leading_modes(row: Callable[[int], Array], points: int, share: float, most: int) -> Modes:
    """The fewest that hold ``share`` of the variance, or else the first ``most``.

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
