"""Accepting ``scipy.stats`` and ``torch.distributions`` objects as distributions."""

import numbers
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
from seqdesign.probability.discrete import Discrete, ScipyCount
from seqdesign.probability.distribution import LAST_BELOW_ONE, Distribution, ScipyDistribution
from seqdesign.probability.tensors import Array, as_array, as_tensor, normal_cdf, through_numpy

_LONGEST_REPR = 60  # the most characters of a wrong argument that an error message shows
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
    td.Bernoulli: lambda d: Discrete([0.0, 1.0], _two_chances(d)),
    td.Categorical: lambda d: Discrete(np.arange(d.probs.shape[-1]), d.probs),
    td.Binomial: lambda d: ScipyCount(stats.binom, d.total_count, d.probs),
    td.Poisson: lambda d: ScipyCount(stats.poisson, d.rate),
    td.Geometric: lambda d: ScipyCount(stats.geom, d.probs, loc=-1.0),
    td.NegativeBinomial: lambda d: ScipyCount(stats.nbinom, d.total_count, 1 - as_tensor(d.probs)),
}


def _two_chances(source: td.Bernoulli) -> list[Tensor]:
    return [1 - as_tensor(source.probs), as_tensor(source.probs)]


class _TorchDistribution(Distribution):
    """A torch distribution with no equivalent here. Its ``icdf`` is exact to about 8 sigma."""

    def __init__(self, source: td.Distribution) -> None:
        self._source = source

    def from_normal(self, u: Any) -> Tensor:
        held = as_tensor(u).clamp(-LAST_BELOW_ONE, LAST_BELOW_ONE)
        return as_tensor(self._source.icdf(normal_cdf(held)))

    def to_normal(self, x: Any) -> Tensor:
        return torch.special.ndtri(as_tensor(self._source.cdf(as_tensor(x))))

    def log_prob(self, x: Any) -> Tensor:
        return as_tensor(self._source.log_prob(as_tensor(x)))

    def __repr__(self) -> str:
        return repr(self._source)


class _ScipyBatch(ScipyDistribution):
    """One of SciPy's newer distribution objects that holds arrays of parameters.

    It cannot be evaluated for only some of those parameters, so every argument is broadcast to
    their whole shape.
    """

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
            f"{type(source).__name__} has no inverse CDF. Use a scalar distribution "
            "from seqdesign or scipy.stats; for a mixture, use Mixture."
        ) from None
    return wrapped


def _from_frozen(source: Any) -> Distribution:
    family = source.dist
    shapes = (family.shapes or "").replace(",", " ").split()
    named = dict(zip([*shapes, "loc", "scale"], source.args, strict=False))
    given = {"loc": 0.0, "scale": 1.0, **named, **source.kwds}
    wrapped: Distribution
    if hasattr(family, "xk"):  # rv_discrete(values=...)
        return Discrete(family.xk + given["loc"], family.pk)
    if isinstance(family, stats.rv_discrete):
        wrapped = ScipyCount(family, *(given[name] for name in shapes), loc=given["loc"])
    else:
        wrapped = ScipyDistribution(family, *(given[name] for name in (*shapes, "loc", "scale")))
    if not families.is_lenient() and wrapped.from_normal(0.0).isnan().all():
        fixed = " For a fixed number, use model.constant()." * (
            not np.any(as_array(given["scale"]))
        )
        raise InputError(
            f"scipy.stats.{family.name} has impossible parameters: {given!r:.200}.{fixed}"
        )
    return wrapped


def _from_newer_scipy(source: Any) -> Distribution:
    """Wrap one of SciPy's newer distribution objects, such as ``scipy.stats.Normal(mu=1)``."""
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
    if any("Discrete" in kind.__name__ for kind in type(source).__mro__):
        family.logpmf = source.logpmf
        return ScipyCount(family)
    shape = np.shape(source.support()[0])
    return _ScipyBatch(family, shape) if shape else ScipyDistribution(family)


def is_data(source: Any) -> bool:
    """Return whether ``source`` is samples, or a distribution estimated from them, as by a KDE."""
    estimates = ("gaussian_kde", "ECDFResult", "EmpiricalDistributionFunction", "ECDF")
    listed = isinstance(source, list | tuple) or len(getattr(source, "shape", ())) > 0
    return listed or any(kind.__name__ in estimates for kind in type(source).__mro__)


def is_number(source: Any) -> bool:
    return isinstance(source, numbers.Real) or getattr(source, "shape", None) == ()


def _refusal(source: Any) -> InputError:
    if is_number(source):
        return InputError(f"{float(source):g} is no distribution. Use model.constant() for it.")
    if is_data(source):
        return InputError(
            f"a {type(source).__name__} is no distribution. For data, give Empirical(samples)."
        )
    return InputError(
        f"{source!r:.{_LONGEST_REPR}} is not a distribution. Give one such as "
        "Normal(mean=0, std=1), a frozen scipy.stats distribution or a torch.distributions object."
    )


def as_scalar_distribution(source: Any) -> Distribution:
    distribution = as_distribution(source)
    if distribution.from_normal(0.0).ndim:
        raise InputError("its distribution must be scalar. For a vector, see model.field().")
    return distribution


def as_distribution(source: Any) -> Distribution:
    """Return ``source`` as one of our distributions."""
    generic = stats.rv_continuous | stats.rv_discrete
    if isinstance(source, Distribution):
        return source
    if isinstance(source, td.Distribution):
        return _from_torch(source)
    if isinstance(getattr(source, "dist", None), generic):
        return _from_frozen(source)
    if isinstance(source, stats.rv_histogram):
        return ScipyDistribution(source)
    if isinstance(source, generic) and not (source.numargs or hasattr(stats, source.name)):
        return _from_frozen(source.freeze())  # the user's own, which takes no parameter
    if hasattr(source, "iccdf"):
        return _from_newer_scipy(source)
    raise _refusal(source)
