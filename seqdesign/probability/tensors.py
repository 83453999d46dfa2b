"""Moving between NumPy and torch without losing precision or gradients."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
TINY = 1e-300  # in place of a zero that is divided by, or whose logarithm is taken
HUGE = 1e300  # in place of an infinity that is added to
_STEP = 1e-6  # the relative step of a central difference: near the cube root of float64's precision


def as_tensor(values: Any, device: torch.device | None = None) -> Tensor:
    """Return a float64 tensor, keeping the gradient of one that has it."""
    if not isinstance(values, Tensor):
        values = np.require(values, dtype=float, requirements=["C", "W"])
    return torch.as_tensor(values, dtype=torch.float64, device=device)


@contextlib.contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's generators within this block, and restore their state afterwards."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed_all(seed)
        yield


def as_array(values: Any) -> Array:
    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    return np.asarray(values, dtype=float)


def normal_cdf(u: Tensor) -> Tensor:
    """Return the standard normal CDF, accurate to 37 sigma in the lower tail.

    ``torch.special.ndtr`` returns 0 from 9 sigma on.
    """
    return 0.5 * torch.special.erfc(-u * 0.5**0.5)


def among(points: Array, others: Array) -> Array:
    """Return a mask of the rows of ``points`` that are also rows of ``others``."""
    rows = {row.tobytes() for row in others}
    return np.array([row.tobytes() in rows for row in points], bool)


def interpolate(x: Tensor, knots: Any, values: Any) -> Tensor:
    """Interpolate linearly, and extrapolate past the ends. Unlike SciPy's, it has a gradient."""
    xs, ys = as_tensor(knots, x.device), as_tensor(values, x.device)
    i = torch.searchsorted(xs, x.contiguous()).clamp(1, len(xs) - 1)
    return ys[i - 1] + (x - xs[i - 1]) * (ys[i] - ys[i - 1]) / (xs[i] - xs[i - 1])


class _ThroughNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *arguments: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*arguments)
        with np.errstate(all="ignore"):
            return as_tensor(function(*map(as_array, arguments)), arguments[0].device)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        arrays = [as_array(argument) for argument in ctx.saved_tensors]
        gradients: list[Tensor | None] = [None] * len(arrays)
        for i, x in enumerate(arrays):
            if ctx.needs_input_grad[i + 1]:
                step = _STEP * (np.abs(x) + (np.median(np.abs(x)) or 1.0))
                high, low = (
                    as_array(ctx.function(*arrays[:i], x + shift, *arrays[i + 1 :]))
                    for shift in (step, -step)
                )
                slope = (high - low).reshape(x.shape) / (2 * step)
                gradients[i] = upstream[0].reshape(x.shape) * as_tensor(slope, upstream[0].device)
        return None, *gradients


class _ByRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[[Array], Any], x: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(x)
        with np.errstate(all="ignore"):
            return as_tensor(function(as_array(x)), x.device)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[None, Tensor]:
        x = as_array(ctx.saved_tensors[0])
        columns = []
        for axis, step in zip(np.eye(x.shape[1]), _STEP * (1 + np.abs(x).mean(0)), strict=True):
            high, low = (as_array(ctx.function(x + shift * axis)) for shift in (step, -step))
            slopes = as_tensor((high - low) / (2 * step), upstream[0].device)
            columns.append((slopes * upstream[0]).reshape(len(x), -1).sum(1))
        return None, torch.stack(columns, 1)


def rows_through_numpy(function: Callable[[Array], Any], x: Tensor) -> Tensor:
    """Apply a NumPy function of each row of ``n x d`` points; gradients are central differences."""
    return _ByRows.apply(function, x)


def through_numpy(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    """Apply an elementwise NumPy function to tensors; gradients are central differences."""
    device = max(arguments, key=torch.Tensor.numel).device
    return _ThroughNumpy.apply(
        function, *torch.broadcast_tensors(*(argument.to(device) for argument in arguments))
    )
