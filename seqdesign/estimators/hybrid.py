"""Hybrid cross-entropy (Li, Li and Xiu, 2011, section 4): the simulator decides the close calls."""

import math
from dataclasses import dataclass, replace

import numpy as np

from seqdesign.errors import InputError, check_choice, check_count, check_number
from seqdesign.estimators.correctors import (
    Corrector,
    FallbackCorrector,
    FixedCorrector,
    LearningCorrector,
)
from seqdesign.estimators.cross_entropy import CrossEntropy
from seqdesign.estimators.method import Task
from seqdesign.evaluation.training import WIDE_SPREAD, starting_runs, trained
from seqdesign.experiment import MAX_RESULTS
from seqdesign.inference.state import State
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array
from seqdesign.sampling.estimate import Estimate, with_errors
from seqdesign.sampling.weighted import WeightedSamples
from seqdesign.surrogates.chaos import Chaos, checked_size
from seqdesign.surrogates.expansion import ExpansionLearner
from seqdesign.surrogates.robust_expansion import RobustExpansionLearner

_BATCH = 20  # runs at a time for a cheaper model or an expansion
# A GP learns more from each run, so it takes two at a time, and one more for every three inputs.
_GP_BATCH, _INPUTS_A_RUN = 2, 3
_MAX_GP_RUNS = 400  # Beyond this many runs, refitting the GP costs more than it saves.
# An expansion that has not settled after this many corrections cannot follow the simulator.
_MAX_EXPANSION_RUNS = 1000
_UNRESOLVED = 0.05  # Warn if more than this share of the estimate may be on the wrong side.
_RUNS_A_TERM = 3  # With fewer runs for each term, an expansion follows the points at the edge.


def _with_runs(task: Task) -> State:
    """Return the task's state, after some first runs if its surrogates have none."""
    if task.trained:
        return task.target.state
    count = starting_runs(task.dimension)
    return trained(task.view, task.ledger, count, task.rng("train"), None, WIDE_SPREAD)


def _expanded(task: Task, chaos: Chaos) -> tuple[State, tuple[Array, Array]]:
    """Fit ``chaos`` in place of every surrogate, to new runs that reach the tails.

    Returns:
        The state with those expansions, and the points and the losses of the runs.
    """
    terms = max(checked_size(chaos, node.dimension) for node in task.view.surrogates)
    count = min(_RUNS_A_TERM * terms, MAX_RESULTS)
    points = WIDE_SPREAD * sobol_normal(count, task.dimension, task.rng("chaos"))
    response = task.response(record=True)
    losses = task.target.loss_of(response(points))
    state = task.target.state
    fresh = state.with_evidence(replace(state.evidence, runs={}, attempts={}))
    return response.teach(fresh.with_learner(ExpansionLearner(chaos))), (points, losses)


@dataclass(frozen=True, kw_only=True)
class Hybrid(CrossEntropy):
    """Cross-entropy in which a surrogate sorts the samples, and the simulator checks the closest.

    With the same seed and a good surrogate, it gives nearly the answer of ``CrossEntropy``.

    Args:
        samples, level_samples, family, elite, max_levels: as for ``CrossEntropy``.
        surrogate: ``"gp"``; ``"cheaper"``, which is the best of the node's cheaper models; or a
            ``Chaos``, which starts from three runs for each of its terms. A GP and a ``Chaos``
            learn from every check. If a ``Chaos`` cannot follow the simulator, most of the
            samples are run. The default is the cheaper model, if there is one and the GP has no
            results, and otherwise the GP.
        band: run every sample that is this near a level, in the output's units, and no others.
            This is the paper's direct algorithm, in which the surrogate does not learn. By
            default the surrogate's errors decide which samples are run.
        batch: how many runs are made at a time, if there is no ``band``. The default is a few for
            a GP, and otherwise 20.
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

    def _corrector(self, task: Task) -> Corrector:
        choice = self.surrogate or ("cheaper" if task.cheaper_models and not task.trained else "gp")
        if not task.view.surrogates or (choice == "cheaper" and not task.cheaper_models):
            raise InputError(
                f"Hybrid needs a surrogate node{' with cheaper=' * (choice == 'cheaper')}."
            )
        batch = self.batch or _BATCH
        if isinstance(choice, Chaos):
            state, first_runs = _expanded(task, choice)
            fixed = FixedCorrector(task, task.surrogate_loss(state), self.band, batch)
            if self.band is not None:
                return fixed
            robust = state.with_learner(RobustExpansionLearner(choice))
            learning = LearningCorrector(task, robust, batch, _MAX_EXPANSION_RUNS)
            return FallbackCorrector(learning, fixed, first_runs)
        if choice == "cheaper":
            return FixedCorrector(task, task.loss(task.cheaper_models - 1), self.band, batch)
        if self.band is not None:
            return FixedCorrector(task, task.surrogate_loss(task.target.state), self.band, batch)
        batch = self.batch or _GP_BATCH + task.dimension // _INPUTS_A_RUN
        return LearningCorrector(task, _with_runs(task), batch, _MAX_GP_RUNS)

    def __call__(self, task: Task) -> Estimate:
        limit = self._failure_limit(task)
        task.refuse_scatter(self)
        correct = self._corrector(task)
        levels = self._levels(task)
        proposal = levels.finish(correct, task.proposal, "hybrid")
        draws = task.draw(proposal, self.samples, task.rng("final"))
        y = correct(draws.points, np.exp(draws.log_weights), lambda _: limit, final=True)
        estimate = task.conclude(WeightedSamples.of(draws, y), levels=levels.record)
        if correct.unresolved > _UNRESOLVED * estimate.value:
            task.warnings.append(
                "The surrogate's error is larger than the band that the simulator checked, so some "
                "samples may be on the wrong side. Widen band, or use CrossEntropy."
            )
        unresolved = correct.unresolved
        return replace(
            with_errors(estimate, std_floor=unresolved),
            epistemic_std=math.hypot(estimate.epistemic_std, unresolved),
            diagnostics={**estimate.diagnostics, "surrogate_std": unresolved},
        )
