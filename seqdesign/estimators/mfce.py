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

# A cheaper model with a lower rank correlation than this orders the samples too badly to help.
TRUSTED_CORRELATION = 0.8
# A pilot checks the proposal first. It has one in so many of the samples, and at least so many.
_PILOT_ONE_IN, _SMALLEST_PILOT = 5, 40
# The proposal is good if the event holds less than the first share of the pilot's samples, and if
# the effective size of those samples is more than the second share.
_TOO_DEEP, _TOO_SHALLOW = 0.9, 0.04
# The defensive samples lie outside these quantiles of the loss, so a regression leaves them out.
_CENTRAL = [0.15, 0.97]
# A regression line may steer a design search if the scatter about it is less than this share of the
# losses' standard deviation.
_CLOSE = 0.15


def rank_correlation(a: Array, b: Array) -> float:
    return float(spearmanr(a, b).statistic) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _regressed(y: Array, cheap: Array) -> Array | None:
    """Return the losses of the remaining samples, predicted from their ``cheap`` losses.

    ``y`` holds the true losses of the first samples. Return None unless a straight line links the
    two very closely.
    """
    low, high = np.quantile(y, _CENTRAL)
    central = (y >= low) & (y <= high)
    if np.ptp(cheap[: len(y)][central]) == 0:
        return None
    line = np.polynomial.Polynomial.fit(cheap[: len(y)][central], y[central], 1)
    close = np.std((y - line(cheap[: len(y)]))[central]) < _CLOSE * np.std(y[central])
    return line(cheap[len(y) :]) if close else None


@dataclass(frozen=True, kw_only=True)
class MFCE(CrossEntropy):
    """The cross-entropy method with its levels on cheaper models, to save simulator runs.

    The cheaper models are the GP posterior, if the model has results, and then those given as
    ``cheaper``. The first samples from the simulator check the proposal. If it is good, they are
    part of the estimate. If not, further levels are run on the simulator, from the beginning if the
    cheaper models were misleading.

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
            if climb.reached:  # A model that cannot reach the event gives no useful proposal.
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
    """Return whether the pilot has enough evenly weighted samples in the event, but not all.

    The test is lenient, so that it does not bias the estimate.
    """
    event = y >= task.measure.threshold(y, weights)
    return event.mean() < _TOO_DEEP and effective_size(weights * event) > _TOO_SHALLOW * len(y)
