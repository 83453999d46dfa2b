"""Weighted samples, from which every sampling method makes its estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from seqdesign.errors import InputError
from seqdesign.probability.tensors import TINY, Array, as_array
from seqdesign.sampling.estimate import Estimate, with_errors, with_spread
from seqdesign.sampling.measures import (
    ConditionalValueAtRisk,
    Measure,
    Probability,
    Quantity,
    TailRisk,
)
from seqdesign.sampling.proposals import Draws
from seqdesign.sampling.spread import SCORES, Spread

_FEW = 10  # effective samples in the event, below which its error estimate is unreliable
_NEAREST_MISSES = 50  # if no sample fails, this many of the worst are used to bound the event
_SURE = 3  # standard errors for a bound, as in the rule of three
_FEWEST_FREEDOM = 2.0  # the fewest degrees of freedom; with fewer, a Student-t has no variance
_PER_INPUT = 3  # the effective samples that each input needs before importances are reported
_SCATTERED = 4  # a column's variance in the event counts if it exceeds 1 by this many std errors
_CERTAIN = 1 - 1e-9  # a probability whose normal score is still finite
MAX_TILT = 0.9999  # the largest cosine towards the parameters, so that the inputs keep some effect
CERTAIN_FAILURE = "Every sample failed: the event looks certain. Check its limit and its sign."
NO_FAILURE = (
    "No failure was found, so only an upper bound is known. The event is impossible, or too rare "
    "or too well hidden for this search. Check its limit and its sign."
)


def effective_size(weights: Array) -> float:
    scaled = weights / weights.max() if weights.any() else weights
    return float(scaled.sum() ** 2 / max(scaled @ scaled, 1.0))


def shares(names: Sequence[str], sizes: Array) -> dict[str, float]:
    """Return each name's share of ``sizes``, adding columns of the same name, as of a field."""
    if not (total := sizes.sum()) > 0:
        return {}
    return {
        name: float(sizes[np.equal(names, name)].sum() / total) for name in dict.fromkeys(names)
    }


def importance(points: Array, weights: Array) -> Array:
    """Return how far each input is from its usual distribution within an event.

    For a linear limit state this is proportional to FORM's squared direction cosines. The second
    moment also catches an input that causes failure on both of its sides.
    """
    if not weights.any():
        return np.zeros(points.shape[1])
    weights = weights / weights.sum()
    return np.maximum((weights @ points) ** 2, weights @ points**2 - 1)


@dataclass(frozen=True, eq=False)
class WeightedSamples:
    """``n x d`` standard normal points, their losses, and log weights that sum to about one.

    Attributes:
        groups: labels of independent replicates, where the samples themselves are dependent.
        trials: how many plain Monte Carlo samples these are worth, wherever an event lies.
        scale_error: the relative standard error of a factor common to all the weights.
    """

    points: Array
    loss: Array
    log_weights: Array
    trials: float
    groups: Array | None = None
    scale_error: float = 0.0

    @classmethod
    def of_values(cls, measure: Measure, values: Any, ratios: Any) -> "WeightedSamples":
        node, y = measure.quantity.node, as_array(values).reshape(-1)
        ratios = np.ones(len(y)) if ratios is None else as_array(ratios).reshape(-1)
        if len(y) < 2 or np.isnan(y).any():
            raise InputError(f"Give two or more samples of {node!r}, none of them NaN.")
        if ratios.shape != y.shape or not (np.isfinite(ratios) & (ratios > 0)).all():
            raise InputError("weights must hold one positive, finite number for each sample.")
        points = np.zeros((len(y), 0))
        return cls(points, measure.sign * y, np.log(ratios / len(y)), len(y) / ratios.max())

    @classmethod
    def of(cls, draws: Draws, loss: Array) -> "WeightedSamples":
        return cls(draws.points, loss, draws.log_weights, draws.trials, None, draws.scale_error)

    @property
    def weights(self) -> Array:
        return np.exp(self.log_weights)

    def _error(self, influence: Array) -> tuple[float, float]:
        """Return the standard error and its degrees of freedom."""
        if self.groups is not None:
            influence = np.bincount(self.groups, influence)
        size = np.abs(influence).max() or 1.0  # so that squares cannot underflow
        error = size * math.sqrt(len(influence) * np.var(influence / size, ddof=1))
        error = math.hypot(error, self.scale_error * influence.sum())
        return error, max(effective_size(influence) - 1, _FEWEST_FREEDOM)

    def _trials_without_failure(self) -> float:
        """Return how many plain samples without a failure would give the same upper bound.

        Samples that came close to the limit give a tighter bound than ``trials`` does, since the
        event is no likelier than the region of the worst of them.
        """
        near = self.weights * (self.loss >= np.sort(self.loss)[-_NEAREST_MISSES:][0])
        if effective_size(near) < _FEW:
            return self.trials
        bound = near.sum() + _SURE * self._error(near)[0]
        return max(self.trials, _SURE / max(bound, TINY))  # the rule of three, in reverse

    def estimate(
        self, measure: Measure, inputs: Sequence[str] = (), parameters: Sequence[str] = ()
    ) -> Estimate:
        """Return the estimate of ``measure`` from these samples.

        ``inputs`` and then ``parameters`` name the columns of ``points``.
        """
        loss, weights = self.loss, self.weights
        value = float(measure.value(loss, weights))
        influence = measure.influence(loss, weights)
        event = loss >= measure.threshold(loss, weights)
        rare = weights * event
        if isinstance(measure, Probability):
            if event.all() or not event.any():
                trials = self.trials if event[0] else self._trials_without_failure()
                return one_sided(measure.quantity, float(event[0]), trials)
            if value > 0.5:  # count the rarer side
                influence = rare = weights * ~event
                value = max(1 - float(influence.sum()), 0.0)
        error, freedom = self._error(influence)
        if isinstance(measure, TailRisk) and event.sum() < 2:
            error = math.inf  # the tail lies beyond the worst sample

        warnings = list(measure.warnings)
        if (count := effective_size(rare)) < _FEW:
            warnings.append(
                f"The answer rests on only about {count:.0f} sample(s) in the tail, so its error "
                "is uncertain too. Use more samples, or a method for rare events."
            )
        sizes, split = importance(self.points, weights * event), len(inputs)
        estimate = Estimate(
            quantity=measure.quantity,
            value=value,
            sampling_std=error,
            warnings=tuple(warnings),
            sensitivity=shares(inputs, sizes[:split]) if count > _PER_INPUT * len(sizes) else {},
            uncertainty=shares(parameters, sizes[split:]),
        )
        estimate = with_errors(estimate, degrees_of_freedom=freedom)
        if not parameters:
            return estimate
        return with_spread(estimate, self._parameter_spread(measure, value, event, split))

    def _tilt(self, rare: Array, split: int) -> float:
        """Return the cosine, towards the parameters, of the plane that is most like the event.

        It is estimated from how far the event's samples lie from the origin in each column. Their
        mean always counts. Their variance counts too, if it is larger than chance would make it.
        """
        weights = rare / rare.sum()
        mean = weights @ self.points
        excess = weights @ (self.points - mean) ** 2 - 1
        sizes = mean**2 + excess * (excess > _SCATTERED * math.sqrt(2 / effective_size(weights)))
        return min(math.sqrt(sizes[split:].sum() / (sizes.sum() or 1.0)), MAX_TILT)

    def _parameter_spread(self, measure: Measure, value: float, event: Array, split: int) -> Spread:
        """Return the spread over the parameters' posterior, taking the limit state as a plane."""
        if not split and isinstance(measure, Probability):
            return Spread.of_an_event(value)
        in_event = min(float(self.weights @ event), _CERTAIN)
        probability = value if isinstance(measure, Probability) else in_event
        rare = event if probability < 0.5 or event.all() else ~event
        beta = -float(ndtri(probability))
        tilt = self._tilt(self.weights * rare, split)
        if isinstance(measure, Probability):
            return Spread.beyond_a_plane(beta, tilt)
        # The tail's mean excess, over that of a standard normal, gives the loss's slope.
        tail = ConditionalValueAtRisk(measure.quantity, measure.sign, probability)
        excess = tail.influence(self.loss, self.weights).sum()
        mean_depth = math.exp(-0.5 * beta**2) / math.sqrt(2 * math.pi) / probability
        shift = (math.sqrt(1 - tilt**2) - 1) * beta + tilt * SCORES
        return Spread.at_scores(value + measure.sign * shift * excess / (mean_depth - beta))


def one_sided(quantity: Quantity, value: float, trials: float) -> Estimate:
    """Return the estimate for the case that every sample fails, or that none does."""
    warning = CERTAIN_FAILURE if value else NO_FAILURE
    estimate = Estimate(
        quantity=quantity, value=value, sampling_std=1 / trials, warnings=(warning,)
    )
    return with_errors(estimate, trials=trials)
