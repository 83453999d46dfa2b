"""Multifidelity importance sampling from a GP's confidence-interval risk region."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from seqdesign.errors import InputError, check_count, check_number
from seqdesign.estimators.method import Method, Task
from seqdesign.estimators.mfce import TRUSTED_CORRELATION, rank_correlation
from seqdesign.model.data import MAX_RESULTS
from seqdesign.model.model import Model
from seqdesign.model.training import ladder_index, trained
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.margins import margins
from seqdesign.sampling.quantities import Tail
from seqdesign.sampling.survey import Survey, take_survey
from seqdesign.sampling.weighted import WeightedSamples

_OUTSIDE = 0.2  # the share of the runs that check the rest of the space


@dataclass(frozen=True, kw_only=True)
class MFIS(Method):
    """Runs the simulator mostly where the GP's confidence interval reaches the event or the tail.

    A fifth of the runs go outside that region, so a wrong GP costs precision and adds no bias.
    On ``campaign.model`` this checks a finished campaign against the true simulator.

    Args:
        samples: runs of the simulator for the estimate.
        train: first fit the GPs to this many runs, which count as calls.
        fidelity: the index of the cheaper model for those runs; by default the simulator.
        confidence: of the interval that defines the region.
        candidates: points, judged by the GP alone, from which the runs are drawn.
    """

    samples: int = 200
    train: int = 0
    fidelity: int | None = None
    confidence: float = 0.95
    candidates: int = 2**17

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("train", self.train, 0, MAX_RESULTS)
        check_count("candidates", self.candidates, 10 * self.samples, 2**22)
        check_number("confidence", self.confidence, above=0, below=1)
        if self.fidelity is not None and not self.train:
            raise InputError("fidelity says which model to train on, so it needs train=.")

    def _trained(self, task: Task) -> Model:
        """Half of the runs fill the space. The rest go, in two rounds, where the GP is unsure."""
        view, rng = task.view, task.rng("train")
        trends = [node.runs_for_trend for node in view.surrogates]
        first = min(self.train, max(self.train // 2, 2 * task.dimension + 4, *trends))
        model = trained(view, task.ledger, first, rng, self.fidelity)
        response = task.response(ladder_index(view, self.fidelity), record=True)
        for size in filter(None, map(len, np.array_split(range(self.train - first), 2))):
            survey = take_survey(view.joined(model), task.quantity, max(8192, 20 * size), rng)
            chance = survey.doubts / (survey.doubts.sum() or 1.0) + 1e-9
            response(
                survey.u[rng.choice(len(chance), size, replace=False, p=chance / chance.sum())]
            )
            model = response.teach(model)
        return model

    def _risk_region(self, survey: Survey, guess: Array) -> Array:
        """The points whose confidence interval reaches the event, or the lowest possible tail."""
        quantity, z = survey.quantity, float(ndtri(0.5 + self.confidence / 2))
        if not isinstance(quantity, Tail):
            return survey.margins.eta < z
        lowest = float(quantity._threshold(guess - z * survey.margins.sigma, survey.weights))
        return margins(survey.view, quantity._sign, lowest, survey.u)[1].eta < z

    def _estimate(self, task: Task) -> Estimate:
        loss, quantity, rng, model = task.loss(), task.quantity, task.rng("mfis"), task.view.model
        if not task.view.surrogates or not (task.trained or self.train):
            raise InputError(
                "MFIS needs a surrogate with results: use campaign.model, train(), or train=."
            )
        if self.train:
            model = self._trained(task)
        survey = take_survey(task.view.joined(model), quantity, 4096, rng).redrawn(
            self.candidates, rng
        )
        weights, guess = survey.weights + 1e-300, np.nan_to_num(survey.loss, nan=survey.threshold)
        region, order = self._risk_region(survey, guess), np.argsort(-guess)
        worse = np.empty_like(weights)  # the probability of a worse guess than each point's
        worse[order] = np.cumsum(weights[order]) + weights @ region
        # Inside, half by probability and half by the chance of being in the event. Outside: just
        # beyond the region, and where the inputs usually are, and over candidates that reach far.
        inside = _shares(
            1 - _OUTSIDE, weights * region, weights * np.sqrt(ndtr(-survey.margins.eta)) * region
        )
        chance = inside + _shares(
            _OUTSIDE, weights / worse**2 * ~region, weights / worse * ~region, ~region
        )
        chance /= chance.sum()
        chosen = order[systematic_choice(chance[order], self.samples, rng)]
        y, trials = loss(survey.u[chosen]), max(self.samples * (chance / weights).min(), 1.0)
        samples = WeightedSamples(
            survey.u[chosen], y, np.log(weights / chance / self.samples)[chosen], trials
        )

        threshold, outside = float(quantity._threshold(y, samples.weights)), ~region[chosen]
        event, near = samples.weights * (y >= threshold), outside & (worse[chosen] < 0.7)
        expected = weights @ (
            ~region * _chance_beyond(threshold, guess, guess[chosen][near], y[near])
        )
        missed = min(float(max(event @ outside, expected) / (event.sum() or 1.0)), 1.0)
        correlation = rank_correlation(y, guess[chosen])
        if missed > 0.1 or correlation < TRUSTED_CORRELATION:
            task.warnings.append(
                f"The surrogate is a poor guide: its correlation with the simulator is "
                f"{correlation:.2f}, and about {missed:.0%} of the event lies outside its risk "
                "region. The interval may be too narrow. Train on more or better runs, or use "
                "CrossEntropy."
            )
        return task.conclude(
            samples, correlation=correlation, missed=missed, risk_region=float(weights @ region)
        )


def _shares(total: float, *parts: Array) -> Array:
    """The sum of the parts, each scaled to an equal share of ``total``."""
    return np.sum([total / len(parts) * part / (part.sum() or 1.0) for part in parts], axis=0)


def _chance_beyond(threshold: float, guess: Array, guessed: Array, found: Array) -> Array:
    """How likely each guess is to be beyond ``threshold`` in truth, by a line through some runs."""
    if len(found) < 5 or not np.ptp(guessed):
        return np.zeros_like(guess)
    line = np.polynomial.Polynomial.fit(guessed, found, 1)
    scatter = np.std(found - line(guessed), ddof=2) + 1e-9 * np.ptp(found) + 1e-100
    return ndtr((line(guess) - threshold) / scatter)
