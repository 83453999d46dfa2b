"""Multifidelity cross-entropy (Peherstorfer, Kramer and Willcox, 2018, section 3, algorithm 1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from seqdesign.errors import InputError, check_count
from seqdesign.estimators.cross_entropy import CrossEntropy
from seqdesign.estimators.method import Task
from seqdesign.evaluation.training import WIDE_SPREAD, trained
from seqdesign.experiment import MAX_RESULTS
from seqdesign.probability.tensors import Array
from seqdesign.sampling.climbing import Loss, everywhere
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.weighted import WeightedSamples, effective_size

TRUSTED_CORRELATION = 0.8  # of ranks: a cheap model with less sorts the samples too badly to help
_PILOT_ONE_IN, _SMALLEST_PILOT = 5, 40  # of the samples, which check the density first
# It is good if the event holds less than this share of the pilot, and more than that in effect.
_TOO_DEEP, _TOO_SHALLOW = 0.9, 0.04
_CENTRAL = [0.15, 0.97]  # quantiles of the loss, outside which lie the defensive samples
_CLOSE = 0.15  # of the losses' std: with less scatter about a line, the line can steer a search


def rank_correlation(a: Array, b: Array) -> float:
    return float(spearmanr(a, b).statistic) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _regressed(y: Array, cheap: Array) -> Array | None:
    """The losses that follow ``y``, from the cheap ones, if a line links the two very closely."""
    low, high = np.quantile(y, _CENTRAL)
    central = (y >= low) & (y <= high)
    if np.ptp(cheap[: len(y)][central]) == 0:
        return None
    line = np.polynomial.Polynomial.fit(cheap[: len(y)][central], y[central], 1)
    close = np.std((y - line(cheap[: len(y)]))[central]) < _CLOSE * np.std(y[central])
    return line(cheap[len(y) :]) if close else None


@dataclass(frozen=True, kw_only=True)
class MFCE(CrossEntropy):
    """Cross-entropy that climbs on cheaper models, so that the simulator has little left to do.

    Those are the GP posterior, if the model has results, and then the ``cheaper`` models.
    The first samples from the simulator check the density. If it is good they are part of the
    estimate; if not, the simulator climbs on, or starts afresh if they have misled it.

    Args:
        samples, level_samples, family, elite, max_levels: as for ``CrossEntropy``.
        train: first fit the GPs to this many runs of the simulator, which count as calls. In
            ``minimize`` that rebuilds the cheap model for each design.
    """

    train: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("train", self.train, 0, MAX_RESULTS)

    def _cheap_losses(self, task: Task) -> dict[str, Loss]:
        losses = {}
        if self.train and task.view.surrogates:
            rng = task.rng("train")
            state = trained(task.view, task.ledger, self.train, rng, None, WIDE_SPREAD)
            losses["GP"] = task.surrogate_loss(state)
        elif task.trained:
            losses["GP"] = task.surrogate_loss(task.target.state)
        for index in range(task.cheaper_models):
            losses[f"cheaper[{index}]"] = task.loss(index)
        if not losses:
            raise InputError(
                "MFCE needs a cheaper model. Give the surrogate cheaper=, or results (from a "
                "campaign, or with train=), or use CrossEntropy."
            )
        return losses

    def __call__(self, task: Task) -> Estimate:
        loss = task.loss()
        levels = self._levels(task)
        proposal, best = task.proposal, None
        for name, cheap_loss in self._cheap_losses(task).items():
            climb = levels.climb(everywhere(cheap_loss), proposal, name)
            if climb.reached:  # a model that cannot reach the event teaches nothing
                proposal, best = climb.proposal, cheap_loss
        diagnostics: dict[str, Any] = {"levels": levels.record}
        if proposal is not None and best is not None:
            draws = task.draw(levels.climber.defended(proposal), self.samples, task.rng("first"))
            v = draws.points
            pilot = min(self.samples, max(self.samples // _PILOT_ONE_IN, _SMALLEST_PILOT))
            pilot_weights = np.exp(draws.log_weights[:pilot]) * self.samples / pilot
            y = loss(v[:pilot])
            cheap = best(v if task.searching else v[:pilot])
            diagnostics["correlation"] = correlation = rank_correlation(y, cheap[:pilot])
            if correlation < TRUSTED_CORRELATION:
                task.warnings.append(
                    f"The cheaper model ranks the samples unlike the simulator (correlation "
                    f"{correlation:.2f}), so it was set aside and saved no calls."
                )
                proposal = None
            elif _on_target(task, y, pilot_weights):
                task.proposal = proposal
                rest = _regressed(y, cheap) if task.searching else None
                y = np.concatenate([y, loss(v[pilot:]) if rest is None else rest])
                return task.conclude(WeightedSamples.of(draws, y), **diagnostics)
        final = levels.finish(everywhere(loss), proposal, "simulator")
        return task.importance_sample(loss, final, self.samples, **diagnostics)


def _on_target(task: Task, y: Array, weights: Array) -> bool:
    """Whether the event's samples are many and even. A low bar keeps this from biasing."""
    event = y >= task.measure.threshold(y, weights)
    return event.mean() < _TOO_DEEP and effective_size(weights * event) > _TOO_SHALLOW * len(y)
