"""Correctors, which replace approximate losses near a level by the simulator's own.

They follow Li, Li and Xiu (2011): the direct algorithm of section 4.1, and the iterative one of
section 4.2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from seqdesign.estimators.method import Task
from seqdesign.inference.state import State
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.climbing import Loss

Level = Callable[[Array], float]

_SAFETY = 2.0  # The band of corrected samples is this many times the largest error seen in it.
# The numbers below are for a surrogate that learns from its corrections.
_SECANT = 2  # The loss's spread is measured over this many standard deviations of the surrogate.
_SECANT_AT_A_JUMP = 3  # The same near a jump. A change that sets in further out is not seen at all.
# Samples this many standard deviations past the median radius are ignored in placing a level.
_OUTLYING = 3
# The weight that may stay misclassified, as a share of the event: at an intermediate level, and in
# the final estimate.
_WRONG_AT_A_LEVEL, _WRONG_AT_LAST = 0.03, 0.01
_SHORTLIST = 8  # A batch is spread out among this many times as many of the most doubtful samples.
_FORESEEN = 3  # A run within this many standard deviations of its prediction confirms it.


class Corrector(ABC):
    """A function that returns the samples' losses, with true values for those near a level.

    Attributes:
        unresolved: the weight of the samples that may still be on the wrong side of the level,
            after the latest correction.
    """

    unresolved = 0.0

    @abstractmethod
    def __call__(self, v: Array, weights: Array, level: Level, final: bool = False) -> Array: ...


class FixedCorrector(Corrector):
    """The corrector for an approximate model whose error is known only where it is checked."""

    def __init__(self, task: Task, cheap: Loss, band: float | None, batch: int) -> None:
        self._true, self._cheap = task.loss(), cheap
        self._band, self._batch = band, batch

    def __call__(self, v: Array, weights: Array, level: Level, final: bool = False) -> Array:
        guess = self._cheap(v)
        y = guess.copy()
        known = np.zeros(len(v), bool)
        band = self._band or np.inf
        while True:
            distance = np.where(known, np.inf, np.abs(guess - level(y)))
            nearest = np.argsort(distance)[: self._batch if self._band is None else None]
            if not len(chosen := nearest[distance[nearest] < band]):
                break
            y[chosen] = self._true(v[chosen])
            known[chosen] = True
            band = self._band or _SAFETY * np.abs(y - guess).max()
        self.unresolved = float(weights @ (distance < np.abs(y - guess).max()))
        return y


class LearningCorrector(Corrector):
    """The corrector for a surrogate that learns from each correction and estimates its own error.

    Args:
        state: holds the surrogate, with its first runs.
        batch: how many runs are made between two fits.
        max_runs: after this many runs, nothing more is corrected.
    """

    def __init__(self, task: Task, state: State, batch: int, max_runs: int) -> None:
        self._target, self._batch = task.target.joined().on(state), batch
        self._response = task.response(record=True)
        self._runs, self._max_runs = 0, max_runs

    @property
    def exhausted(self) -> bool:
        return self._runs >= self._max_runs

    def predict(self, v: Array) -> tuple[Array, Array, Array]:
        """Return the median loss, and its standard deviations upwards and downwards."""
        jumps = bool(self._target.view.boundaries)
        secant = _SECANT_AT_A_JUMP if jumps else _SECANT
        axes = np.eye(self._target.layout.e_size)
        y = self._target.loss(v, secant * np.vstack([0 * axes[:1], axes, -axes])[:, None])
        changes = (y[1:] - y[0]).reshape(2, -1, len(v))
        # Near a jump, the loss may be uncertain in one direction and not in the other.
        sides = [changes.clip(min=0), -changes.clip(max=0)] if jumps else [np.abs(changes)] * 2
        up, down = (np.linalg.norm(side.max(0), axis=0) / secant for side in sides)
        up, down = np.nan_to_num([up, down], nan=np.inf).clip(min=TINY)
        return np.nan_to_num(y[0]), up, down

    def _run(self, v: Array) -> Array:
        loss = self._target.loss_of(self._response(v))
        self._target = self._target.on(self._response.teach(self._target.state))
        self._runs += len(v)
        return loss

    def __call__(self, v: Array, weights: Array, level: Level, final: bool = False) -> Array:
        radii = np.linalg.norm(v, axis=1)
        # An intermediate level needs only a rough elite, so its samples count equally. The final
        # estimate needs their weights.
        mass = weights if final else 1.0 * (radii < np.median(radii) + _OUTLYING)
        allowed = _WRONG_AT_LAST if final else _WRONG_AT_A_LEVEL
        exact = np.full(len(v), np.nan)
        confirmed = False
        while True:
            guess, up, down = self.predict(v)
            untried = np.isnan(exact)
            y = np.where(untried, guess, exact)
            std = np.where(y < level(y), up, down)
            with np.errstate(over="ignore"):
                eta = np.where(untried, np.abs(y - level(y)) / std, np.inf)
            wrong = mass * ndtr(-eta)
            self.unresolved = float(wrong.sum())
            settled = self.unresolved <= allowed * (mass @ (y >= level(y)))
            if (settled and confirmed) or self.exhausted or not untried.any():
                return y
            shortlist = np.argsort(eta if settled else -wrong)[: _SHORTLIST * self._batch]
            chosen = _spread_out(v, shortlist, 1 if settled and not final else self._batch)
            exact[chosen] = self._run(v[chosen])
            confirmed = bool(
                (np.abs(exact - guess) <= _FORESEEN * np.maximum(up, down))[chosen].all()
            )


class FallbackCorrector(Corrector):
    """A learning corrector for as long as it can be trusted, and a fixed one from then on.

    Trust ends when the learning corrector runs out of runs, or when its surrogate overlooks a
    failure mode. One of the first runs shows such a mode if it lies above a level, although the
    surrogate puts it below. It does not count if it lies behind a sample that is above the level,
    as seen from the origin, since it then belongs to a region that is already known.

    Args:
        first_runs: the points that the surrogate was first fitted to, and their true losses.
    """

    def __init__(
        self, learning: LearningCorrector, fixed: FixedCorrector, first_runs: tuple[Array, Array]
    ) -> None:
        self._learning, self._fixed = learning, fixed
        self._points, self._losses = first_runs
        self._trusted = True

    def _overlooks_a_mode(self, level: float, above: Array) -> bool:
        """Return whether a first run shows a failure mode that the samples ``above`` do not."""
        guess, _, _ = self._learning.predict(self._points)
        overlooked = self._points[(guess < level) & (self._losses >= level)]
        behind = overlooked @ above.T >= np.square(above).sum(1)
        return not behind.any(1).all()

    def __call__(self, v: Array, weights: Array, level: Level, final: bool = False) -> Array:
        if self._trusted:
            y = self._learning(v, weights, level, final)
            self.unresolved = self._learning.unresolved
            overlooks = self._overlooks_a_mode(level(y), v[y >= level(y)])
            self._trusted = not (self._learning.exhausted or overlooks)
        if not self._trusted:
            y = self._fixed(v, weights, level, final)
            self.unresolved = self._fixed.unresolved
        return y


def _spread_out(v: Array, candidates: Array, count: int) -> Array:
    """Return the first candidate, and then repeatedly the one furthest from those chosen."""
    chosen = [candidates[0]]
    while len(chosen) < min(count, len(candidates)):
        gaps = np.linalg.norm(v[candidates, None] - v[chosen], axis=2).min(1)
        chosen.append(candidates[gaps.argmax()])
    return np.array(chosen)
