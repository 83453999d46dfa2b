"""Multifidelity importance sampling from a GP's confidence-interval risk region."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from seqdesign.errors import InputError, check_count, check_number
from seqdesign.estimators.method import Method, Task
from seqdesign.estimators.mfce import TRUSTED_CORRELATION, rank_correlation
from seqdesign.model.training import trained
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.margins import margins
from seqdesign.sampling.quantities import Tail
from seqdesign.sampling.survey import take_survey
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
        check_count("train", self.train, 0, 2000)
        check_count("candidates", self.candidates, 10 * self.samples, 2**22)
        check_number("confidence", self.confidence, above=0, below=1)
        if self.fidelity is not None and not self.train:
            raise InputError("fidelity says which model to train on, so it needs train=.")

    def _estimate(self, task: Task) -> Estimate:
        loss, quantity, rng, model = task.loss(), task.quantity, task.rng("mfis"), task.view.model
        if not task.view.surrogates or not (task.trained or self.train):
            raise InputError(
                "MFIS needs a surrogate with results: use campaign.model, train(), or train=."
            )
        if self.train:
            model = trained(task.view, task.ledger, self.train, task.rng("train"), self.fidelity)
        view = task.view.joined(model)
        survey = take_survey(view, quantity, 4096, rng).redrawn(self.candidates, rng)
        weights, (eta, sigma, _) = survey.weights, survey.margins
        guess, z = (
            np.nan_to_num(survey.loss, nan=survey.threshold),
            float(ndtri(0.5 + self.confidence / 2)),
        )
        region = eta < z
        if isinstance(
            quantity, Tail
        ):  # the tail starts no lower than that of the interval's low end
            lowest = float(quantity._threshold(guess - z * sigma, weights))
            region = margins(view, quantity._sign, lowest, survey.u)[1].eta < z
        # Inside, half by probability and half by the chance of being in the event. Outside, half
        # by probability just beyond the region, and half over the candidates, which reach far.
        order = np.argsort(-guess)
        beyond = np.empty_like(weights)
        beyond[order] = (
            weights[order] / (np.cumsum(weights[order]) + weights @ region + 1e-300) ** 2
        )
        chance = _mixed(
            (1 - _OUTSIDE) / 2, weights * region, weights * np.sqrt(ndtr(-eta)) * region
        ) + _mixed(_OUTSIDE / 2, beyond * ~region, ~region)
        chance /= chance.sum()
        chosen = order[systematic_choice(chance[order], self.samples, rng)]
        y = loss(survey.u[chosen])
        log_weights = np.log(weights[chosen] / (chance[chosen] * self.samples) + 1e-300)
        correlation = rank_correlation(y, guess[chosen])
        samples = WeightedSamples(
            survey.u[chosen],
            y,
            log_weights,
            max(self.samples * (chance / (weights + 1e-300)).min(), 1.0),
        )
        event = samples.weights * (y >= quantity._threshold(y, samples.weights))
        missed = float(event @ ~region[chosen] / (event.sum() or 1.0))
        if missed > 0.1 or correlation < TRUSTED_CORRELATION:
            task.warnings.append(
                f"The surrogate is a poor guide: its correlation with the simulator is "
                f"{correlation:.2f}, and {missed:.0%} of the event lay outside its risk region. The "
                "interval may be too narrow. Train on more or better runs, or use CrossEntropy."
            )
        return task.conclude(
            samples, correlation=correlation, missed=missed, risk_region=float(weights @ region)
        )


def _mixed(share: float, *parts: Array) -> Array:
    """The sum of the parts, each scaled to total ``share``."""
    return np.sum([share * part / (part.sum() or 1.0) for part in parts], axis=0)
