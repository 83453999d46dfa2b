"""Moments of a normal variable with std ``sigma``, which lies ``eta`` stds below a threshold."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor, normal_cdf

# The limits on eta in ``excess_std``. Beyond them, its variance is lost in rounding error.
_SURELY_PAST, _SURELY_SHORT = -8.0, 20.0


def indicator_std(eta: Tensor, sigma: Tensor) -> Tensor:
    """Return the std of the indicator that the variable exceeds the threshold.

    It is the square root of gamma in Agrell and Dahl's eq. 32.
    """
    tail = normal_cdf(-eta.abs()).clamp_min(TINY)
    return (tail * (1 - tail)).sqrt()


def normal_pdf(t: Tensor) -> Tensor:
    return (-0.5 * t**2).exp() / math.sqrt(2 * math.pi)


def excess_std(eta: Tensor, sigma: Tensor) -> Tensor:
    """Return the std of the variable's excess over the threshold, which is zero below it."""
    eta = eta.clamp(_SURELY_PAST, _SURELY_SHORT)
    tail, density = normal_cdf(-eta), normal_pdf(eta)
    variance = (1 + eta**2) * tail - eta * density - (density - eta * tail) ** 2
    return sigma * torch.sqrt(variance.clamp_min(TINY))


def expected_excess(t: Tensor) -> Tensor:
    """Return ``E[max(X, 0)]``, where ``X`` is normal with mean ``t`` and unit variance."""
    return t * normal_cdf(t) + normal_pdf(t)


def on_arrays(moment: Callable[[Tensor, Tensor], Tensor], eta: Array, sigma: Array) -> Array:
    return as_array(moment(as_tensor(eta), as_tensor(sigma)))
