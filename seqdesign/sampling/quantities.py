"""What we want to know about a node. Each is a function of weighted samples of its loss.

The loss is the node with its sign chosen so that large is bad. Weights sum to about one and are
never normalised.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError, check_choice, check_number
from seqdesign.probability.tensors import Array, normal_cdf

if TYPE_CHECKING:
    from seqdesign.sampling.estimate import Estimate


def _sign_doubt(eta: Tensor) -> Tensor:
    """The standard deviation of the indicator that a normal variable passes ``eta`` stds."""
    tail = normal_cdf(-eta.abs()).clamp_min(1e-300)
    return (tail * (1 - tail)).sqrt()


@dataclass(frozen=True)
class Quantity(ABC):
    node: str

    @property
    @abstractmethod
    def _sign(self) -> float:
        """The loss is the node times this."""

    @abstractmethod
    def _threshold(self, loss: Array, weights: Array) -> Array:
        """The loss at which the event, or the tail, starts. ``loss`` is ``... x n``."""

    @abstractmethod
    def _value(self, loss: Array, weights: Array) -> Array:
        """The quantity, for ``... x n`` losses."""

    @abstractmethod
    def _influence(self, loss: Array, weights: Array) -> Array:
        """Each sample's part in the value, to first order: their scatter is the sampling error."""

    def _doubt(self, eta: Tensor, sigma: Tensor) -> Tensor:
        """The std of a point's part, when its loss is ``eta`` stds of ``sigma`` from threshold."""
        return _sign_doubt(eta)

    def _cautions(self) -> list[str]:
        """What a reader of any estimate of this quantity must be told."""
        return []

    def from_samples(self, values: Any, weights: Any = None) -> "Estimate":
        """Estimate the quantity from your own samples of the node.

        Args:
            weights: likelihood ratios, if the samples were not drawn from the inputs' own
                distribution.
        """
        from seqdesign.sampling.weighted import WeightedSamples

        return WeightedSamples.of_values(self, values, weights).estimate(self)


@dataclass(frozen=True)
class Failure(Quantity):
    """The probability that ``node`` is at or ``below`` a limit (default 0), or at or ``above``."""

    below: float | None = None
    above: float | None = None

    def __post_init__(self) -> None:
        if self.below is not None and self.above is not None:
            raise InputError("Failure takes below= or above=. For both, add a function node.")
        side = "below" if self.above is None else "above"
        limit = getattr(self, side)
        object.__setattr__(self, side, 0.0 if limit is None else check_number(side, limit))

    def __str__(self) -> str:
        return f"P({self.node} {'>=' if self._sign > 0 else '<='} {self._sign * self._limit:g})"

    @property
    def _sign(self) -> float:
        return -1.0 if self.above is None else 1.0

    @property
    def _limit(self) -> float:
        return -(self.below or 0.0) if self.above is None else self.above

    def _threshold(self, loss: Array, weights: Array) -> Array:
        return np.full(loss.shape[:-1], self._limit)

    def _value(self, loss: Array, weights: Array) -> Array:
        return np.minimum((loss >= self._limit) @ weights, 1.0)

    def _influence(self, loss: Array, weights: Array) -> Array:
        return (loss >= self._limit) * weights


def exceeded_with(probabilities: list[float], loss: Array, weights: Array) -> list[Array]:
    """Weighted quantiles of ``... x n`` losses, counted from the top."""
    order = np.argsort(-loss, axis=-1)
    tail = np.cumsum(weights[order], axis=-1)
    ranks = [(tail[..., :-1] <= p * (1 + 1e-9)).sum(-1, keepdims=True) for p in probabilities]
    return [np.take_along_axis(loss, np.take_along_axis(order, r, -1), -1)[..., 0] for r in ranks]


@dataclass(frozen=True)
class Tail(Quantity):
    level: float = 0.99
    tail: str = "upper"

    def __post_init__(self) -> None:
        check_number("level", self.level, above=0, below=1)
        check_choice("tail", self.tail, ("upper", "lower"))

    def __str__(self) -> str:
        return f"{type(self).__name__} of {self.node} ({self.tail} tail, level {self.level:.12g})"

    @property
    def _sign(self) -> float:
        return 1.0 if self.tail == "upper" else -1.0

    @property
    def _probability(self) -> float:
        return 1 - self.level if self.tail == "upper" else self.level

    def _cautions(self) -> list[str]:
        if self._probability <= 0.5:
            return []
        return [
            f"The {self.tail} tail at level {self.level:.12g} is most of the distribution, since "
            f"the level is a quantile. For the worst {100 * (1 - self._probability):.3g}%, give "
            f"level={1 - self.level:.10g}."
        ]

    def _threshold(self, loss: Array, weights: Array) -> Array:
        return exceeded_with([self._probability], loss, weights)[0]

    def _sparsity(self, loss: Array, weights: Array) -> Array:
        """How fast the threshold moves with the tail's probability: one over the density."""
        step = 0.4 * min(self._probability, 1 - self._probability)
        high, low = exceeded_with([self._probability + s for s in (-step, step)], loss, weights)
        return (high - low) / (2 * step)


@dataclass(frozen=True)
class VaR(Tail):
    """Value at risk: the ``level`` quantile of ``node``. ``tail`` is the side that is feared."""

    def _value(self, loss: Array, weights: Array) -> Array:
        return self._sign * self._threshold(loss, weights)

    def _influence(self, loss: Array, weights: Array) -> Array:
        beyond = loss >= self._threshold(loss, weights)[..., None]
        return beyond * weights * self._sparsity(loss, weights)[..., None]


@dataclass(frozen=True)
class CVaR(Tail):
    """Conditional value at risk: the mean of the ``tail`` of ``node`` beyond its VaR."""

    def _value(self, loss: Array, weights: Array) -> Array:
        threshold = self._threshold(loss, weights)
        excess = np.maximum(loss - threshold[..., None], 0) @ weights
        return self._sign * (threshold + excess / self._probability)

    def _influence(self, loss: Array, weights: Array) -> Array:
        excess = np.maximum(loss - self._threshold(loss, weights)[..., None], 0)
        return excess * weights / self._probability

    def _doubt(self, eta: Tensor, sigma: Tensor) -> Tensor:
        eta = eta.clamp(-8.0, 20.0)
        tail, density = normal_cdf(-eta), (-0.5 * eta**2).exp() / math.sqrt(2 * math.pi)
        variance = (1 + eta**2) * tail - eta * density - (density - eta * tail) ** 2
        return sigma * torch.sqrt(variance.clamp_min(1e-300))
