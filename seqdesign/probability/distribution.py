"""The base class of marginal distributions, and its implementation for SciPy's families."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from seqdesign.probability.tensors import Array, as_tensor, normal_cdf, through_numpy

_GRID = np.linspace(-12.0, 12.0, 4801)  # normal scores, far enough for a heavy tail's variance
LAST_BELOW_ONE = 8.0  # about the largest score whose float64 CDF is not one
_GRID_WEIGHTS = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()


class Distribution(ABC):
    """A scalar distribution, seen as an increasing map of a standard normal.

    Methods take numbers, arrays or tensors and return float64 tensors. Parameters may be
    tensors too, and broadcast against the argument.
    """

    @abstractmethod
    def from_normal(self, u: Any) -> Tensor:
        """Return the value whose CDF equals that of a standard normal score.

        Args:
            u: the scores.
        """

    @abstractmethod
    def to_normal(self, x: Any) -> Tensor:
        """Return the standard normal score of a value: the inverse of :meth:`from_normal`.

        Args:
            x: the values.
        """

    @abstractmethod
    def log_prob(self, x: Any) -> Tensor:
        """Return the logarithm of the density, or at a point mass of its probability.

        Args:
            x: the values.
        """

    def pdf(self, x: Any) -> Tensor:
        """Return the density.

        Args:
            x: the values.
        """
        return self.log_prob(x).exp()

    def cdf(self, x: Any) -> Tensor:
        """Return the probability of being at most a value.

        Args:
            x: the values.
        """
        return normal_cdf(self.to_normal(x))

    def quantile(self, level: Any) -> Tensor:
        """Return the value that is not exceeded with a probability.

        Args:
            level: the probabilities.
        """
        return self.from_normal(torch.special.ndtri(as_tensor(level)))

    @property
    def continuous(self) -> bool:
        """Whether no single value has a probability of its own."""
        return True

    @property
    def mean(self) -> float:
        """The expected value."""
        return float(self.from_normal(_GRID) @ as_tensor(_GRID_WEIGHTS))

    @property
    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt((self.from_normal(_GRID) - self.mean) ** 2 @ as_tensor(_GRID_WEIGHTS))


class ScipyDistribution(Distribution):
    """A ``scipy.stats`` family with its arguments. Each tail is computed from its own side."""

    def __init__(self, family: Any, *arguments: Any) -> None:
        self._family = family
        self._arguments = tuple(map(as_tensor, arguments))

    def from_normal(self, u: Any) -> Tensor:
        def invert(u: Array, *arguments: Array) -> Array:
            x = np.empty(u.shape)
            for side, inverse in ((u <= 0, self._family.ppf), (~(u <= 0), self._family.isf)):
                x[side] = inverse(ndtr(-np.abs(u[side])), *(a[side] for a in arguments))
            return x

        def finite(u: Array, *arguments: Array) -> Array:
            """Invert the CDF, holding the result at its last finite value in the far tails.

            A family that computes its tail from ``1 - p`` returns infinity too soon.
            """
            x = invert(u, *arguments)
            if (lost := np.isinf(x) & np.isfinite(u)).any():
                held = u[lost].clip(-LAST_BELOW_ONE, LAST_BELOW_ONE)
                x[lost] = invert(held, *(a[lost] for a in arguments))
            return x

        return through_numpy(finite, as_tensor(u), *self._arguments)

    def to_normal(self, x: Any) -> Tensor:
        def score(x: Array, *arguments: Array) -> Array:
            lower, upper = self._family.cdf(x, *arguments), self._family.sf(x, *arguments)
            return np.where(lower < upper, ndtri(lower), -ndtri(upper))

        return through_numpy(score, as_tensor(x), *self._arguments)

    def log_prob(self, x: Any) -> Tensor:
        return through_numpy(self._family.logpdf, as_tensor(x), *self._arguments)

    @property
    def mean(self) -> float:
        return float(self._family.mean(*map(float, self._arguments)))

    @property
    def std(self) -> float:
        return float(self._family.std(*map(float, self._arguments)))

    def __repr__(self) -> str:
        name = type(self).__name__
        if type(self) is ScipyDistribution:
            name = getattr(self._family, "name", name)
        if any(argument.numel() > 1 for argument in self._arguments):
            return f"{name}(...)"
        return f"{name}(mean={self.mean:.6g}, std={self.std:.6g})"
