"""Searching for the transform under which a response is nearest to a plane.

It is a search in the manner of Box and Cox (1964), with the centre of the transform unknown too. It
uses stiff GPs, and only proposes a transform. The evidence of a fully fitted GP decides whether
that is used.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import torch
from scipy.linalg import cho_factor, solve_triangular
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.evidence import PRICE_OF_A_SEARCH
from seqdesign.surrogates.stiff import stiff_covariances
from seqdesign.surrogates.transforms import Power, Reciprocal, Transform

# Each transform is linear near its centre, over this share of the distance to the nearest result.
# The linear part must not distort the results, and it distorts a root far more than a logarithm.
_OF_A_ROOT, _OF_A_LOGARITHM = 1e-6, 0.05
_CENTRES = 25  # the number of centres that are tried in each range
# The distances beyond the results at which centres are tried, as multiples of the results' range.
_OUTSIDE = np.geomspace(1e-12, 10, _CENTRES)
# Where centres are tried between two results, as shares of the gap. If a centre were any nearer to
# a result, that result alone would dominate the score.
_BETWEEN = np.array([0.002, 0.03, 0.2, 0.5, 0.8, 0.97, 0.998])
# The number of further rounds, each of which looks between the neighbours of the best centre so
# far. An exact response needs its centre to about five digits, or the misfit would look like a
# feature of the response.
_ZOOMS = 4

# A family makes a transform from its centre, and the distances from that to the nearest and the
# furthest result. The arguments may be columns, for several transforms at once.
Family = Callable[[Tensor, Tensor, Tensor], Transform]
# A scorer takes ``k x n`` transformed results and the transforms' log slopes there, and returns
# ``k`` log evidences.
Scorer = Callable[[Array, Array], Array]


def _power(power: float, centre: Tensor, nearest: Tensor, furthest: Tensor) -> Power:
    return Power(centre, (_OF_A_ROOT if power else _OF_A_LOGARITHM) * nearest, power)


def reciprocal(side: int, reaches_infinity: bool = False, power: float = 1.0) -> Family:
    def make(centre: Tensor, nearest: Tensor, furthest: Tensor) -> Reciprocal:
        # The reciprocal's slope varies with the square of the distance, so this share gives it the
        # same range of slopes as a logarithm.
        share = _OF_A_LOGARITHM**0.5
        far = torch.inf * furthest if reaches_infinity else furthest / share
        return Reciprocal(centre, share * nearest, far, side, power)

    return make


# The powers undo an exponential or a product, a cube, and a square.
FAMILIES: list[Family] = [partial(_power, power) for power in (0.0, 1 / 3, 1 / 2)]
FAMILIES += [reciprocal(1), reciprocal(-1)]


class StiffScorer:
    """The log evidence of mapped results under the best of the stiff GPs, at its best scale.

    Args:
        spaces: the results' inputs, in each of the coordinates that a GP may take.
    """

    def __init__(self, spaces: Sequence[Array]) -> None:
        matrices = (matrix for x in spaces for matrix in stiff_covariances(x))
        factors = [cho_factor(matrix, lower=True)[0] for matrix in matrices]
        identity = np.eye(len(spaces[0]))
        self._roots = [solve_triangular(factor, identity, lower=True) for factor in factors]

    def __call__(self, mapped: Array, log_slopes: Array) -> Array:
        centred = mapped - mapped.mean(-1, keepdims=True)
        squares = (((centred @ root.T) ** 2).sum(-1) for root in self._roots)
        pairs = zip(self._roots, squares, strict=True)
        count = mapped.shape[-1]
        each = [np.log(root.diagonal()).sum() - count / 2 * np.log(sum) for root, sum in pairs]
        return np.nan_to_num(np.max(each, axis=0) + log_slopes.sum(-1), nan=-np.inf)


def _centres(y: Array) -> Array:
    """Return the first centres to try, in order."""
    values = np.unique(y)
    gaps = np.unique(np.linspace(0, len(values) - 2, _CENTRES).round().astype(int))
    between = values[gaps, None] + np.diff(values)[gaps, None] * _BETWEEN
    beyond = np.ptp(values) * _OUTSIDE
    return np.setdiff1d(np.r_[values[0] - beyond, between.ravel(), values[-1] + beyond], values)


def _best_centre(scorer: Scorer, y: Array, family: Family) -> tuple[float, Transform]:
    results = as_tensor(y)

    def about(centres: Tensor) -> Transform:
        distances = (results - centres).abs()
        return family(centres, *(end.reshape(centres.shape) for end in distances.aminmax(dim=-1)))

    centres = _centres(y)
    for _ in range(_ZOOMS + 1):
        maps = about(as_tensor(centres[:, None]))
        scores = scorer(as_array(maps.forward(results)), as_array(maps.log_slope(results)))
        best = int(scores.argmax())
        found = float(scores[best]), centres[best]
        # The next round stays on the same side of every result.
        neighbours = centres[max(best - 1, 0) : best + 2]
        same_side = ((neighbours[:, None] < y) == (centres[best] < y)).all(1)
        low, high = neighbours[same_side][[0, -1]]
        centres = np.union1d(np.linspace(low, high, _CENTRES), centres[best])
    return found[0], about(as_tensor(found[1]))


@torch.no_grad()
def propose_transform(
    scorer: Scorer, y: Array, families: Iterable[Family]
) -> tuple[Transform, float]:
    """Return the best transform of the results, and its lead in log evidence over no transform."""
    with np.errstate(all="ignore"):
        (plain,) = scorer(y[None], np.zeros((1, len(y))))
        found = (_best_centre(scorer, y, family) for family in families)
        score, best = max(found, key=lambda pair: pair[0])
        # The reciprocal root lies between a logarithm and a reciprocal, on the ladder of powers. It
        # is tried only if one of those is the best so far, since each search takes time.
        is_beside = isinstance(best, Reciprocal) or (isinstance(best, Power) and not best.power)
        if is_beside and families is FAMILIES and score - plain > PRICE_OF_A_SEARCH:
            side = 1 if np.median(y) > float(best.centre) else -1
            root = _best_centre(scorer, y, reciprocal(side, power=1 / 2))
            score, best = max([(score, best), root], key=lambda pair: pair[0])
    return best, float(score - plain)
