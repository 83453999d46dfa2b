"""Distributions made from others."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from seqdesign.errors import InputError, check_number
from seqdesign.probability.discrete import Discrete, score_before
from seqdesign.probability.distribution import Distribution, ScipyDistribution
from seqdesign.probability.foreign import as_distribution, is_number
from seqdesign.probability.tensors import as_tensor, normal_cdf

_STANDARD = ScipyDistribution(stats.norm)
_MOST_STEPS = 200  # the most steps of the search for a quantile: enough for bisection alone
# The search ends when the error in the score is below the first, or when the relative width of its
# bracket is below the second, which is the precision of float64.
_SCORE_TOLERANCE, _LAST_BITS = 1e-12, 4e-16
_INSIDE = 1e-12  # added to the lowest score, so that it lies past the last value that is cut off


class Truncated(Distribution):
    """A distribution that is cut to a range.

    Args:
        distribution: a distribution from seqdesign, SciPy or torch.
        low, high: the range, which includes its ends; either may be left out.
    """

    def __init__(
        self, distribution: Any, *, low: float = -math.inf, high: float = math.inf
    ) -> None:
        self._base, self._low, self._high = as_distribution(distribution), low, high
        start, end = self._base.to_normal(low), self._base.to_normal(high)
        if not self._base.continuous:
            start = score_before(self._base, low) + _INSIDE
        if not (start < end).all():
            raise InputError(
                f"Truncated: {self._base!r} has no probability between low={low} and high={high}."
            )
        # In the base's normal space every truncation is a truncated standard normal.
        self._cut = ScipyDistribution(stats.truncnorm, start, end)

    @property
    def continuous(self) -> bool:
        return self._base.continuous

    def from_normal(self, u: Any) -> Tensor:
        return self._base.from_normal(self._cut.from_normal(u)).clamp(self._low, self._high)

    def to_normal(self, x: Any) -> Tensor:
        return self._cut.to_normal(self._base.to_normal(x))

    def log_prob(self, x: Any) -> Tensor:
        x = as_tensor(x)
        median = self._cut.from_normal(0.0)
        log_kept = _STANDARD.log_prob(median) - self._cut.log_prob(median)
        inside = self._base.log_prob(x) - log_kept
        return inside.where((x >= self._low) & (x <= self._high), -math.inf)

    def __repr__(self) -> str:
        return f"Truncated({self._base!r}, low={self._low:g}, high={self._high:g})"


class Mixture(Distribution):
    """A weighted mixture of distributions.

    Args:
        components: distributions from seqdesign, SciPy or torch. A plain number is a point mass.
        weights: one for each component. They need not sum to one, and are equal by default.

    Example:
        >>> impact = sd.Mixture([0, sd.Gumbel(mean=50, cov=0.2)], weights=[0.999, 0.001])
        >>> float(impact.quantile(0.99)), round(impact.mean, 3)
        (0.0, 0.05)
    """

    def __init__(
        self, components: Sequence[Any], *, weights: Sequence[float] | None = None
    ) -> None:
        self._components = [
            Discrete([c]) if is_number(c) else as_distribution(c) for c in components
        ]
        weights = [1.0] * len(components) if weights is None else list(weights)
        if not self._components or len(weights) != len(components):
            raise InputError("Mixture needs at least one component, and one weight for each.")
        sizes = [check_number("A mixture weight", weight, above=0) for weight in weights]
        self._parts = [(s / sum(sizes), c) for s, c in zip(sizes, self._components, strict=True)]

    def to_normal(self, x: Any) -> Tensor:
        scores = [(weight, part.to_normal(x)) for weight, part in self._parts]
        lower, upper = (
            as_tensor(sum(weight * normal_cdf(side * score) for weight, score in scores))
            for side in (1, -1)
        )
        score = torch.special.ndtri(torch.minimum(lower, upper))
        return score.where(lower < upper, -score)

    @property
    def continuous(self) -> bool:
        return all(part.continuous for part in self._components)

    @property
    def mean(self) -> float:
        return sum(weight * part.mean for weight, part in self._parts)

    @property
    def std(self) -> float:
        mean = self.mean
        return math.sqrt(sum(w * (p.std**2 + (p.mean - mean) ** 2) for w, p in self._parts))

    def _point_mass(self, u: Tensor, high: Tensor) -> Tensor:
        """Return the point mass whose range of scores holds ``u``, or NaN if none is found.

        Only the largest value up to ``high`` of each discrete component is tried.
        """
        found = torch.full_like(high, math.nan)
        for part in (part for part in self._components if not part.continuous):
            x = part.from_normal(part.to_normal(high))
            found = x.where((score_before(self, x) < u) & (u <= self.to_normal(x)), found)
        return found

    def _solve(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the quantile and its slope, by Newton's method with bisection as a safeguard."""
        ends = torch.broadcast_tensors(*(part.from_normal(u) for part in self._components))
        low, high = torch.stack(ends).aminmax(dim=0)
        x = (low + high) / 2
        for _ in range(_MOST_STEPS):
            score = self.to_normal(x)
            low, high = low.where(score >= u, x), high.where(score < u, x)
            stretch = self._stretch(x, score)
            mass = self._point_mass(u, high)
            arrived = ((score - u).abs() < _SCORE_TOLERANCE) & stretch.isfinite()
            done = arrived | ~(high - low > _LAST_BITS * x.abs()) | ~mass.isnan()
            if done.all():
                break
            newton = x - (score - u) * stretch
            x = x.where(done, newton.where((newton > low) & (newton < high), (low + high) / 2))
        slope = self._stretch(x, u).nan_to_num(0.0, 0.0)
        return x.where(mass.isnan(), mass), slope * mass.isnan()

    def from_normal(self, u: Any) -> Tensor:
        u = as_tensor(u)
        with torch.no_grad():
            x, slope = self._solve(u)
        if not torch.is_grad_enabled():
            return x
        residual = (u - self.to_normal(x)).nan_to_num(0.0, 0.0, 0.0)
        return x + slope * (residual - residual.detach())  # the implicit gradient

    def _stretch(self, x: Tensor, score: Tensor) -> Tensor:
        """Return dx/du at ``x``, whose normal score is ``score``."""
        return (-0.5 * (score**2 + math.log(2 * math.pi)) - self.log_prob(x)).exp()

    def log_prob(self, x: Any) -> Tensor:
        terms = [math.log(weight) + part.log_prob(x) for weight, part in self._parts]
        return torch.stack(torch.broadcast_tensors(*terms)).logsumexp(0)

    def __repr__(self) -> str:
        weights = ", ".join(f"{weight:.3g}" for weight, _ in self._parts)
        return f"Mixture({self._components!r}, weights=[{weights}])"
