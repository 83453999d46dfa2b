"""The same kind of distribution, with another mean or standard deviation."""

import math
from typing import Any

from torch import Tensor

from seqdesign.probability.distribution import Distribution
from seqdesign.probability.families import Beta, Gamma, LogNormal, Weibull, fixed_arguments
from seqdesign.probability.tensors import as_tensor


class _Rescaled(Distribution):
    """The distribution of ``offset + factor * x``."""

    def __init__(self, law: Distribution, offset: float, factor: float) -> None:
        self._law, self._offset, self._factor = law, offset, factor

    def _original(self, x: Any) -> Tensor:
        return (as_tensor(x) - self._offset) / self._factor

    def from_normal(self, u: Any) -> Tensor:
        return self._offset + self._factor * self._law.from_normal(u)

    def to_normal(self, x: Any) -> Tensor:
        return self._law.to_normal(self._original(x))

    def log_prob(self, x: Any) -> Tensor:
        return self._law.log_prob(self._original(x)) - math.log(self._factor)


def with_moments(
    law: Distribution, mean: float | None = None, std: float | None = None
) -> Distribution:
    """Return ``law`` with a new mean or standard deviation. One that is None is kept.

    A lognormal, Weibull, Gamma or Beta distribution keeps its family and its bounds. Any other is
    shifted and stretched.
    """
    mean, std = law.mean if mean is None else mean, law.std if std is None else std
    if isinstance(law, LogNormal | Weibull | Gamma | Beta):
        return type(law)(mean=mean, std=std, **fixed_arguments(law))
    factor = std / law.std
    return _Rescaled(law, mean - factor * law.mean, factor)
