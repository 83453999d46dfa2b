"""The distribution of a quantity over what is unknown, held as weighted draws."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from seqdesign.probability.tensors import Array

# Standard normal scores on which a spread in closed form is tabulated. They reach far, since the
# mean of a small probability can come from the last 1e-9 of what is unknown.
SCORES = np.linspace(-9.0, 9.0, 3601)


@dataclass(frozen=True, eq=False)
class Spread:
    """The distribution of a quantity: increasing ``values``, and ``weights`` that sum to one."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Spread":
        order = np.argsort(values, kind="stable")
        return cls(values[order], weights[order] / weights.sum())

    @classmethod
    def at_scores(cls, values: Array) -> "Spread":
        """Build the spread from the quantity's value at each of ``SCORES``."""
        return cls.of(values, np.exp(-0.5 * SCORES**2))

    @classmethod
    def of_an_event(cls, probability: float) -> "Spread":
        """Return the spread of a quantity that is 1 with this probability, and otherwise 0."""
        # Each value is repeated with zero weight, so that no interpolated quantile lies between
        # 0 and 1.
        return cls(np.repeat([0.0, 1.0], 2), np.array([1 - probability, 0, 0, probability]))

    @classmethod
    def beyond_a_plane(cls, beta: float, tilt: float) -> "Spread":
        """Return the spread of the probability beyond a plane at the distance ``beta``.

        The plane lies in the joint space of the random inputs and what is unknown. ``tilt`` is the
        cosine between its normal and the axes of what is unknown.
        """
        return cls.at_scores(ndtr((tilt * SCORES - beta) / math.sqrt(1 - tilt**2)))

    @property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    @property
    def std(self) -> float:
        return float(np.hypot.reduce(np.sqrt(self.weights) * np.abs(self.values - self.mean)))

    @property
    def error_of_mean(self) -> float:
        """The standard error of ``mean``, had the draws been independent."""
        return float(np.hypot.reduce(self.weights * np.abs(self.values - self.mean)))

    def narrowed(self, factor: float) -> "Spread":
        """Return a spread with the same mean, and ``factor`` times the standard deviation."""
        return Spread(self.mean + factor * (self.values - self.mean), self.weights)

    def quantiles(self, levels: Array | list[float]) -> Array:
        return np.interp(levels, np.cumsum(self.weights) - self.weights / 2, self.values)

    def evenly(self, count: int) -> Array:
        """Return ``count`` equally weighted draws, in increasing order."""
        return self.quantiles((np.arange(count) + 0.5) / count)
