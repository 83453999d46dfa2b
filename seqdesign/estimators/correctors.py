"""Replacing a stand-in's losses by the simulator's, near a level.

Li, Li and Xiu (2011): the direct algorithm of section 4.1, and the iterative one of section 4.2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from seqdesign.estimators.method import Task
from seqdesign.evaluation.training import WIDE_SPREAD, starting_runs, trained
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.climbing import Loss

Level = Callable[[Array], float]

_SAFETY = 2.0  # the corrected band is this many times the largest error seen in it
# For a GP:
_MAX_RUNS = 400  # beyond which refitting it costs more than it saves
_SECANT = 2  # standard deviations over which the loss's spread is taken
_SECANT_AT_A_JUMP = 3  # a change that sets in further out is not seen at all
_OUTLYING = 3  # standard deviations past the usual radius: such samples do not move a level
_WRONG_AT_A_LEVEL, _WRONG_AT_LAST = 0.03, 0.01  # of the event: what may be on the wrong side
_SHORTLIST = 8  # times a batch: the closest calls, among which it is spread out
_FORESEEN = 3  # standard deviations within which a run bears the GP out


class Corrector(ABC):
    """Attributes:
    unresolved: the weight that may still be on the wrong side, after the latest correction.
    """

    unresolved = 0.0

    @abstractmethod
    def __call__(self, v: Array, weights: Array, level: Level, final: bool = False) -> Array: ...


class FixedCorrector(Corrector):
    """For a stand-in whose error is known only where it is checked."""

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
    """For the GP posterior, which learns from each correction and knows its own error."""

    def __init__(self, task: Task, batch: int) -> None:
        self._target, self._batch = task.target.joined(), batch
        self._response = task.response(record=True)
        self._runs = 0
        if not task.trained:
            count = starting_runs(task.dimension)
            state = trained(task.view, task.ledger, count, task.rng("train"), None, WIDE_SPREAD)
            self._target = self._target.on(state)

    def _predict(self, v: Array) -> tuple[Array, Array, Array]:
        """The median loss, and its standard deviation upwards and downwards."""
        jumps = bool(self._target.view.boundaries)
        secant = _SECANT_AT_A_JUMP if jumps else _SECANT
        axes = np.eye(self._target.layout.e_size)
        y = self._target.loss(v, secant * np.vstack([0 * axes[:1], axes, -axes])[:, None])
        changes = (y[1:] - y[0]).reshape(2, -1, len(v))
        # Beside a jump the loss may be free to go one way, and not the other.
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
        # A level needs only a rough elite, counted by heads; the estimate needs its weights.
        mass = weights if final else 1.0 * (radii < np.median(radii) + _OUTLYING)
        allowed = _WRONG_AT_LAST if final else _WRONG_AT_A_LEVEL
        exact = np.full(len(v), np.nan)
        borne_out = False
        while True:
            guess, up, down = self._predict(v)
            untried = np.isnan(exact)
            y = np.where(untried, guess, exact)
            std = np.where(y < level(y), up, down)
            with np.errstate(over="ignore"):
                eta = np.where(untried, np.abs(y - level(y)) / std, np.inf)
            wrong = mass * ndtr(-eta)
            self.unresolved = float(wrong.sum())
            settled = self.unresolved <= allowed * (mass @ (y >= level(y)))
            if (settled and borne_out) or self._runs >= _MAX_RUNS or not untried.any():
                return y
            shortlist = np.argsort(eta if settled else -wrong)[: _SHORTLIST * self._batch]
            chosen = _spread_out(v, shortlist, 1 if settled and not final else self._batch)
            exact[chosen] = self._run(v[chosen])
            borne_out = bool(
                (np.abs(exact - guess) <= _FORESEEN * np.maximum(up, down))[chosen].all()
            )


def _spread_out(v: Array, candidates: Array, count: int) -> Array:
    """The first candidate, then each time the one furthest from those taken."""
    chosen = [candidates[0]]
    while len(chosen) < min(count, len(candidates)):
        gaps = np.linalg.norm(v[candidates, None] - v[chosen], axis=2).min(1)
        chosen.append(candidates[gaps.argmax()])
    return np.array(chosen)
