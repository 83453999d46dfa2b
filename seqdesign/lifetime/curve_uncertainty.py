"""The error that the surrogates leave in the curves of a life, and where it comes from.

A *cell* is one sampled life in one period.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from seqdesign.lifetime.lives import LifeSpace, Lives, least_of_interest
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.measures import UNBOUNDED

# A surrogate's error is tried at these levels, in standard deviations. The middle one is zero.
LEVELS, _WEIGHTS = hermegauss(5)
LEVEL_WEIGHTS, _MEDIAN = _WEIGHTS / _WEIGHTS.sum(), len(LEVELS) // 2
_SAMPLES = 2048
# The errors at distant points partly cancel, but a GP cannot see all that they have in common. So
# the stated error is at least this share of what it would be if they all had the same direction.
_LEAST_SHARE = 0.4
# The spread over joint sample paths is widened by this factor, since the hyperparameters are fitted
# too.
_CAUTION = 1.25
_PATHS, _PATH_CELLS, _FEWEST_PATH_LIVES = 32, 2**13, 64
_CELLS = 256  # The next run is chosen from this many cells.
# If a period either fails or does not, its probability is a difference of two cumulative ones. In a
# life of more periods than this, it is learned only as well as it would be in so many.
_RESOLVED_PERIODS = 25


class Cells(NamedTuple):
    """Equally weighted points, each in a single period, at which a surrogate's error matters.

    Attributes:
        u: the points.
        output: the name of the surrogate's output that is uncertain there.
        level: at each point, the error in standard deviations that contributes most to that
            uncertainty.
    """

    u: Array
    output: str
    level: Array


def spread_over_levels(values: Array) -> Array:
    """Return the root mean square change from the median, over the levels on the first axis."""
    return np.sqrt(np.tensordot(LEVEL_WEIGHTS, (values - values[_MEDIAN]) ** 2, 1))


class CurveUncertainty:
    """The surrogates' error in the curves, found by trying several errors on a small sample.

    Attributes:
        lives: the sampled lives, with the surrogates at their medians.
    """

    def __init__(self, space: LifeSpace, seed: int, tolerance: float) -> None:
        self.space, self._seed, self._tolerance = space, seed, tolerance
        self._view = space.view

    def about(self, space: LifeSpace) -> "CurveUncertainty":
        return CurveUncertainty(space, self._seed, self._tolerance)

    def rng(self, purpose: str) -> np.random.Generator:
        return stream(self._seed, "life", purpose)

    @cached_property
    def proposal(self) -> NormalMixture:
        return self.space.proposal(self.rng("proposal"))

    @cached_property
    def lives(self) -> Lives:
        return self.space.draw(self.proposal, _SAMPLES, self.rng("doubt"))

    @cached_property
    def curves(self) -> Array:
        return self.lives.curves()

    @cached_property
    def _indices(self) -> dict[str, Array]:
        """For each output, ``levels x n x periods`` of ``View.period_indices``."""
        layout, found = self._view.layout, {}
        for name, axis in zip(layout.epistemic, np.eye(layout.e_size), strict=True):
            indices = self._view.period_indices(self.lives.u, np.outer(LEVELS, axis)[:, None])
            found[name] = np.nan_to_num(indices, nan=-UNBOUNDED).clip(-UNBOUNDED, UNBOUNDED)
        return found

    def _with(self, indices: Array, lives: Lives | None = None) -> Lives:
        return replace(lives or self.lives, log_survivals=self._view.log_survivals_at(indices))

    @cached_property
    def at_levels(self) -> dict[str, Lives]:
        """For each output, the lives at each level of an error with one direction everywhere."""
        return {
            name: self._with(np.where(each[-1] < each[0], each, each[::-1]))
            for name, each in self._indices.items()
        }

    @cached_property
    def one_way(self) -> Array:
        """The curves' error, if each surrogate erred towards failure everywhere or nowhere."""
        each = [spread_over_levels(lives.curves()) for lives in self.at_levels.values()]
        return np.hypot.reduce([0 * self.curves, *each], axis=0)

    def _of_cells(self, name: str) -> Array:
        """Return ``levels x n x periods``: the weighted change in each cell's chance to fail."""
        lives = self._with(self._indices[name])
        chances = -np.expm1(lives.log_survivals)
        # A cell matters in proportion to the chance that its life lasts until then.
        standing = replace(self.at_levels[name], past=0).standing
        return (chances - chances[_MEDIAN]) * np.tensordot(LEVEL_WEIGHTS, standing, 1)

    def _along_paths(self, name: str) -> Array:
        """Return the curves' error over joint paths of one output, on its most uncertain lives."""
        lives, rng, indices = self.lives, self.rng("paths"), self._indices[name]
        scale = np.r_[np.full(lives.past, self.allowed[1, 0]), self.allowed[1]]
        stakes = lives.weights * (spread_over_levels(self._of_cells(name)) / scale).sum(1) + TINY
        count = max(_PATH_CELLS // indices.shape[-1], _FEWEST_PATH_LIVES)
        rows, repeats = np.unique(systematic_choice(stakes, count, rng), return_counts=True)
        weights = lives.weights[rows] * repeats * stakes.sum() / count / stakes[rows]

        cells = self._view.in_every_period(lives.u[rows]).reshape(-1, lives.u.shape[1])
        order = rng.permutation(len(cells))  # The paths are exact at the first points.
        scores = np.empty((_PATHS, len(cells)))
        scores[:, order] = self._view.living(None).path_scores(name, cells[order], _PATHS, rng)
        place = np.interp(scores, LEVELS, np.arange(len(LEVELS))).reshape(_PATHS, len(rows), -1)
        below = np.minimum(place.astype(int), len(LEVELS) - 2)
        low, high = (np.take_along_axis(indices[:, rows], below + k, 0) for k in (0, 1))
        on_paths = self._with(low + (place - below) * (high - low))

        changes = weights @ (on_paths.failing - lives.failing[rows])
        standing = lives.weights @ lives.standing + TINY
        errors = np.stack([np.cumsum(changes, -1) / standing[0], changes / standing], 1)
        return np.sqrt((errors**2).mean(0))

    def _drift(self) -> Array:
        """Return how far the latest results moved the curves.

        A GP with few runs can be confident and wrong, so this is a floor on the error.
        """
        before = self._view.on(self._view.state.before_last())
        return np.abs(self._with(before.period_indices(self.lives.u)).curves() - self.curves)

    @property
    def rough_errors(self) -> Array:
        """A lower bound on the :attr:`errors` that is quick to compute."""
        return _LEAST_SHARE * self.one_way

    @cached_property
    def errors(self) -> Array:
        """The ``2 x periods`` standard deviations that the surrogates leave in the curves."""
        if not self._indices:
            return 0 * self.curves
        by_paths = _CAUTION * np.hypot.reduce(list(map(self._along_paths, self._indices)), axis=0)
        return np.max([self.rough_errors, by_paths, self._drift()], axis=0)

    @cached_property
    def allowed(self) -> Array:
        """The errors at which the curves have converged."""
        allowed = self._tolerance * least_of_interest(self.curves)
        if not self._view.periods.fresh:
            allowed[1] *= max(len(self.space.times) / _RESOLVED_PERIODS, 1)
        return allowed

    def cells(self, worth: Array) -> Iterator[tuple[float, Cells]]:
        """Yield, for each output, its total weighted uncertainty and a sample of its cells.

        Args:
            worth: how much a change in the chance of failure matters, for each period that is left
                or for each cell.
        """
        lives = self.lives
        worth = np.broadcast_to(worth, lives.failing.shape)
        # An error in the past takes lives out of the first period that is left, or adds them.
        worth = np.c_[np.repeat(worth[:, :1], lives.past, 1), worth]
        for name in self._indices:
            changes = self._of_cells(name)
            stakes = lives.weights[:, None] * worth * spread_over_levels(changes)
            if total := float(stakes.sum()):
                drawn = systematic_choice(stakes.ravel(), _CELLS, self.rng("cells"))
                rows, periods = np.unravel_index(drawn, stakes.shape)
                level = LEVELS[(LEVEL_WEIGHTS * changes[:, rows, periods].T ** 2).argmax(1)]
                e = np.outer(level, np.equal(self._view.layout.epistemic, name))
                yield total, Cells(self._view.critical(lives.u[rows], e, periods), name, level)
