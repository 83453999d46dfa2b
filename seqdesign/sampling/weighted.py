"""Weighted samples: where every sampling method ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from seqdesign.errors import InputError
from seqdesign.probability.tensors import Array, as_array
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.proposals import NormalMixture
from seqdesign.sampling.quantities import CVaR, Failure, Quantity, Tail

_FEW = 10  # effective samples in the event, below which its error estimate is unreliable
_SCORES = ndtri((np.arange(2000) + 0.5) / 2000)


def effective_size(weights: Array) -> float:
    scaled = weights / weights.max() if weights.any() else weights
    return float(scaled.sum() ** 2 / max(scaled @ scaled, 1.0))


def shares(names: Sequence[str], sizes: Array) -> dict[str, float]:
    total = sizes.sum()
    return dict(zip(names, (sizes / total).tolist(), strict=True)) if total > 0 else {}


def importance(points: Array, weights: Array) -> Array:
    """How far each input is from its usual distribution within an event.

    For a linear limit state this is proportional to FORM's squared direction cosines. The
    second moment also catches an input that causes failure on both of its sides.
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
        trials: how many plain Monte Carlo samples these are worth where nothing is known.
    """

    points: Array
    loss: Array
    log_weights: Array
    trials: float
    groups: Array | None = None

    @classmethod
    def of_values(cls, quantity: Quantity, values: Any, ratios: Any) -> "WeightedSamples":
        y = as_array(values).reshape(-1)
        ratios = np.ones(len(y)) if ratios is None else as_array(ratios).reshape(-1)
        if len(y) < 2 or np.isnan(y).any():
            raise InputError(f"Give two or more samples of {quantity.node!r}, none of them NaN.")
        if ratios.shape != y.shape or not (np.isfinite(ratios) & (ratios > 0)).all():
            raise InputError("weights must hold one positive, finite number for each sample.")
        points = np.zeros((len(y), 0))
        return cls(points, quantity._sign * y, np.log(ratios / len(y)), len(y) / ratios.max())

    @classmethod
    def drawn_from(
        cls, proposal: NormalMixture, points: Array, loss: Array, log_weights: Array
    ) -> "WeightedSamples":
        return cls(points, loss, log_weights, max(proposal.floor * len(points), 1.0))

    @property
    def weights(self) -> Array:
        return np.exp(self.log_weights)

    def _error(self, influence: Array) -> tuple[float, float]:
        """The standard error and its degrees of freedom."""
        if self.groups is not None:
            influence = np.bincount(self.groups, influence)
        size = np.abs(influence).max() or 1.0  # so that squares cannot underflow
        error = size * math.sqrt(len(influence) * np.var(influence / size, ddof=1))
        return error, max(effective_size(influence) - 1, 2.0)

    def estimate(
        self, quantity: Quantity, inputs: Sequence[str] = (), parameters: Sequence[str] = ()
    ) -> Estimate:
        """``inputs`` and then ``parameters`` name the columns of ``points``."""
        loss, weights = self.loss, self.weights
        value, influence = float(quantity._value(loss, weights)), quantity._influence(loss, weights)
        event = loss >= quantity._threshold(loss, weights)
        rare = weights * event
        if isinstance(quantity, Failure):
            if event.all() or not event.any():
                return one_sided(quantity, float(event[0]), self.trials)
            if value > 0.5:  # count the rarer side
                influence = rare = weights * ~event
                value = max(1 - float(influence.sum()), 0.0)
        error, freedom = self._error(influence)
        if isinstance(quantity, Tail) and event.sum() < 2:
            error = math.inf  # the tail lies beyond the worst sample
        warnings = []
        if (count := effective_size(rare)) < _FEW:
            warnings.append(
                f"The answer rests on only about {count:.0f} sample(s) in the tail, so its error "
                "is uncertain too. Use more samples, or a method for rare events."
            )
        sizes, split = importance(self.points, weights * event), len(inputs)
        draws = self._parameter_draws(quantity, value, event, split) if parameters else None
        return Estimate(
            quantity=quantity,
            value=value,
            sampling_std=error,
            epistemic_std=0.0 if draws is None else float(draws.std()),
            warnings=tuple(warnings),
            sensitivity=shares(inputs, sizes[:split]) if count > 3 * len(sizes) else {},
            uncertainty=shares(parameters, sizes[split:]),
            draws=draws,
            _freedom=freedom,
        )

    def _parameter_draws(self, quantity: Quantity, value: float, event: Array, split: int) -> Array:
        """The quantity over the parameters' posterior, as if the limit state were a plane.

        The plane's tilt towards the parameters is read from their mean within the event.
        """
        weights = self.weights * event
        probability = min(weights.sum(), 1 - 1e-9)
        beta = -float(ndtri(probability))
        mean_depth = math.exp(-0.5 * beta**2) / math.sqrt(2 * math.pi) / probability
        pull = np.linalg.norm(weights @ self.points[:, split:]) / weights.sum()
        tilt = min(float(pull) / mean_depth, 0.9999)
        if isinstance(quantity, Tail):
            excess = CVaR(quantity.node, 1 - probability)._influence(self.loss, self.weights).sum()
            shift = (math.sqrt(1 - tilt**2) - 1) * beta + tilt * _SCORES
            return value + quantity._sign * shift * excess / (mean_depth - beta)
        return conditional_probabilities(beta, tilt)


def conditional_probabilities(beta: float, tilt: float) -> Array:
    """Draws of the probability beyond a plane, given its epistemic part of cosine ``tilt``."""
    return ndtr((tilt * _SCORES - beta) / math.sqrt(1 - tilt**2))


def one_sided(quantity: Failure, value: float, trials: float) -> Estimate:
    """The estimate when every sample fails, or none does."""
    warning = (
        "Every sample failed: the event looks certain. Check its limit and its sign."
        if value
        else "No failure was found, so only an upper bound is known. The event is impossible, or "
        "too rare or too well hidden for this search. Check its limit and its sign."
    )
    return Estimate(
        quantity=quantity, value=value, sampling_std=1 / trials, warnings=(warning,), _trials=trials
    )
