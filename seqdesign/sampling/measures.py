"""The mathematics of each quantity, as a function of weighted samples of its loss.

The loss is the node with its sign chosen so that large is bad. Weights sum to about one and are
never normalised. The tails follow Lee and Kramer, eq. 9, with its missing ``1 / (1 - level)``.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from seqdesign.errors import InputError
from seqdesign.probability.normal_moments import excess_std, indicator_std
from seqdesign.probability.tensors import Array

UNBOUNDED = 1e100  # the loss that stands for an infinite one: its square is still finite
_ROUNDING = 1e-9  # a sum of weights must exceed a probability by this share, to allow for rounding
# The density at a VaR is estimated from the quantiles that lie this share of the tail's probability
# to either side of it.
_DENSITY_STEP = 0.4


@dataclass(frozen=True)
class Quantity:
    """What a user asks about a node. ``measure_of`` gives its mathematics."""

    node: str


@dataclass(frozen=True)
class Measure(ABC):
    """The formulas that give a quantity from weighted samples of its loss.

    In every method, ``loss`` has the shape ``... x n``.

    Attributes:
        sign: the loss is the node times this.
        warnings: the warnings that every estimate of this quantity carries.
    """

    quantity: Quantity
    sign: float
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    # Returns the std of a point's contribution to the value, if its loss has the std `sigma` and
    # lies `eta` stds below the threshold. It takes tensors, since the look-ahead is differentiated.
    point_std = staticmethod(indicator_std)

    @abstractmethod
    def threshold(self, loss: Array, weights: Array) -> Array:
        """Return the loss at which the event, or the tail, starts."""

    @abstractmethod
    def value(self, loss: Array, weights: Array) -> Array: ...

    @abstractmethod
    def influence(self, loss: Array, weights: Array) -> Array:
        """Return each sample's contribution to the value, to first order.

        The variation among these contributions gives the sampling error.
        """

    @abstractmethod
    def event_probability(self, value: float) -> float:
        """Return the probability of the event, or of the tail, if the quantity has this value."""


@functools.singledispatch
def measure_of(quantity: object) -> Measure:
    raise InputError(
        f"Give a Model, then a quantity such as Failure('margin'), not a {type(quantity).__name__}."
    )


@dataclass(frozen=True)
class Probability(Measure):
    """The probability that the loss reaches ``limit``."""

    limit: float

    def threshold(self, loss: Array, weights: Array) -> Array:
        return np.full(loss.shape[:-1], self.limit)

    def value(self, loss: Array, weights: Array) -> Array:
        return np.minimum((loss >= self.limit) @ weights, 1.0)

    def influence(self, loss: Array, weights: Array) -> Array:
        return (loss >= self.limit) * weights

    def event_probability(self, value: float) -> float:
        return value


def exceeded_with(probabilities: list[float], loss: Array, weights: Array) -> list[Array]:
    """Return the loss that is exceeded with each probability, from ``... x n`` weighted losses."""
    order = np.argsort(-loss, axis=-1)
    tail = np.cumsum(weights[order], axis=-1)[..., :-1]
    ranks = [(tail <= p * (1 + _ROUNDING)).sum(-1, keepdims=True) for p in probabilities]
    return [np.take_along_axis(loss, np.take_along_axis(order, r, -1), -1)[..., 0] for r in ranks]


@dataclass(frozen=True)
class TailRisk(Measure):
    """A measure of the worst losses, which together have this ``probability``."""

    probability: float

    def threshold(self, loss: Array, weights: Array) -> Array:
        return exceeded_with([self.probability], loss, weights)[0]

    def event_probability(self, value: float) -> float:
        return self.probability


class ValueAtRisk(TailRisk):
    def value(self, loss: Array, weights: Array) -> Array:
        return self.sign * self.threshold(loss, weights)

    def _sparsity(self, loss: Array, weights: Array) -> Array:
        """Return one over the density at the threshold: how fast it moves with the probability."""
        step = _DENSITY_STEP * min(self.probability, 1 - self.probability)
        high, low = exceeded_with([self.probability - step, self.probability + step], loss, weights)
        return (high - low) / (2 * step)

    def influence(self, loss: Array, weights: Array) -> Array:
        beyond = loss >= self.threshold(loss, weights)[..., None]
        return beyond * weights * self._sparsity(loss, weights)[..., None]


class ConditionalValueAtRisk(TailRisk):
    point_std = staticmethod(excess_std)

    def value(self, loss: Array, weights: Array) -> Array:
        if (loss >= UNBOUNDED).any():
            raise InputError(
                f"{self.quantity.node!r} can be infinite, so its CVaR is too. Ask for a VaR or a "
                "Failure, or return a number for a collapse."
            )
        threshold = self.threshold(loss, weights)
        excess = np.maximum(loss - threshold[..., None], 0) @ weights
        return self.sign * (threshold + excess / self.probability)

    def influence(self, loss: Array, weights: Array) -> Array:
        excess = np.maximum(loss - self.threshold(loss, weights)[..., None], 0)
        return excess * weights / self.probability
