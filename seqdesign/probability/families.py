"""Named distributions. Each takes ``mean=`` with ``std=`` or ``cov=``, or its own parameters."""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.optimize.elementwise import find_root
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.distribution import ScipyDistribution
from seqdesign.probability.tensors import Array, as_tensor, normal_cdf, through_numpy

_LENIENT = contextvars.ContextVar("lenient", default=False)
_SPREADS = ("std", "cov", "log_std", "high - low")


@contextlib.contextmanager
def impossible_as_nan() -> Iterator[None]:
    """Within this block an impossible parameter gives NaN values, and not an error."""
    token = _LENIENT.set(True)
    validating = torch.distributions.Distribution._validate_args  # noqa: SLF001 (it has no getter)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(validating)
        _LENIENT.reset(token)


def is_lenient() -> bool:
    return _LENIENT.get()


def _checked(family: object, name: str, value: Any, positive: bool = False) -> Tensor:
    label = f"{type(family).__name__}: {name}"
    try:
        tensor = as_tensor(value)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be a number, not {value!r}.") from None
    good = tensor.isfinite() & (tensor > 0) if positive else tensor.isfinite()
    if not good.all():
        if is_lenient():
            return tensor.where(good, math.nan)
        bad = value if value is None else float(tensor.detach()[~good].flatten()[0])
        fixed = bad == 0 and name in _SPREADS
        cure = " For a fixed number, use model.constant()." * fixed
        raise InputError(f"{label} must be {'positive and ' * positive}finite, not {bad}.{cure}")
    return tensor


def _moments(
    family: object, mean: Any, std: Any, cov: Any, positive: bool = False, **native: Any
) -> tuple[Tensor, Tensor] | None:
    """Return the mean and standard deviation, or None if the native parameters were given."""
    given = [value is not None for value in native.values()]
    if native and all(given) and mean is None and std is None and cov is None:
        return None
    if any(given) or mean is None or (std is None) == (cov is None):
        other = f", or else {' and '.join(f'{name}=' for name in native)}" if native else ""
        raise InputError(f"{type(family).__name__} takes mean= with one of std= and cov={other}.")
    mean = _checked(family, "mean", mean, positive)
    if std is None:
        spread = _checked(family, "cov", cov, True) * mean.abs()
        return mean, _checked(family, "std (cov times the mean)", spread, True)
    return mean, _checked(family, "std", std, True)


def _above_shift(
    family: object, shift: Tensor, mean: Any, std: Any, cov: Any, **native: Any
) -> tuple[Tensor, Tensor] | None:
    """Return the mean and std of the excess over ``shift``, or None for native parameters."""
    if (moments := _moments(family, mean, std, cov, not shift.any(), **native)) is None:
        return None
    return _checked(family, "mean - shift", moments[0] - shift, True), moments[1]


def _unit_exponential(u: Tensor) -> Tensor:
    return -torch.special.log_ndtr(-u)


class Normal(ScipyDistribution):
    """The normal distribution.

    Args:
        mean, std, cov: its mean, with its standard deviation or the ratio of that to the mean.
    """

    def __init__(self, *, mean: Any, std: Any = None, cov: Any = None) -> None:
        super().__init__(stats.norm, *_moments(self, mean, std, cov) or ())

    def from_normal(self, u: Any) -> Tensor:
        mean, std = self._arguments
        return mean + std * as_tensor(u)

    def to_normal(self, x: Any) -> Tensor:
        mean, std = self._arguments
        return (as_tensor(x) - mean) / std

    def log_prob(self, x: Any) -> Tensor:
        return -0.5 * (self.to_normal(x) ** 2 + math.log(2 * math.pi)) - self._arguments[1].log()


class LogNormal(ScipyDistribution):
    """The lognormal distribution.

    Args:
        mean, std, cov: its mean, with its standard deviation or the ratio of that to the mean.
        log_mean, log_std: instead of those, the mean and standard deviation of ``log(x - shift)``.
        shift: its least value. ``mean`` and ``cov`` include it.

    Example:
        >>> strength = sd.LogNormal(mean=355, cov=0.07)
        >>> round(float(strength.quantile(0.05)))
        316
    """

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        log_mean: Any = None,
        log_std: Any = None,
        shift: Any = 0.0,
    ) -> None:
        shift = _checked(self, "shift", shift)
        if moments := _above_shift(self, shift, mean, std, cov, log_mean=log_mean, log_std=log_std):
            log_std = torch.log1p((moments[1] / moments[0]) ** 2).sqrt()
            log_mean = moments[0].log() - log_std**2 / 2
        self.log_mean = _checked(self, "log_mean", log_mean)
        self.log_std = _checked(self, "log_std", log_std, True)
        super().__init__(stats.lognorm, self.log_std, shift, self.log_mean.exp())

    def from_normal(self, u: Any) -> Tensor:
        _, shift, _ = self._arguments
        return shift + (self.log_mean + self.log_std * as_tensor(u)).exp()


class Gumbel(ScipyDistribution):
    """The Gumbel distribution of a maximum.

    Args:
        mean, std, cov: its mean, with its standard deviation or the ratio of that to the mean.
        loc, scale: instead of those, its mode and its scale.
    """

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        loc: Any = None,
        scale: Any = None,
    ) -> None:
        if moments := _moments(self, mean, std, cov, loc=loc, scale=scale):
            scale = moments[1] * math.sqrt(6) / math.pi
            loc = moments[0] - np.euler_gamma * scale
        super().__init__(
            stats.gumbel_r, _checked(self, "loc", loc), _checked(self, "scale", scale, True)
        )

    def from_normal(self, u: Any) -> Tensor:
        loc, scale = self._arguments
        return loc - scale * _unit_exponential(-as_tensor(u)).log()


_LOG_SHAPES = (-5.0, 16.0)  # the range of a Weibull's log shape: any cov from 1e-7 to 1e40
_FIRST_TERM = 1e-12  # a series is cut to its first term if the second is below this share of it


def _weibull_shape(cov: Array) -> Array:
    def excess(log_shape: Array, cov: Array) -> Array:
        power = np.exp(-log_shape)
        return special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - np.log1p(cov**2)

    return np.exp(find_root(excess, _LOG_SHAPES, args=(cov,)).x)


class Weibull(ScipyDistribution):
    """The Weibull distribution.

    Args:
        mean, std, cov: its mean, with its standard deviation or the ratio of that to the mean.
        shape, scale: instead of those, its modulus, and its 63rd percentile less ``shift``.
        shift: its least value. ``mean`` and ``cov`` include it.
    """

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        shape: Any = None,
        scale: Any = None,
        shift: Any = 0.0,
    ) -> None:
        shift = _checked(self, "shift", shift)
        if moments := _above_shift(self, shift, mean, std, cov, shape=shape, scale=scale):
            shape = through_numpy(_weibull_shape, moments[1] / moments[0])
            scale = moments[0] / torch.lgamma(1 + 1 / shape).exp()
        shape, scale = _checked(self, "shape", shape, True), _checked(self, "scale", scale, True)
        super().__init__(stats.weibull_min, shape, shift, scale)

    def from_normal(self, u: Any) -> Tensor:
        shape, shift, scale = self._arguments
        return shift + scale * _unit_exponential(as_tensor(u)) ** (1 / shape)


class Gamma(ScipyDistribution):
    """The Gamma distribution.

    Args:
        mean, std, cov: its mean, with its standard deviation or the ratio of that to the mean.
        shape, scale: instead of those, its own parameters. The mean is ``shape * scale + shift``.
        shift: its least value. ``mean`` and ``cov`` include it.
    """

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        shape: Any = None,
        scale: Any = None,
        shift: Any = 0.0,
    ) -> None:
        shift = _checked(self, "shift", shift)
        if moments := _above_shift(self, shift, mean, std, cov, shape=shape, scale=scale):
            shape, scale = (moments[0] / moments[1]) ** 2, moments[1] ** 2 / moments[0]
        shape, scale = _checked(self, "shape", shape, True), _checked(self, "scale", scale, True)
        super().__init__(stats.gamma, shape, shift, scale)

    def from_normal(self, u: Any) -> Tensor:
        def invert(u: Array, shape: Array) -> Array:
            x, tail, lower = np.empty(u.shape), special.ndtr(-np.abs(u)), u <= 0
            x[lower] = special.gammaincinv(shape[lower], tail[lower])
            x[~lower] = special.gammainccinv(shape[~lower], tail[~lower])
            return x

        shape, shift, scale = self._arguments
        return shift + scale * through_numpy(invert, as_tensor(u), shape)


class Beta(ScipyDistribution):
    """The Beta distribution.

    Args:
        mean, std, cov: its mean, with its standard deviation or the ratio of that to the mean.
        alpha, beta: instead of those, its two shape parameters.
        low, high: its range.
    """

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
        alpha: Any = None,
        beta: Any = None,
        low: Any = 0.0,
        high: Any = 1.0,
    ) -> None:
        low = _checked(self, "low", low)
        width = _checked(self, "high - low", _checked(self, "high", high) - low, True)
        if moments := _moments(self, mean, std, cov, alpha=alpha, beta=beta):
            share = (moments[0] - low) / width
            size = share * (1 - share) / (moments[1] / width) ** 2 - 1
            if not (size > 0).all() and not is_lenient():
                raise InputError(
                    "Beta: the mean must lie between low and high, and std must be below "
                    "sqrt((mean - low) * (high - mean))."
                )
            alpha, beta = share * size, (1 - share) * size
        alpha, beta = _checked(self, "alpha", alpha, True), _checked(self, "beta", beta, True)
        super().__init__(stats.beta, alpha, beta, low, width)

    def from_normal(self, u: Any) -> Tensor:
        def invert(u: Array, a: Array, b: Array, low: Array, width: Array) -> Array:
            a, b, tail = np.where(u <= 0, a, b), np.where(u <= 0, b, a), special.ndtr(-np.abs(u))
            # SciPy's root finder gives up near 0, where the series' first term is exact.
            series = np.exp((np.log(a * tail) + special.betaln(a, b)) / a)
            exact = series * (b + 1) < _FIRST_TERM
            inset = width * np.where(exact, series, special.betaincinv(a, b, tail))
            return np.where(u <= 0, low + inset, low + width - inset)

        return through_numpy(invert, as_tensor(u), *self._arguments)


class Exponential(ScipyDistribution):
    """The exponential distribution.

    Args:
        mean: its mean. If it is given alone, the distribution starts at zero.
        std, cov: its standard deviation, or the ratio of that to the mean. With either, the
            distribution starts at ``mean - std``.
        rate: instead of those, one over the mean.
    """

    def __init__(
        self, *, mean: Any = None, std: Any = None, cov: Any = None, rate: Any = None
    ) -> None:
        if mean is not None and std is None and cov is None:
            std = mean = _checked(self, "mean", mean, True)
        if moments := _moments(self, mean, std, cov, rate=rate):
            super().__init__(stats.expon, moments[0] - moments[1], moments[1])
        else:
            super().__init__(stats.expon, 0.0, 1 / _checked(self, "rate", rate, True))

    def from_normal(self, u: Any) -> Tensor:
        start, scale = self._arguments
        return start + scale * _unit_exponential(as_tensor(u))


class Uniform(ScipyDistribution):
    """The uniform distribution.

    Args:
        low, high: its range.
        mean, std, cov: instead, its mean, with its standard deviation or their ratio.
    """

    def __init__(
        self,
        *,
        low: Any = None,
        high: Any = None,
        mean: Any = None,
        std: Any = None,
        cov: Any = None,
    ) -> None:
        if moments := _moments(self, mean, std, cov, low=low, high=high):
            low, high = (moments[0] + side * math.sqrt(3) * moments[1] for side in (-1, 1))
        low, self._high = _checked(self, "low", low), _checked(self, "high", high)
        super().__init__(stats.uniform, low, _checked(self, "high - low", self._high - low, True))

    def from_normal(self, u: Any) -> Tensor:
        u, (low, width) = as_tensor(u), self._arguments
        return torch.where(u <= 0, low + width * normal_cdf(u), self._high - width * normal_cdf(-u))

    def to_normal(self, x: Any) -> Tensor:
        x, (low, width) = as_tensor(x), self._arguments
        lower, upper = ((x - low) / width).clamp(0, 1), ((self._high - x) / width).clamp(0, 1)
        return torch.where(lower < upper, torch.special.ndtri(lower), -torch.special.ndtri(upper))


def fixed_arguments(law: LogNormal | Weibull | Gamma | Beta) -> dict[str, Tensor]:
    """Return the arguments that set the bounds of ``law``, which new moments do not change."""
    *_, low, width = law._arguments  # noqa: SLF001
    return {"low": low, "high": low + width} if isinstance(law, Beta) else {"shift": low}
