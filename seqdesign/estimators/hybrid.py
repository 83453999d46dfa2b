"""Hybrid cross-entropy (Li, Li and Xiu, 2011): the simulator decides only the close calls."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr

from seqdesign.errors import InputError, check_choice, check_count, check_number
from seqdesign.estimators.cross_entropy import CrossEntropy
from seqdesign.estimators.method import Task
from seqdesign.model.training import trained
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.weighted import WeightedSamples
from seqdesign.surrogates.chaos import Chaos, ChaosBasis

_SAFETY = 2.0  # the corrected band is this many times the largest error seen in it
_MAX_GP_RUNS = 400


class _Corrector(ABC):
    """Replaces a stand-in's losses by the simulator's near a level.

    Attributes:
        unresolved: the weight that may still be on the wrong side, after the latest correction.
    """

    unresolved = 0.0

    @abstractmethod
    def __call__(
        self, v: Array, weights: Array, level: Callable[[Array], float], final: bool = False
    ) -> Array: ...


class _FixedCorrector(_Corrector):
    """For a cheaper model or a chaos expansion, whose error is known only where it is checked."""

    def __init__(
        self, task: Task, cheap: Callable[[Array], Array], band: float | None, batch: int
    ) -> None:
        self._true, self._cheap, self._band, self._batch = task.loss(), cheap, band, batch

    def __call__(
        self, v: Array, weights: Array, level: Callable[[Array], float], final: bool = False
    ) -> Array:
        guess = self._cheap(v)
        y, known, reach = guess.copy(), np.zeros(len(v), bool), self._band or np.inf
        while True:
            distance = np.where(known, np.inf, np.abs(guess - level(y)))
            nearest = np.argsort(distance)[: self._batch if self._band is None else None]
            if not len(chosen := nearest[distance[nearest] < reach]):
                break
            y[chosen], known[chosen] = self._true(v[chosen]), True
            reach = self._band or _SAFETY * np.abs(y - guess).max()
        self.unresolved = float(weights @ (distance < np.abs(y - guess).max()))
        return y


class _LearningCorrector(_Corrector):
    """For the GP posterior, which learns from each correction and knows its own error."""

    def __init__(self, task: Task, batch: int) -> None:
        self._task, self._batch, self._model = task, batch, task.view.state
        self._response, self._runs = task.response(record=True), 0
        if not task.trained:
            self._model = trained(
                task.view, task.ledger, 2 * task.dimension + 4, task.rng("train"), None, 2.0
            )

    def _predict(self, v: Array) -> tuple[Array, Array]:
        view = self._task.view.on(self._model).joined()
        axes = np.eye(view.layout.e_size)
        steps = 2 * np.vstack([0 * axes[:1], axes, -axes])
        y = self._task.quantity._sign * view.output(v, steps[:, None])
        spread = np.linalg.norm(np.abs(y[1:] - y[0]).reshape(2, -1, len(v)).max(0), axis=0) / 2
        return np.nan_to_num(y[0]), np.nan_to_num(spread, nan=np.inf).clip(min=1e-300)

    def __call__(
        self, v: Array, weights: Array, level: Callable[[Array], float], final: bool = False
    ) -> Array:
        exact, passed, radii = np.full(len(v), np.nan), False, np.linalg.norm(v, axis=1)
        while True:
            guess, spread = self._predict(v)
            y = np.where(np.isnan(exact), guess, exact)
            with np.errstate(over="ignore"):
                eta = np.where(np.isnan(exact), np.abs(y - level(y)) / spread, np.inf)
            # A level needs only a rough elite, counted by heads; the estimate needs its weights.
            mass = weights if final else 1.0 * (radii < np.median(radii) + 3)
            wrong = mass * ndtr(-eta)
            self.unresolved = float(wrong.sum())
            settled = self.unresolved <= (0.01 if final else 0.03) * (mass @ (y >= level(y)))
            if (settled and passed) or self._runs >= _MAX_GP_RUNS or not np.isnan(exact).any():
                return y
            nearest = (
                np.argsort(eta)[: 8 * self._batch]
                if settled
                else np.argsort(-wrong)[: 8 * self._batch]
            )
            chosen = _spread_out(v, nearest, 1 if settled and not final else self._batch)
            exact[chosen] = self._task.quantity._sign * self._response(v[chosen])
            passed = bool((np.abs(exact - guess)[chosen] < 3 * spread[chosen]).all())
            self._model, self._runs = self._response.teach(self._model), self._runs + len(chosen)


def _spread_out(v: Array, candidates: Array, count: int) -> Array:
    """The first candidate, then each time the one furthest from those taken."""
    chosen = [candidates[0]]
    while len(chosen) < min(count, len(candidates)):
        gaps = np.linalg.norm(v[candidates, None] - v[chosen], axis=2).min(1)
        chosen.append(candidates[gaps.argmax()])
    return np.array(chosen)


def _expansion(task: Task, chaos: Chaos) -> Callable[[Array], Array]:
    """Fit ``chaos`` to the loss by regression, on points wide enough to reach the tails."""
    rng, d = task.rng("chaos"), task.dimension
    basis = ChaosBasis(chaos, as_tensor(2 * sobol_normal(2**14, d, rng)))
    v = 2 * sobol_normal(3 * basis.size, d, rng)
    coefficients = torch.linalg.lstsq(
        basis(as_tensor(v)), as_tensor(task.loss()(v))[:, None]
    ).solution
    return lambda v: as_array(basis(as_tensor(v)) @ coefficients)[:, 0]


@dataclass(frozen=True, kw_only=True)
class Hybrid(CrossEntropy):
    """Cross-entropy in which a stand-in sorts the samples, and the simulator checks the closest.

    With the same seed and a good stand-in it gives ``CrossEntropy``'s answer.

    Args:
        surrogate: ``"gp"``, which learns as it goes; ``"cheaper"``, the best of the node's
            cheaper models; or a ``Chaos``, fitted to three runs a term. By default the cheaper
            model if there is one and the GP has no results.
        band: the direct algorithm, which runs every sample this near a level, in the output's
            units. By default the iterative one, which widens the band until it is twice the
            largest error seen.
        batch: runs at a time in the iterative algorithm; by default a few for a GP, else 20.
    """

    samples: int = 100_000
    level_samples: int | None = 2000
    surrogate: str | Chaos | None = None
    band: float | None = None
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.surrogate is not None and not isinstance(self.surrogate, Chaos):
            check_choice("surrogate", self.surrogate, ("gp", "cheaper"))
        if self.band is not None:
            check_number("band", self.band, above=0)
        if self.batch is not None:
            check_count("batch", self.batch)
            if self.band is not None:
                raise InputError(
                    "batch is for the iterative algorithm, and band for the direct one."
                )

    def _corrector(self, task: Task) -> _Corrector:
        rungs = max((node.simulator.fidelity for node in task.view.surrogates), default=0)
        choice = self.surrogate or ("cheaper" if rungs and not task.trained else "gp")
        if not task.view.surrogates or (choice == "cheaper" and not rungs):
            raise InputError(
                f"Hybrid needs a surrogate node{' with cheaper=' * (choice == 'cheaper')}."
            )
        if choice == "gp" and self.band is None:
            return _LearningCorrector(task, self.batch or 2 + task.dimension // 3)
        if isinstance(choice, Chaos):
            cheap = _expansion(task, choice)
        else:
            cheap = (
                task.loss(rungs - 1)
                if choice == "cheaper"
                else task.surrogate_loss(task.view.state)
            )
        return _FixedCorrector(task, cheap, self.band, self.batch or 20)

    def _estimate(self, task: Task) -> Estimate:
        limit, correct, levels = (
            self._require_failure(task)._limit,
            self._corrector(task),
            list[Any](),
        )
        proposal = self._final(task, *self._climb(task, correct, task.proposal, "hybrid", levels))
        draws = task.draw(proposal, self.samples, task.rng("final"))
        y = correct(draws.points, np.exp(draws.log_weights), lambda _: limit, final=True)
        estimate = task.conclude(WeightedSamples.of(draws, y), levels=levels)
        if correct.unresolved > 0.05 * estimate.value:
            task.warnings.append(
                "The stand-in's error is larger than the band that the simulator checked, so some "
                "samples may be on the wrong side. Widen band, or use CrossEntropy."
            )
        unresolved = correct.unresolved
        return replace(
            estimate,
            epistemic_std=math.hypot(estimate.epistemic_std, unresolved),
            diagnostics={**estimate.diagnostics, "surrogate_std": unresolved},
            _doubt=unresolved,
        )
