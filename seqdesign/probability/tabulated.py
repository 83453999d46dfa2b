"""A fixed distribution's map from the normal score, tabulated once so that it costs little.

The table is made of polynomial pieces, each checked against the distribution itself. A piece that
fails is split. Where none passes, and past the table's ends, the distribution is asked directly.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability import families
from seqdesign.probability.discrete import Discrete, ScipyCount
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.tensors import Array, as_array, as_tensor

_FAST_ALREADY = (
    Discrete,
    families.Normal,
    families.LogNormal,
    families.Gumbel,
    families.Weibull,
    families.Exponential,
    families.Uniform,
)
_REACH = 14.0  # the table covers scores up to this, which is as far as a design point is sought
_WIDTH = 1 / 8  # the width of the first pieces, on which a quintic fits a lognormal to 1e-12
_DEGREE = 5
_TOLERANCE = 1e-9  # the largest error of a piece, measured in the normal score
_ROUNDING = 4e-15  # a relative error of a few bits is allowed, since the distribution has as much
# A piece that fails is split into this many parts, for at most this many rounds. That confines a
# jump to a piece about 1e-8 wide.
_SPLIT, _ROUNDS = 4, 12
# A part that fails is split again only if at most ``_LOCAL`` parts of its piece failed, or if its
# error fell by the factor ``_FALL``, as a smooth function's does. Otherwise the distribution's own
# values are noisy, and splitting would not help.
_LOCAL, _FALL = 2, 16
_CELLS = 2**13  # the cells of a uniform index to the pieces, which saves a search for each point
_MOST_COUNTS = 2**18  # a count is tabulated only if it has no more values than about this

# Chebyshev points of twice the degree on [0, 1]. Every other is fitted, and the rest check the fit.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
_POWERS = np.vander(_POINTS, _DEGREE + 1, increasing=True)
_FIT = np.linalg.inv(_POWERS[::2])


def _fitted(exact: Distribution, starts: Array, width: float) -> tuple[Array, Array]:
    """Fit a polynomial to each piece, and return the coefficients and the errors.

    The coefficients are for a coordinate that runs from 0 to 1 across the piece. They are NaN if
    the piece fails its check. The error is zero if the piece passes, or if it is not finite.
    """
    values = as_array(exact.from_normal(starts[:, None] + width * _POINTS))
    with np.errstate(all="ignore"):
        rises = values - values[:, :1]  # exactly zero within a point mass
        coefficients = rises[:, ::2] @ _FIT.T
        error = np.abs(coefficients @ _POWERS.T - rises).max(1)
        slope = (np.diff(values) / np.diff(width * _POINTS)).min(1).clip(min=0)
        good = error <= _TOLERANCE * slope + _ROUNDING * np.abs(values).max(1)
    coefficients[:, 0] = values[:, 0]
    coefficients[~good] = np.nan
    return coefficients, np.where(good | ~np.isfinite(error), 0.0, error)


class _Pieces:
    def __init__(self, exact: Distribution) -> None:
        starts, width, found = np.arange(-_REACH, _REACH, _WIDTH), _WIDTH, []
        before = np.full(len(starts), math.inf)
        for rounds_left in reversed(range(_ROUNDS)):
            coefficients, error = _fitted(exact, starts, width)
            local = ((error > 0).reshape(-1, _SPLIT).sum(1) <= _LOCAL).repeat(_SPLIT)
            split = (error > 0) & (local | (_FALL * error < before)) & (rounds_left > 0)
            before = error[split].repeat(_SPLIT)
            found.append(np.c_[starts, np.full(len(starts), 1 / width), coefficients][~split])
            width /= _SPLIT
            if not len(starts := (starts[split, None] + width * np.arange(_SPLIT)).ravel()):
                break
        table = np.vstack(found)
        self._columns = table[np.argsort(table[:, 0])].T.copy()
        edges = np.linspace(-_REACH, _REACH, _CELLS + 1)
        first = np.searchsorted(self._columns[0], edges[:-1], "right") - 1
        last = np.searchsorted(self._columns[0], edges[1:]) - 1
        self._piece_of_cell = np.where(first == last, first, -1)
        self._range = exact.from_normal([-_REACH, _REACH]).nan_to_num(math.inf).tolist()

    def __call__(self, u: Array) -> Array:
        """Return the values at a 1-d array of scores, with NaN where the table has none."""
        within = np.abs(u) <= _REACH
        inside = np.where(within, u, 0.0)
        cell = ((inside + _REACH) * (_CELLS / (2 * _REACH))).astype(np.intp)
        piece = self._piece_of_cell.take(cell, mode="clip")
        if (shared := piece < 0).any():
            piece[shared] = np.searchsorted(self._columns[0], inside[shared], "right") - 1
        start, scale, *coefficients = self._columns.take(piece, axis=1)
        t, x = (inside - start) * scale, coefficients.pop()
        for coefficient in reversed(coefficients):
            x *= t
            x += coefficient
        low, high = self._range
        return np.where(within, np.minimum(np.maximum(x, low), high), math.nan)


class _Tabulated(Distribution):
    def __init__(self, exact: Distribution) -> None:
        self._exact = exact

    @cached_property
    @torch.no_grad()
    def _pieces(self) -> _Pieces:
        return _Pieces(self._exact)

    @property
    def continuous(self) -> bool:
        return self._exact.continuous

    def from_normal(self, u: Any) -> Tensor:
        u = as_tensor(u)
        if u.requires_grad:  # a piece that is NaN would spoil the gradient
            return self._exact.from_normal(u)
        flat = as_array(u).ravel()
        x = self._pieces(flat)
        if (missing := np.isnan(x)).any():
            x[missing] = as_array(self._exact.from_normal(flat[missing]))
        return as_tensor(x.reshape(u.shape), u.device)

    def to_normal(self, x: Any) -> Tensor:
        return self._exact.to_normal(x)

    def log_prob(self, x: Any) -> Tensor:
        return self._exact.log_prob(x)


def tabulated(distribution: Distribution) -> Distribution:
    """Return the same scalar distribution, with a fast ``from_normal``."""
    with torch.enable_grad():
        if isinstance(distribution, _FAST_ALREADY) or distribution.from_normal(0.0).requires_grad:
            return distribution
    if not isinstance(distribution, ScipyCount):
        return _Tabulated(distribution)
    low, high = distribution.from_normal([-_REACH, _REACH]).tolist()
    if high - low > _MOST_COUNTS:
        return distribution
    counts = low + np.arange(round(high - low) + 1)
    return Discrete(counts, distribution.pdf(counts))
