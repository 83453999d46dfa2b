"""A smooth map from a standard normal to a distribution that fits or covers weighted samples."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import chi
from torch import Tensor

from seqdesign.probability.dependence import matrix_root
from seqdesign.probability.score_table import ScoreTable
from seqdesign.probability.tensors import Array, as_array, as_tensor

_KNOT_SPACING = 0.1  # in the marginals' score tables; coarse, so that their slopes are not noisy
# A map covers samples if, mapped back to normal space, each tail of their radii lies less than
# ``_STRETCH`` times as far out as the same tail of a standard normal. Tails are checked down to the
# probability ``_RAREST``.
_RAREST, _STRETCH = 1e-11, 1.25
# The largest tail probability that is checked, and the number of checks for each factor of ten.
# That is as good as checking every tail.
_COMMONEST, _CHECKS_A_DECADE = 0.1, 10
# A relative and an absolute addition to each variance, for a parameter that is known exactly.
_JITTER, _LEAST_VARIANCE = 1e-9, 1e-20
# The normals that are tried: the samples' covariance times a factor, plus a share of the identity.
_FACTORS, _SHARES = (1.0, 1.5, 2.5, 4.0, 8.0), (0.0, 0.001, 0.01, 0.03, 0.1, 0.3, 1.0)


def _covariance(points: Array, weights: Array) -> Array:
    covariance = np.cov(points.T, aweights=weights, ddof=0)
    return covariance + np.diag(_JITTER * covariance.diagonal() + _LEAST_VARIANCE)


def _scores(marginals: Sequence[ScoreTable], points: Array) -> Array:
    pairs = zip(marginals, as_tensor(points).T, strict=True)
    return np.stack([as_array(table.to_normal(column)) for table, column in pairs], 1)


class CopulaMap:
    """A map to ``marginals``, joined by a Gaussian copula with ``covariance``'s correlations."""

    def __init__(self, marginals: Sequence[ScoreTable], covariance: Array) -> None:
        spread = np.sqrt(covariance.diagonal())
        self._marginals = marginals
        self._root = matrix_root(covariance / np.outer(spread, spread))

    @classmethod
    def fitted(cls, points: Array, weights: Array) -> "CopulaMap":
        marginals = [ScoreTable.of_samples(column, weights, _KNOT_SPACING) for column in points.T]
        return cls(marginals, _covariance(_scores(marginals, points), weights))

    @classmethod
    def covering(cls, points: Array, weights: Array) -> "CopulaMap":
        """Return the narrowest normal that covers the samples, or else the widest one tried.

        A map that bent along a ridge would squeeze the ridge's far parts into slivers that no
        sampler finds. This one is linear, so every region keeps its shape.
        """
        mean, own = weights @ points, _covariance(points, weights)
        options = itertools.product(_FACTORS, _SHARES)
        covariances = [factor * own + share * np.eye(len(mean)) for factor, share in options]
        for covariance in sorted(covariances, key=lambda matrix: np.linalg.slogdet(matrix)[1]):
            marginals = list(map(ScoreTable.normal, mean, np.sqrt(covariance.diagonal())))
            if (normal := cls(marginals, covariance)).covers(points, weights):
                break
        return normal

    def covers(self, points: Array, weights: Array) -> bool:
        radii = np.linalg.norm(self.to_normal(points), axis=1)
        order = np.argsort(-radii)
        beyond = np.cumsum(weights[order])
        checked = np.flatnonzero((beyond > _RAREST) & (beyond < _COMMONEST))
        bins = np.round(_CHECKS_A_DECADE * np.log10(beyond[checked]))
        checked = checked[np.unique(bins, return_index=True)[1]]
        usual = chi.isf(beyond[checked], points.shape[1])
        return bool((radii[order][checked] < _STRETCH * usual).all())

    def from_normal(self, e: Tensor) -> Tensor:
        scores = (e @ as_tensor(self._root, e.device)).unbind(-1)
        pairs = zip(self._marginals, scores, strict=True)
        return torch.stack([table.from_normal(score) for table, score in pairs], -1)

    def to_normal(self, points: Array) -> Array:
        return np.linalg.solve(self._root, _scores(self._marginals, points).T).T

    def log_jacobian(self, e: Array) -> Array:
        """Return the log Jacobian determinant of :meth:`from_normal`, at ``n x k`` points."""
        pairs = zip(self._marginals, (e @ self._root).T, strict=True)
        slopes = [table.log_slope(score) for table, score in pairs]
        return np.sum(slopes, axis=0) + np.linalg.slogdet(self._root)[1]
