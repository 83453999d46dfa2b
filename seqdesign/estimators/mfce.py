"""Multifidelity cross-entropy (Peherstorfer, Kramer and Willcox, 2018)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from seqdesign.errors import InputError, check_count
from seqdesign.estimators.cross_entropy import CrossEntropy
from seqdesign.estimators.method import Task
from seqdesign.experiment import MAX_RESULTS
from seqdesign.model.training import trained
from seqdesign.probability.tensors import Array
from seqdesign.sampling.climbing import Loss, everywhere
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.weighted import WeightedSamples, effective_size

TRUSTED_CORRELATION = 0.8


def rank_correlation(a: Array, b: Array) -> float:
    return float(spearmanr(a, b).statistic) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _regressed(y: Array, cheap: Array) -> Array | None:
    """The losses that follow ``y``, from the cheap ones, if a line links the two very closely."""
    low, high = np.quantile(y, [0.15, 0.97])  # the defensive samples lie far from the tail
    central = (y >= low) & (y <= high)
    if np.ptp(cheap[: len(y)][central]) == 0:
        return None
    line = np.polynomial.Polynomial.fit(cheap[: len(y)][central], y[central], 1)
    close = np.std((y - line(cheap[: len(y)]))[central]) < 0.15 * np.std(y[central])
    return line(cheap[len(y) :]) if close else None


@dataclass(frozen=True, kw_only=True)
class MFCE(CrossEntropy):
    """Cross-entropy that climbs on cheaper models, so that the simulator has little left to do.

    The rungs are the GP posterior, if the model has results, and then the ``cheaper`` models.
    The first samples from the simulator check the density. If it is good they are part of the
    estimate; if not, the simulator climbs on, or starts afresh if the rungs have misled it.

    Args:
        train: first fit the GPs to this many runs of the simulator, which count as calls. In
            ``minimize`` that rebuilds the cheap model for each design.
    """

    train: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("train", self.train, 0, MAX_RESULTS)

    def _rungs(self, task: Task) -> dict[str, Loss]:
        rungs, surrogates = {}, task.view.surrogates
        if self.train and surrogates:
            model = trained(task.view, task.ledger, self.train, task.rng("train"), None, spread=2.0)
            rungs["GP"] = task.surrogate_loss(model)
        elif task.trained:
            rungs["GP"] = task.surrogate_loss(task.view.state)
        for fidelity in range(max((node.simulator.fidelity for node in surrogates), default=0)):
            rungs[f"cheaper[{fidelity}]"] = task.loss(fidelity)
        if not rungs:
            raise InputError(
                "MFCE needs a cheaper model. Give the surrogate cheaper=, or results (from a "
                "campaign, or with train=), or use CrossEntropy."
            )
        return rungs

    def _estimate(self, task: Task) -> Estimate:
        loss, rungs, levels = task.loss(), self._rungs(task), list[Any]()
        proposal, best = task.proposal, None
        for name, rung in rungs.items():
            climbed, reached = self._climb(task, everywhere(rung), proposal, name, levels)
            if reached:  # a rung that cannot reach the event teaches nothing
                proposal, best = climbed, rung
        diagnostics: dict[str, Any] = {"levels": levels}
        if proposal is not None and best is not None:
            source = self._climber(task).defended(proposal)
            draws = task.draw(source, self.samples, task.rng("first"))
            v, log_weights = draws.points, draws.log_weights
            pilot = min(self.samples, max(self.samples // 5, 40))
            y, cheap = loss(v[:pilot]), best(v if task.searching else v[:pilot])
            diagnostics["correlation"] = correlation = rank_correlation(y, cheap[:pilot])
            if correlation < TRUSTED_CORRELATION:
                task.warnings.append(
                    f"The cheaper model ranks the samples unlike the simulator (correlation "
                    f"{correlation:.2f}), so it was set aside and saved no calls."
                )
                proposal = None
            elif self._on_target(task, y, np.exp(log_weights[:pilot]) * self.samples / pilot):
                task.proposal = proposal
                rest = _regressed(y, cheap) if task.searching else None
                y = np.concatenate([y, loss(v[pilot:]) if rest is None else rest])
                return task.conclude(WeightedSamples.of(draws, y), **diagnostics)
        final = self._final(
            task, *self._climb(task, everywhere(loss), proposal, "simulator", levels)
        )
        return task.importance_sample(loss, final, self.samples, **diagnostics)

    def _on_target(self, task: Task, y: Array, weights: Array) -> bool:
        """Whether the event's samples are many and even. A low bar keeps this from biasing."""
        event = y >= task.quantity._threshold(y, weights)
        return event.mean() < 0.9 and effective_size(weights * event) > 0.04 * len(y)
