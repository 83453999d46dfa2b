"""The kernel of a GP that is given gradients, and the covariances of its derivatives.

The function is a Taylor series with random coefficients, plus Matern 5/2 terms for what no low
order explains. The variance of the series grows away from the median inputs, so a run at a far
corner, where a response may soar, does not spoil the fit near the limit state.

GPyTorch's derivative kernels always hold all ``d`` derivatives of every run. Here a derivative is
taken along any direction, so that a run can contribute only the few that matter.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from seqdesign.surrogates.predictor import TINY_VARIANCE


class Derivatives(NamedTuple):
    """Where ``m`` directional derivatives are taken.

    Attributes:
        x: the ``n x d`` inputs of the runs.
        runs: for each derivative, the index of its run.
        directions: the ``m x d`` directions along which they are taken.
    """

    x: Tensor
    runs: Tensor
    directions: Tensor

    def in_metric(self, metric: Tensor) -> "Derivatives":
        return Derivatives(self.x @ metric, self.runs, self.directions @ metric)

    def for_each_pair(self, of_runs: Tensor) -> Tensor:
        """Spread an ``n x n`` matrix out to ``m x m``."""
        return of_runs[self.runs][:, self.runs]


class Term(Protocol):
    def values(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """Return the covariances of the values at two sets of points."""

    def with_derivatives(self, x: Tensor, at: Derivatives) -> Tensor:
        """Return the ``n x m`` covariances of the values at ``x`` with some derivatives."""

    def among_derivatives(self, at: Derivatives) -> Tensor:
        """Return the ``m x m`` covariances among some derivatives."""


def _products(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    return (a * b).sum(-1) if diag else a @ b.mT


class Powers:
    """A kernel term made of a constant, and each input by itself with its square and its cube.

    Args:
        constant: the variance of the constant.
        variances: the ``3 x d`` variances of the other coefficients.
        centre: the point about which the powers are taken.
    """

    def __init__(self, constant: float, variances: Tensor, centre: Tensor) -> None:
        self._constant, self._stds, self._centre = constant, variances.sqrt(), centre

    def _functions(self, x: Tensor) -> Tensor:
        offsets = x - self._centre
        squares = offsets * offsets
        return (torch.stack([offsets, squares, squares * offsets], -2) * self._stds).flatten(-2)

    def _slopes(self, at: Derivatives) -> Tensor:
        offsets = at.x - self._centre
        slopes = torch.stack([torch.ones_like(offsets), 2 * offsets, 3 * offsets**2], -2)
        return ((slopes * self._stds)[at.runs] * at.directions[:, None]).flatten(-2)

    def values(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return self._constant + _products(self._functions(x1), self._functions(x2), diag)

    def with_derivatives(self, x: Tensor, at: Derivatives) -> Tensor:
        return self._functions(x) @ self._slopes(at).T

    def among_derivatives(self, at: Derivatives) -> Tensor:
        slopes = self._slopes(at)
        return slopes @ slopes.T


class Polynomial:
    """A kernel term of powers of the inner product, which covers all monomials of those orders.

    Args:
        metric: ``d x k``. The points are multiplied by it first.
        variances: the variance of each order.
    """

    def __init__(self, metric: Tensor, variances: Mapping[int, float]) -> None:
        self._metric, self._variances = metric, variances

    def _derivative(self, products: Tensor, times: int) -> Tensor:
        total = torch.zeros_like(products)
        for order, variance in self._variances.items():
            total = total + variance * math.perm(order, times) * products ** (order - times)
        return total

    def values(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return self._derivative(_products(x1 @ self._metric, x2 @ self._metric, diag), 0)

    def with_derivatives(self, x: Tensor, at: Derivatives) -> Tensor:
        x, at = x @ self._metric, at.in_metric(self._metric)
        return self._derivative(x @ at.x.T, 1)[:, at.runs] * (x @ at.directions.T)

    def among_derivatives(self, at: Derivatives) -> Tensor:
        at = at.in_metric(self._metric)
        first, second = (at.for_each_pair(self._derivative(at.x @ at.x.T, k)) for k in (1, 2))
        along = at.x[at.runs] @ at.directions.T
        return first * (at.directions @ at.directions.T) + second * along * along.T


class Bowl:
    """A weighted sum of the squares of the inputs, times one coefficient.

    A response often curves the same way in all directions, as a sum of exponentials does. Without
    this term, many slight curvatures would be taken to cancel, and the probability would be low.
    """

    def __init__(self, weights: Tensor, variance: float) -> None:
        self._weights = weights * math.sqrt(variance)

    def _heights(self, x: Tensor) -> Tensor:
        return (x.square() @ self._weights).unsqueeze(-1)

    def _slopes(self, at: Derivatives) -> Tensor:
        return 2 * (at.x[at.runs] * at.directions) @ self._weights

    def values(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return _products(self._heights(x1), self._heights(x2), diag)

    def with_derivatives(self, x: Tensor, at: Derivatives) -> Tensor:
        return self._heights(x) * self._slopes(at)

    def among_derivatives(self, at: Derivatives) -> Tensor:
        return self._slopes(at).outer(self._slopes(at))


class Matern:
    """A sum of Matern 5/2 kernels.

    Args:
        metric: as for ``Polynomial``.
        variances: the variance at each length scale.
    """

    def __init__(self, metric: Tensor, variances: Mapping[float, float]) -> None:
        self._metric = metric
        self._parts = [(math.sqrt(5) / length, variance) for length, variance in variances.items()]

    @staticmethod
    def _distances(a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
        if diag:
            squared = (a - b).square().sum(-1)
        else:
            squared = (a * a).sum(-1, True) + (b * b).sum(-1).unsqueeze(-2) - 2 * a @ b.mT
        return squared.clamp_min(TINY_VARIANCE).sqrt()

    def _slope_and_bend(self, distances: Tensor) -> tuple[Tensor, Tensor]:
        """Return the kernel's first two derivatives with respect to ``-distance**2 / 2``."""
        slope = bend = torch.zeros_like(distances)
        for rate, variance in self._parts:
            decay = variance * rate**2 / 3 * (-rate * distances).exp()
            slope = slope + decay * (1 + rate * distances)
            bend = bend + decay * rate**2
        return slope, bend

    @staticmethod
    def _along(x: Tensor, at: Derivatives) -> Tensor:
        """Return how far each of ``x`` lies from each derivative's run, along its direction."""
        return x @ at.directions.T - (at.x[at.runs] * at.directions).sum(-1)

    def values(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        distances = self._distances(x1 @ self._metric, x2 @ self._metric, diag)
        total = torch.zeros_like(distances)
        for rate, variance in self._parts:
            scaled = rate * distances
            total = total + variance * (1 + scaled + scaled * scaled / 3) * (-scaled).exp()
        return total

    def with_derivatives(self, x: Tensor, at: Derivatives) -> Tensor:
        x, at = x @ self._metric, at.in_metric(self._metric)
        slope, _ = self._slope_and_bend(self._distances(x, at.x))
        return slope[:, at.runs] * self._along(x, at)

    def among_derivatives(self, at: Derivatives) -> Tensor:
        at = at.in_metric(self._metric)
        slope, bend = map(at.for_each_pair, self._slope_and_bend(self._distances(at.x, at.x)))
        along = self._along(at.x[at.runs], at)
        return slope * (at.directions @ at.directions.T) + bend * along * along.T


class SumOfTerms(Kernel):
    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__()
        self._terms = terms

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return reduce(Tensor.add, (term.values(x1, x2, diag) for term in self._terms))

    def with_derivatives(self, x: Tensor, at: Derivatives) -> Tensor:
        return reduce(Tensor.add, (term.with_derivatives(x, at) for term in self._terms))

    def among_derivatives(self, at: Derivatives) -> Tensor:
        return reduce(Tensor.add, (term.among_derivatives(at) for term in self._terms))
