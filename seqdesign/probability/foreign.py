"""Accepting ``scipy.stats`` and ``torch.distributions`` objects as distributions."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtr
from torch import Tensor
from torch import distributions as td

from seqdesign.errors import InputError
from seqdesign.probability import families
from seqdesign.probability.distribution import Distribution, ScipyDistribution
from seqdesign.probability.tensors import Array, as_tensor, normal_cdf, through_numpy

_REACH = 8.0  # standard deviations, beyond which a float64 CDF rounds to one
# Torch's own CDFs lose the tails, and several have no inverse: use ours or SciPy's.
_EQUIVALENTS: dict[type, Callable[[Any], Distribution]] = {
    td.Normal: lambda d: families.Normal(mean=d.loc, std=d.scale),
    td.LogNormal: lambda d: families.LogNormal(log_mean=d.loc, log_std=d.scale),
    td.Gumbel: lambda d: families.Gumbel(loc=d.loc, scale=d.scale),
    td.Weibull: lambda d: families.Weibull(shape=d.concentration, scale=d.scale),
    td.Gamma: lambda d: families.Gamma(shape=d.concentration, scale=1 / as_tensor(d.rate)),
    td.Beta: lambda d: families.Beta(alpha=d.concentration1, beta=d.concentration0),
    td.Exponential: lambda d: families.Exponential(rate=d.rate),
    td.Uniform: lambda d: families.Uniform(low=d.low, high=d.high),
    td.StudentT: lambda d: ScipyDistribution(stats.t, d.df, d.loc, d.scale),
    td.Laplace: lambda d: ScipyDistribution(stats.laplace, d.loc, d.scale),
    td.Cauchy: lambda d: ScipyDistribution(stats.cauchy, d.loc, d.scale),
    td.HalfNormal: lambda d: ScipyDistribution(stats.halfnorm, 0.0, d.scale),
    td.HalfCauchy: lambda d: ScipyDistribution(stats.halfcauchy, 0.0, d.scale),
    td.Pareto: lambda d: ScipyDistribution(stats.pareto, d.alpha, 0.0, d.scale),
    td.InverseGamma: lambda d: ScipyDistribution(stats.invgamma, d.concentration, 0.0, d.rate),
    td.FisherSnedecor: lambda d: ScipyDistribution(stats.f, d.df1, d.df2),
}


class _TorchDistribution(Distribution):
    """Any other torch distribution, through its ``icdf``: exact to about 8 sigma."""

    def __init__(self, source: td.Distribution) -> None:
        self._source = source

    def from_normal(self, u: Any) -> Tensor:
        return as_tensor(self._source.icdf(normal_cdf(as_tensor(u).clamp(-_REACH, _REACH))))

    def to_normal(self, x: Any) -> Tensor:
        return torch.special.ndtri(as_tensor(self._source.cdf(as_tensor(x))))

    def log_prob(self, x: Any) -> Tensor:
        return as_tensor(self._source.log_prob(as_tensor(x)))

    def __repr__(self) -> str:
        return repr(self._source)


class _ScipyBatch(ScipyDistribution):
    """One of SciPy's newer objects that holds arrays of parameters, so it takes no part of them."""

    def __init__(self, family: Any, shape: tuple[int, ...]) -> None:
        super().__init__(family)
        self._shape = shape

    def _whole(self, values: Any) -> Tensor:
        values = as_tensor(values)
        return values.expand(torch.broadcast_shapes(values.shape, self._shape))

    def from_normal(self, u: Any) -> Tensor:
        def invert(u: Array) -> Array:
            tail = ndtr(-np.abs(u))
            return np.where(u <= 0, self._family.ppf(tail), self._family.isf(tail))

        return through_numpy(invert, self._whole(u))

    def to_normal(self, x: Any) -> Tensor:
        return super().to_normal(self._whole(x))

    def log_prob(self, x: Any) -> Tensor:
        return super().log_prob(self._whole(x))

    def __repr__(self) -> str:
        return f"{self._family.name}(...)"


def _from_torch(source: td.Distribution) -> Distribution:
    for kind, convert in _EQUIVALENTS.items():
        if isinstance(source, kind):
            return convert(source)
    wrapped = _TorchDistribution(source)
    try:
        wrapped.from_normal(0.0)
    except NotImplementedError:
        raise InputError(
            f"{type(source).__name__} has no inverse CDF. Use a continuous scalar distribution "
            "from seqdesign or scipy.stats; for a mixture, use Mixture."
        ) from None
    return wrapped


def _from_frozen(source: Any) -> Distribution:
    names = [*(source.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, source.args, strict=False)), **source.kwds}
    wrapped = ScipyDistribution(source.dist, *(given[name] for name in names))
    if wrapped.from_normal(0.0).isnan().all():
        raise InputError(f"scipy.stats.{source.dist.name} has impossible parameters: {given}.")
    return wrapped


def as_scalar_distribution(source: Any) -> Distribution:
    distribution = as_distribution(source)
    if distribution.from_normal(0.0).ndim:
        raise InputError("its distribution must be scalar. Add a node for each component.")
    return distribution


def as_distribution(source: Any) -> Distribution:
    """Return ``source`` as one of our distributions."""
    if isinstance(source, Distribution):
        return source
    if isinstance(source, td.Distribution):
        return _from_torch(source)
    if isinstance(getattr(source, "dist", None), stats.rv_continuous):
        return _from_frozen(source)
    if isinstance(source, stats.rv_histogram):
        return ScipyDistribution(source)
    if hasattr(source, "iccdf") and "Discrete" not in repr(type(source).__mro__):
        family = SimpleNamespace(
            name=type(source).__name__,
            ppf=source.icdf,
            isf=source.iccdf,
            cdf=source.cdf,
            sf=source.ccdf,
            logpdf=source.logpdf,
            mean=source.mean,
            std=source.standard_deviation,
        )
        shape = np.shape(source.support()[0])
        return _ScipyBatch(family, shape) if shape else ScipyDistribution(family)
    raise InputError(
        f"{source!r} is not a continuous distribution. Give one such as Normal(mean=0, std=1), "
        "a frozen scipy.stats distribution or a torch.distributions object."
    )
