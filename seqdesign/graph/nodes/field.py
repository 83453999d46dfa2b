"""A random field at given points, represented by the coefficients of its leading modes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from seqdesign.errors import InputError, check_choice, check_number
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import DERIVED, Node, Scope, Uncertainty
from seqdesign.graph.nodes.time import Time, axis_named
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.foreign import as_scalar_distribution
from seqdesign.probability.karhunen_loeve import Modes, leading_modes
from seqdesign.probability.tabulated import tabulated
from seqdesign.probability.tensors import Array, as_array, as_tensor

# The share of the variance that the modes hold by default. At 0.99, a probability of 3e-5 can be
# off by a tenth.
_USUAL_SHARE = 0.999
_USUAL_MODES, _MOST_MODES = 100, 200  # the most modes kept by default, and with share=
_MOST_POINTS = 10**6
# The modes are rescaled to have unit norm at each point. A norm below this means that no mode
# reaches that point.
_LEAST_OF_A_POINT = 0.5
_FURTHEST = 30.0  # the normal score given to a value outside the support of the marginal
_POWERS = {"gaussian": 2, "exponential": 1}


@dataclass(frozen=True, eq=False)
class Field(Node):
    """A Gaussian field, mapped at each point to the marginal."""

    kind = "field"
    most = 20
    uncertainty = Uncertainty.INPUT

    distribution: Distribution
    at: Array
    length: Any
    kernel: Any
    share: float | None
    modes: Modes = field(metadata=DERIVED)

    def value(self, scope: Scope) -> Tensor:
        return torch.stack([scope.scores[name] for name in self.score_names], -1)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"marginal" if k == "distribution" else k: v for k, v in super().arguments.items()}

    @property
    def kept(self) -> float:
        """The share of the variance that its modes hold."""
        return min(float(self.modes.sizes.sum()), 1.0)

    def details(self) -> list[str]:
        kernel = type(self.kernel).__name__
        if self.length is not None:
            lengths = ", ".join(f"{length:g}" for length in np.ravel(self.length))
            kernel = f"{self.kernel} correlation of length {lengths}"
        modes = f"{len(self.score_names)} modes hold {self.kept:.2%} of the variance"
        return [f"{self.distribution!r} at {len(self.at):,} points", kernel, modes]

    @cached_property
    def marginal(self) -> Distribution:
        return tabulated(self.distribution)

    @property
    def vector_size(self) -> int:
        return len(self.at)

    @cached_property
    def score_names(self) -> tuple[str, ...]:
        return tuple(f"{self.name} mode {i + 1}" for i in range(len(self.modes.sizes)))

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.score_names

    def from_coordinates(self, x: Tensor) -> Tensor:
        return self.marginal.from_normal(x @ as_tensor(self.modes.shapes, x.device))

    @cached_property
    def _projection(self) -> Tensor:
        return as_tensor(np.linalg.pinv(self.modes.shapes))

    def to_coordinates(self, value: Tensor) -> Tensor:
        """Return the coefficients of the modes by least squares, losing any detail they lack."""
        if value.shape[-1:] != (self.vector_size,):
            raise InputError(
                f"the field {self.name!r} has {self.vector_size:,} points on its last axis, and "
                f"the values given have the shape {tuple(value.shape)}."
            )
        scores = self.marginal.to_normal(value).clamp(-_FURTHEST, _FURTHEST)
        return scores @ self._projection.to(value.device)


@dataclass(frozen=True, eq=False)
class Process(Field):
    """A field over the time axis. Later nodes see one number, which is its value in the period."""

    time: Time = field(metadata=DERIVED)

    def value(self, scope: Scope) -> Tensor:
        modes = super().value(scope)
        shapes = as_tensor(self.modes.shapes.T, modes.device)
        now = shapes[self.time.index(scope.values[self.time.name])]
        return self.marginal.from_normal(torch.einsum("...k,...k->...", modes, now))

    @property
    def clock(self) -> str:
        return self.time.name

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | {"at": self.time.name}

    @property
    def vector_size(self) -> int:
        return 0

    @property
    def coordinates(self) -> tuple[str, ...]:
        return (self.name,)

    def from_coordinates(self, x: Tensor) -> Tensor:
        return Node.from_coordinates(self, x)

    def to_coordinates(self, value: Tensor) -> Tensor:
        return Node.to_coordinates(self, value)


def _points(at: Any) -> Array:
    try:
        points = as_array(at).copy()
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise InputError("at must be n positions on a line, or an n x k array of points.")
    if len(points) > _MOST_POINTS:
        raise InputError(f"it has {len(points):,} points, and the limit is {_MOST_POINTS:,}.")
    return points


def _by_name(points: Array, kernel: Any, length: Any) -> Callable[[int], Array]:
    check_choice("kernel, unless it is a GPyTorch one,", kernel, _POWERS)
    lengths = [check_number("length", each, above=0) for each in np.ravel(length).tolist()]
    if len(lengths) not in (1, points.shape[1]):
        raise InputError(f"give one length, or one for each of the {points.shape[1]} axes.")
    scaled = points / lengths
    return lambda i: np.exp(-(np.linalg.norm(scaled - scaled[i], axis=1) ** _POWERS[kernel]))


def _by_kernel(points: Array, kernel: Kernel, length: Any) -> Callable[[int], Array]:
    """Return a function that gives row ``i`` of the correlation matrix of a GPyTorch kernel.

    The kernel's variance is divided out. If ``length`` is given, the points are divided by it.
    """
    kernel = copy.deepcopy(kernel).double().cpu().requires_grad_(False)
    x = as_tensor(points / (1.0 if length is None else check_number("length", length, above=0)))
    try:
        stds = as_array(kernel(x, diag=True)) ** 0.5
    except RuntimeError as error:
        raise InputError(f"its kernel does not fit the points: {error}") from None
    if not (stds > 0).all():
        raise InputError("its kernel must have a positive variance at every point.")
    return lambda i: as_array(to_dense(kernel(x[i, None], x)))[0] / (stds * stds[i])


def declare(
    graph: Graph,
    name: str,
    marginal: Any,
    *,
    at: Any,
    length: Any = None,
    kernel: str | Kernel = "gaussian",
    share: float | None = None,
) -> Field:
    """Add an input that varies from place to place, such as the soil along a dyke.

    A simulator gets the field as a 1-d array, and a function gets it on the last axis of its
    argument. A GP works on its modes.

    Args:
        name: the name of the new node.
        marginal: the distribution at each point, which must be continuous.
        at: ``n`` positions on a line, or ``n x k`` points. The name of the time axis makes it a
            random process, of which later nodes see one number in each period.
        length: the correlation length of the normal scores, or one length for each axis.
        kernel: ``"gaussian"`` is ``exp(-(r / length)^2)``, and ``"exponential"`` is
            ``exp(-r / length)``. A GPyTorch kernel needs no ``length``.
        share: the share of the variance that the modes must hold. By default it is 0.999, or what
            100 modes hold if that is less.
    """
    with naming(name):
        time = axis_named(graph, at, "at") if isinstance(at, str) else None
        distribution, points = as_scalar_distribution(marginal), _points(time.times if time else at)
        if not distribution.continuous:
            raise InputError("its marginal must be continuous. Round the field where it is used.")
        if share is not None and check_number("share", share, above=0) > 1:
            raise InputError(f"share is a fraction of the variance, such as 0.99, not {share!r}.")
        correlation = _by_kernel if isinstance(kernel, Kernel) else _by_name
        row = correlation(points.reshape(len(points), -1), kernel, length)
        most = _USUAL_MODES if share is None else _MOST_MODES
        modes = leading_modes(row, len(points), share or _USUAL_SHARE, most)
        arguments = name, (), distribution, points, length, kernel, share, modes
        node = Process(*arguments, time) if time else Field(*arguments)
        bare = np.linalg.norm(modes.shapes, axis=0).min() < _LEAST_OF_A_POINT
        if bare or (share is not None and len(modes.sizes) == most and node.kept < share - 1e-9):
            raise InputError(
                f"{len(modes.sizes)} modes hold only {node.kept:.1%} of its variance. Change "
                "share=, or give it a longer length or a smoother kernel."
            )
    return node
