"""Searching for the power or the logarithm under which a response is nearest to a plane.

It is a search in the manner of Box and Cox (1964), with the centre of the power unknown too. It
uses stiff GPs, and only proposes a map: the evidence of the proper GP decides.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import cho_factor, solve_triangular

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.stiff import stiff_covariances
from seqdesign.surrogates.transforms import Power

# The powers, which undo an exponential or a product, a cube, and a square. Each has the width of
# its map's straight part, as a share of the distance from its centre to the nearest result. That
# part must not distort the results, and it distorts a logarithm far less than a root.
_WIDTHS = {0.0: 0.05, 1 / 3: 1e-6, 1 / 2: 1e-6}
_OUTSIDE = np.geomspace(1e-12, 10, 27)  # distances of a centre beyond the results, in their range
# Where a centre may lie between two results. Nearer to one, that result alone would rule the score.
_BETWEEN = np.array([0.002, 0.03, 0.2, 0.5, 0.8, 0.97, 0.998])
_GAPS = 24  # between results, in which centres are tried
_ZOOMS, _ZOOM_POINTS = 3, 13  # Each round looks between the neighbours of the best centre so far.


class _Scorer:
    """The log evidence of mapped results under the best of the stiff GPs, at its best scale."""

    def __init__(self, spaces: Sequence[Array]) -> None:
        matrices = (matrix for x in spaces for matrix in stiff_covariances(x))
        factors = [cho_factor(matrix, lower=True)[0] for matrix in matrices]
        identity = np.eye(len(spaces[0]))
        self._roots = [solve_triangular(factor, identity, lower=True) for factor in factors]

    def __call__(self, mapped: Array, log_slopes: Array) -> Array:
        """Take ``k x n`` values and the map's log slopes there, and return ``k`` scores."""
        centred = mapped - mapped.mean(-1, keepdims=True)
        squares = (((centred @ root.T) ** 2).sum(-1) for root in self._roots)
        pairs = zip(self._roots, squares, strict=True)
        count = mapped.shape[-1]
        each = [np.log(root.diagonal()).sum() - count / 2 * np.log(sum) for root, sum in pairs]
        return np.nan_to_num(np.max(each, axis=0) + log_slopes.sum(-1), nan=-np.inf)


def _centres(y: Array) -> Array:
    """Return the first centres to try, in order."""
    values = np.unique(y)
    gaps = np.unique(np.linspace(0, len(values) - 2, _GAPS).round().astype(int))
    between = values[gaps, None] + np.diff(values)[gaps, None] * _BETWEEN
    beyond = np.ptp(values) * _OUTSIDE
    return np.setdiff1d(np.r_[values[0] - beyond, between.ravel(), values[-1] + beyond], values)


def _best_centre(scorer: _Scorer, y: Array, power: float) -> tuple[float, Power]:
    centres, results = _centres(y), as_tensor(y)
    for _ in range(_ZOOMS + 1):
        widths = _WIDTHS[power] * np.abs(y - centres[:, None]).min(1)
        maps = Power(as_tensor(centres[:, None]), as_tensor(widths[:, None]), power)
        scores = scorer(as_array(maps.forward(results)), as_array(maps.log_slope(results)))
        best = int(scores.argmax())
        found = float(scores[best]), Power(float(centres[best]), float(widths[best]), power)
        # The next round stays on the same side of every result.
        neighbours = centres[max(best - 1, 0) : best + 2]
        same_side = ((neighbours[:, None] < y) == (centres[best] < y)).all(1)
        low, high = neighbours[same_side][[0, -1]]
        centres = np.union1d(np.linspace(low, high, _ZOOM_POINTS), centres[best])
    return found


@torch.no_grad()
def propose_power(spaces: Sequence[Array], y: Array) -> tuple[Power, float]:
    """Return the best map of the results, and its lead over none in log evidence.

    Args:
        spaces: the results' inputs, in each of the coordinates that a GP may take.
    """
    scorer = _Scorer(spaces)
    with np.errstate(all="ignore"):
        (plain,) = scorer(y[None], np.zeros((1, len(y))))
        score, best = max((_best_centre(scorer, y, p) for p in _WIDTHS), key=lambda pair: pair[0])
    return best, score - plain
