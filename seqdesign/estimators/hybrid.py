"""Hybrid cross-entropy (Li, Li and Xiu, 2011, section 4): the simulator decides the close calls."""

import math
from dataclasses import dataclass, replace

import numpy as np

from seqdesign.errors import InputError, check_choice, check_count, check_number
from seqdesign.estimators.correctors import Corrector, FixedCorrector, LearningCorrector
from seqdesign.estimators.cross_entropy import CrossEntropy
from seqdesign.estimators.method import Task
from seqdesign.evaluation.training import WIDE_SPREAD, trained
from seqdesign.experiment import MAX_RESULTS
from seqdesign.inference.state import State
from seqdesign.sampling.estimate import Estimate, with_errors
from seqdesign.sampling.weighted import WeightedSamples
from seqdesign.surrogates.chaos import Chaos, checked_size
from seqdesign.surrogates.expansion import ExpansionLearner

_BATCH = 20  # runs at a time for a fixed stand-in: the band grows in steps of this
# Likewise for a GP, and one more for so many inputs: it is refitted after each batch.
_GP_BATCH, _INPUTS_A_RUN = 2, 3
_UNRESOLVED = 0.05  # of the estimate: more than this on the wrong side needs a warning
_RUNS_A_TERM = 3  # of an expansion: with fewer, least squares follows the points at the edge


def _expanded(task: Task, chaos: Chaos) -> State:
    """With ``chaos`` for every surrogate, fitted to fresh runs wide enough to reach the tails."""
    state = task.target.state
    fresh = state.with_evidence(replace(state.evidence, runs={}, attempts={}))
    view = task.view.on(fresh.with_learner(ExpansionLearner(chaos)))
    terms = max(checked_size(chaos, node.dimension) for node in view.surrogates)
    count = min(_RUNS_A_TERM * terms, MAX_RESULTS)
    return trained(view, task.ledger, count, task.rng("chaos"), None, WIDE_SPREAD)


@dataclass(frozen=True, kw_only=True)
class Hybrid(CrossEntropy):
    """Cross-entropy in which a stand-in sorts the samples, and the simulator checks the closest.

    With the same seed and a good stand-in it gives ``CrossEntropy``'s answer.

    Args:
        samples, level_samples, family, elite, max_levels: as for ``CrossEntropy``.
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

    def _corrector(self, task: Task) -> Corrector:
        choice = self.surrogate or ("cheaper" if task.cheaper_models and not task.trained else "gp")
        if not task.view.surrogates or (choice == "cheaper" and not task.cheaper_models):
            raise InputError(
                f"Hybrid needs a surrogate node{' with cheaper=' * (choice == 'cheaper')}."
            )
        if choice == "gp" and self.band is None:
            batch = self.batch or _GP_BATCH + task.dimension // _INPUTS_A_RUN
            return LearningCorrector(task, batch)
        if isinstance(choice, Chaos):
            cheap = task.surrogate_loss(_expanded(task, choice))
        elif choice == "cheaper":
            cheap = task.loss(task.cheaper_models - 1)
        else:
            cheap = task.surrogate_loss(task.target.state)
        return FixedCorrector(task, cheap, self.band, self.batch or _BATCH)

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
                "The stand-in's error is larger than the band that the simulator checked, so some "
                "samples may be on the wrong side. Widen band, or use CrossEntropy."
            )
        unresolved = correct.unresolved
        return replace(
            with_errors(estimate, std_floor=unresolved),
            epistemic_std=math.hypot(estimate.epistemic_std, unresolved),
            diagnostics={**estimate.diagnostics, "surrogate_std": unresolved},
        )
