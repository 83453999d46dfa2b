"""Assigning results to smooth pieces, which meet at kinks or are separated by a jump.

This is a cheap search with stiff GPs, which have fixed hyperparameters. It only proposes an
assignment, called a sorting. The evidence of fully fitted GPs decides whether that is used.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import gammaln, log_ndtr

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.evidence import PRICE_OF_A_PIECE, PRICE_OF_A_SEARCH
from seqdesign.surrogates.precision import RESOLUTION
from seqdesign.surrogates.residuals import SURPRISE
from seqdesign.surrogates.stiff import smooth_covariance, stiff_covariances

MOST_PIECES = 6
_SWEEPS = 8  # the most sweeps. In each, every result moves to the piece that predicts it best.
_STARTS = 3  # the number of starts of each kind, from which a further piece is grown
_CLUSTERED = 0.6  # Runs within this many standard deviations are taken to lie on one piece.
# the noise variance with which a smooth function is fitted to labels of 1 and -1
_LABEL_NOISE = 0.3


class Join(IntEnum):
    """How pieces combine into a response.

    For a kink, the value is the sign by which the response is multiplied to make it the least of
    its pieces.
    """

    LEAST = 1
    GREATEST = -1
    JUMP = 0


class Sorting(NamedTuple):
    """An assignment of the results to pieces.

    Attributes:
        score: its approximate log evidence, by which sortings of the same results are compared.
        labels: the piece of each result, numbered from 0.
        outlines: each piece's predicted values at all the runs.
    """

    join: Join
    score: float
    labels: Array
    outlines: Array


class _Piece(NamedTuple):
    """One piece's log evidence, and its prediction of each result from its other members."""

    evidence: float
    mean: Array
    std: Array
    freedom: int

    def scores(self, y: Array) -> Array:
        return (y - self.mean) / self.std

    def log_density(self, y: Array) -> Array:
        tails = np.log1p(self.scores(y) ** 2 / self.freedom)
        return -np.log(self.std) - (self.freedom + 1) / 2 * tails


def _fit_piece(covariances: Sequence[Array], y: Array, members: Array) -> _Piece:
    """Fit a Student-t process to the ``members``, with a prior on its scale worth one result."""
    n = len(members)

    def fitted(covariance: Array) -> tuple[float, Array, Array, Array]:
        factor, _ = lapack.dpotrf(covariance[np.ix_(members, members)], lower=True)
        whitened, _ = lapack.dtrtrs(factor, y[members], lower=True)
        misfit = (n + 1) / 2 * math.log1p(whitened @ whitened)
        return -np.log(factor.diagonal()).sum() - misfit, covariance, factor, whitened

    evidence, covariance, factor, whitened = max(map(fitted, covariances), key=lambda fit: fit[0])
    root, _ = lapack.dtrtri(factor, lower=True)
    explained, squares = root @ covariance[members], 1 + whitened @ whitened
    mean, variance = whitened @ explained, covariance.diagonal() - (explained**2).sum(0)
    scales = np.full(len(mean), squares / (n + 1))
    # Each member is predicted from the others.
    variance[members] = 1 / (root**2).sum(0)
    errors = (whitened @ root) * variance[members]
    mean[members] = y[members] - errors
    scales[members] = np.maximum(squares - errors**2 / variance[members], 1) / n
    std = np.sqrt(np.maximum(variance, RESOLUTION) * scales)
    return _Piece(evidence + gammaln((n + 1) / 2), mean, std, n)


def _masks(labels: Array) -> Array:
    return labels == np.arange(labels.max() + 1)[:, None]


class _Search(ABC):
    """The search for one kind of join, among results at standardised inputs ``x``."""

    most_pieces = MOST_PIECES
    price = 0.0  # the penalty in log evidence for the join, in addition to that of the pieces

    def __init__(self, x: Array, y: Array, join: Join) -> None:
        self._join, self._centre = join, np.median(y)
        self._scale = (join or 1) * (np.quantile(np.abs(y - self._centre), 0.25) or y.std())
        self._x, self._y = x, (y - self._centre) / self._scale
        self._covariances = stiff_covariances(x)
        self._fits: dict[bytes, _Piece] = {}

    @abstractmethod
    def _log_shows(self, masks: Array, pieces: Sequence[_Piece]) -> Array:
        """Return, for each piece and run, the log probability that the run lies on the piece."""

    def _piece(self, mask: Array) -> _Piece:
        if (key := mask.tobytes()) not in self._fits:
            self._fits[key] = _fit_piece(self._covariances, self._y, np.flatnonzero(mask))
        return self._fits[key]

    def _step(self, labels: Array) -> tuple[Sorting, Array]:
        """Return the sorting with these labels, and the likeliest piece of each result under it."""
        masks = _masks(labels)
        pieces = [self._piece(mask) for mask in masks]
        shows = self._log_shows(masks, pieces)
        score = sum(piece.evidence - PRICE_OF_A_PIECE for piece in pieces)
        if len(pieces) > 1:
            score += shows[masks].sum() - self.price
        outlines = self._centre + self._scale * np.array([piece.mean for piece in pieces])
        likeliest = np.argmax([piece.log_density(self._y) for piece in pieces] + shows, axis=0)
        return Sorting(self._join, score, labels, outlines), likeliest

    def _settled(self, labels: Array) -> Sorting:
        """Reassign the results repeatedly from ``labels``, and return the best sorting seen."""
        best = Sorting(self._join, -math.inf, labels, np.zeros(0))
        for _ in range(_SWEEPS):
            sorting, labels = self._step(np.unique(labels, return_inverse=True)[1])
            best = max(best, sorting, key=lambda each: each.score)
            if (labels == sorting.labels).all():
                break
        return best

    def _scores(self, labels: Array, fitted: Array) -> Array:
        """Return each result's standardised error on its piece in ``labels``.

        The pieces are fitted to the assignment ``fitted``, which may differ.
        """
        return np.choose(labels, [self._piece(mask).scores(self._y) for mask in _masks(fitted)])

    def _starts(self, labels: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield sets of results that might make a further piece."""
        x, y, d = self._x, self._y, self._x.shape[1]
        means = np.choose(labels, [self._piece(mask).mean for mask in _masks(labels)])
        worst = labels == labels[np.abs(y - means).argmax()]
        # A campaign finds a further mode where its earlier runs predict too high a response.
        for count in (d + 2, 2 * d + 4):
            early = self._piece(worst & (np.cumsum(worst) <= count))
            yield worst & (early.scores(y) < -SURPRISE)
        distances = cdist(x, x)
        clusters = distances < _CLUSTERED
        outliers = np.argsort(self._scores(labels, labels))[: _STARTS - 1]
        yield from clusters[[*outliers, y.argmin(), clusters.sum(1).argmax()]]
        for i in rng.choice(np.flatnonzero(worst), _STARTS):
            yield distances[i].argsort().argsort() < d + 2
        # A kink curves the results along its normal, so split them across such directions.
        offsets = x[worst] - x[worst].mean(0)
        curvature = (offsets.T * _beside_a_plane(offsets, y[worst])) @ offsets
        axes = np.linalg.eigh(curvature).eigenvectors[:, :2].T
        for normal in [*axes, *rng.normal(size=(_STARTS + 1 - len(axes), len(axes))) @ axes]:
            yield worst & (x @ normal > np.median(x[worst] @ normal))

    def _is_usable(self, sorting: Sorting) -> bool:
        """Return whether there are several pieces, each with enough results for a plane."""
        sizes = np.bincount(sorting.labels)
        return len(sizes) > 1 and sizes.min() > self._x.shape[1]

    def best(self, earlier: Sorting | None) -> Sorting | None:
        """Return the best usable sorting, if it scores more than a single piece does.

        Args:
            earlier: a sorting of the first results. It is tried too, because a new search can miss
                it by chance.
        """
        rng = np.random.default_rng(0)
        best = single = self._settled(np.zeros(len(self._y), int))
        tried: list[Sorting] = []
        if earlier and earlier.join is self._join:
            tried += filter(self._is_usable, [self._continued(earlier.labels)[0]])
        for new in range(1, self.most_pieces if math.isfinite(single.score) else 1):
            starts = (start for start in self._starts(best.labels, rng) if start.any())
            options = [self._settled(np.where(start, new, best.labels)) for start in starts]
            tried += filter(self._is_usable, options)
            if (richer := max(options, key=lambda option: option.score)).score <= best.score:
                break
            best = richer
        chosen = max([single, *tried], key=lambda option: option.score)
        return None if chosen is single else chosen

    def _continued(self, labels: Array) -> tuple[Sorting, bool]:
        """Extend ``labels`` to the later results. Return the sorting, and whether those fit it."""
        known = len(labels)
        padded = np.r_[labels, np.full(len(self._y) - known, -1)]
        _, likeliest = self._step(padded)
        fits = (np.abs(self._scores(likeliest, padded)[known:]) <= SURPRISE).all()
        return self._settled(np.r_[labels, likeliest[known:]]), bool(fits)

    def extended(self, labels: Array) -> Sorting | None:
        sorting, fits = self._continued(labels)
        return sorting if fits and self._is_usable(sorting) else None


def _beside_a_plane(x: Array, y: Array) -> Array:
    """Return the residuals of the plane that fits the results best."""
    terms = np.c_[x, np.ones(len(x))]
    return y - terms @ np.linalg.lstsq(terms, y)[0]


class _KinkSearch(_Search):
    def _log_shows(self, masks: Array, pieces: Sequence[_Piece]) -> Array:
        """Return the log probability that all the other pieces lie above each result.

        There is no penalty for a piece that lies less than one standard deviation below it.
        """
        above = log_ndtr([-piece.scores(self._y) for piece in pieces]) - log_ndtr(-1)
        above = np.minimum(above, 0.0)
        return np.array([np.delete(above, k, axis=0).sum(0) for k in range(len(pieces))])


class _JumpSearch(_Search):
    most_pieces = 2
    price = PRICE_OF_A_SEARCH

    def __init__(self, x: Array, y: Array, join: Join) -> None:
        super().__init__(x, y, join)
        self._precision = np.linalg.inv(smooth_covariance(x) + _LABEL_NOISE * np.eye(len(x)))

    def _log_shows(self, masks: Array, pieces: Sequence[_Piece]) -> Array:
        """Return the log probability of each side at each run, predicted from the other runs."""
        signs = 2.0 * masks - masks.any(0)
        means = signs - signs @ self._precision / self._precision.diagonal()
        return log_ndtr(means / math.sqrt(_LABEL_NOISE))

    def _starts(self, labels: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the usual starts, and the splits at which a constant jump explains the most."""
        yield from super()._starts(labels, rng)
        precision = np.linalg.inv(self._covariances[-1])
        pull, cuts = precision @ self._y, []
        for key in [*self._x.T, self._y, _beside_a_plane(self._x, self._y)]:
            order = np.argsort(key)
            sizes = precision[np.ix_(order, order)].cumsum(0).cumsum(1).diagonal()
            explained = (pull[order].cumsum() ** 2 / sizes)[:-1]
            cuts.append((explained.max(), key <= key[order[explained.argmax()]]))
        yield from (cut for _, cut in sorted(cuts, key=lambda pair: pair[0])[-_STARTS:])


def _search(x: Array, y: Array, join: Join) -> _Search:
    return (_JumpSearch if join is Join.JUMP else _KinkSearch)(x, y, join)


@np.errstate(all="ignore")
def sort_into_pieces(x: Array, y: Array, earlier: Sorting | None = None) -> Sorting | None:
    """Return the best sorting of results at standardised inputs, unless one piece fits better."""
    found = filter(None, (_search(x, y, join).best(earlier) for join in Join))
    return max(found, key=lambda sorting: sorting.score, default=None)


@np.errstate(all="ignore")
def extend_sorting(x: Array, y: Array, earlier: Sorting) -> Sorting | None:
    """Add the results that came after an ``earlier`` sorting. Return None if one fits no piece."""
    return _search(x, y, earlier.join).extended(earlier.labels)
