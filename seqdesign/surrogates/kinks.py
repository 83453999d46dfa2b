"""Sorting results among smooth functions, of which each result is the least.

It is a cheap search, with stiff GPs whose hyperparameters are fixed but for their scale. It only
proposes: the proper GPs' evidence decides.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import gammaln, log_ndtr

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.stiff import stiff_covariances

_LEAST_VARIANCE = 1e-16  # of a prediction, which rounding could make negative
_MOST_PIECES = 6
_PRICE = 4.0  # in log likelihood, for a further piece
_SWEEPS = 8  # in which each result moves to the piece that predicts it best
_TOLERATED = -1.0  # stds by which another piece may seem to lie below a result at no cost
_OUTLIERS, _PATCHES, _CUTS = 2, 3, 4  # starts of each kind, for a further piece
_MISFIT = 4.0  # stds from its piece, at which a new result calls for a new search
_CLUSTERED = 0.6  # standard deviations within which runs are taken to lie on one piece


class _Piece(NamedTuple):
    """Its results' log evidence, and its prediction of each result from the others."""

    evidence: float
    mean: Array
    std: Array
    freedom: int

    def log_density(self, y: Array) -> Array:
        t = (y - self.mean) / self.std
        return -np.log(self.std) - (self.freedom + 1) / 2 * np.log1p(t**2 / self.freedom)

    def log_above(self, y: Array) -> Array:
        return np.minimum(log_ndtr((self.mean - y) / self.std) - log_ndtr(_TOLERATED), 0.0)


class Sorting(NamedTuple):
    """Attributes:
    labels: the piece of each result, from 0.
    outlines: each piece's values at all the runs.
    """

    score: float
    labels: Array
    outlines: Array


class _Search:
    def __init__(self, x: Array, y: Array) -> None:
        self._x, self._y = x, y
        self._distances = cdist(x, x)
        self._kernels = stiff_covariances(x)
        self._pieces: dict[bytes, _Piece] = {}

    def _fitted(self, members: Array) -> _Piece:
        """A Student-t process, whose scale has one prior result's worth."""
        y, n, best = self._y[members], len(members), None
        for kernel in self._kernels:
            factor, _ = lapack.dpotrf(kernel[np.ix_(members, members)], lower=True)
            whitened, _ = lapack.dtrtrs(factor, y, lower=True)
            squares = 1 + whitened @ whitened
            evidence = -np.log(factor.diagonal()).sum() - (n + 1) / 2 * math.log(squares)
            if best is None or evidence > best[0]:
                best = evidence, kernel, factor, whitened, squares
        assert best is not None
        evidence, kernel, factor, whitened, squares = best
        root, _ = lapack.dtrtri(factor, lower=True)
        explained = root @ kernel[members]
        mean, variance = whitened @ explained, kernel.diagonal() - (explained**2).sum(0)
        scales = np.full(len(mean), squares / (n + 1))
        variance[members] = 1 / (root**2).sum(0)
        errors = (whitened @ root) * variance[members]
        mean[members] = y - errors
        scales[members] = np.maximum(squares - errors**2 / variance[members], 1) / n
        std = np.sqrt(np.maximum(variance, _LEAST_VARIANCE) * scales)
        return _Piece(evidence + gammaln((n + 1) / 2), mean, std, n)

    def _piece(self, mask: Array) -> _Piece:
        if (key := mask.tobytes()) not in self._pieces:
            with np.errstate(all="ignore"):
                self._pieces[key] = self._fitted(np.flatnonzero(mask))
        return self._pieces[key]

    def settled(self, labels: Array) -> Sorting:
        """The best sorting on the way from ``labels``."""
        best = Sorting(-math.inf, labels, np.zeros(0))
        for _ in range(_SWEEPS):
            labels = np.unique(labels, return_inverse=True)[1]
            masks = labels == np.arange(labels.max() + 1)[:, None]
            pieces = [self._piece(mask) for mask in masks]
            above = np.array([piece.log_above(self._y) for piece in pieces])
            score = sum(piece.evidence - _PRICE for piece in pieces) + above[~masks].sum()
            if score > best.score:
                best = Sorting(score, labels, np.array([piece.mean for piece in pieces]))
            moved = np.argmax([p.log_density(self._y) for p in pieces] - above, axis=0)
            if (moved == labels).all():
                break
            labels = moved
        return best

    def extended(self, labels: Array) -> Array | None:
        """The labels of the first results, and for each later one its likeliest piece."""
        known, y = len(labels), self._y
        padded = np.r_[labels, np.full(len(y) - known, -1)]
        pieces = [self._piece(padded == k) for k in range(labels.max() + 1)]
        best = np.argmax([p.log_density(y) - p.log_above(y) for p in pieces], axis=0)
        scores = np.choose(best, [(y - piece.mean) / piece.std for piece in pieces])
        return None if (np.abs(scores[known:]) > _MISFIT).any() else np.r_[labels, best[known:]]

    def starts(self, sorting: Sorting, rng: np.random.Generator) -> Iterator[Array]:
        """Results that might make a further piece."""
        x, y, labels = self._x, self._y, sorting.labels
        pieces = [self._piece(labels == k) for k in range(labels.max() + 1)]
        scores = np.choose(labels, [(y - piece.mean) / piece.std for piece in pieces])
        worst = labels == labels[np.abs(y - np.choose(labels, sorting.outlines)).argmax()]
        clusters = self._distances < _CLUSTERED
        # What the earlier runs put well above the truth, as a campaign finds a further mode.
        for count in (x.shape[1] + 2, 2 * x.shape[1] + 4):
            early = self._piece(worst & (np.cumsum(worst) <= count))
            yield worst & (y < early.mean - 3 * early.std)
        for i in [*np.argsort(scores)[:_OUTLIERS], y.argmin(), clusters.sum(1).argmax()]:
            yield clusters[i]
        for i in rng.choice(np.flatnonzero(worst), _PATCHES):
            yield self._distances[i].argsort().argsort() < x.shape[1] + 2
        # A kink bends the results along its normal.
        offsets = x[worst] - x[worst].mean(0)
        terms = np.c_[offsets, np.ones(len(offsets))]
        residuals = y[worst] - terms @ np.linalg.lstsq(terms, y[worst])[0]
        axes = np.linalg.eigh((offsets.T * residuals) @ offsets).eigenvectors[:, :2].T
        for normal in [*axes, *rng.normal(size=(_CUTS - len(axes), len(axes))) @ axes]:
            yield worst & (x @ normal > np.median(x[worst] @ normal))


def _standardised(x: Array, y: Array) -> tuple[_Search, float, float]:
    centre = np.median(y)
    scale = np.quantile(np.abs(y - centre), 0.25) or y.std()
    return _Search(x, (y - centre) / scale), centre, scale


def extend_sorting(x: Array, y: Array, earlier: Sorting) -> Sorting | None:
    """With the results that came after an ``earlier`` sorting. None if one fits no piece."""
    search, centre, scale = _standardised(x, y)
    if (labels := search.extended(earlier.labels)) is None:
        return None
    found = search.settled(labels)
    sizes = np.bincount(found.labels)
    if len(sizes) < 2 or sizes.min() <= x.shape[1]:
        return None
    return found._replace(outlines=centre + scale * found.outlines)


def sort_into_pieces(x: Array, y: Array) -> Sorting | None:
    """For standardised inputs. None unless several pieces fit better, each with enough results."""
    search, centre, scale = _standardised(x, y)
    rng = np.random.default_rng(0)
    best, usable = search.settled(np.zeros(len(y), int)), None
    if not math.isfinite(single := best.score):
        return None
    for new in range(1, _MOST_PIECES):
        starts = (start for start in search.starts(best, rng) if start.any())
        options = [search.settled(np.where(start, new, best.labels)) for start in starts]
        for option in options:
            sizes = np.bincount(option.labels)
            rival = usable.score if usable else single
            if len(sizes) > 1 and sizes.min() > x.shape[1] and option.score > rival:
                usable = option
        if (richer := max(options, key=lambda option: option.score)).score <= best.score:
            break
        best = richer
    return usable and usable._replace(outlines=centre + scale * usable.outlines)
