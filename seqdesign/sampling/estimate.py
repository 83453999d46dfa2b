"""An answer, with how far it can be trusted."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.optimize import bisect
from scipy.special import ndtr, ndtri, stdtrit

from seqdesign.errors import check_number
from seqdesign.probability.tensors import Array
from seqdesign.sampling.quantities import Failure, Quantity
from seqdesign.sampling.spread import Spread
from seqdesign.wording import as_text, estimate_rows, html_table

_DRAWS = 1000
_SUREST = 6.0  # standard deviations: no confidence is claimed beyond 1 - 1e-9


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """The value of a quantity, with its error.

    Attributes:
        value: for a failure probability, its posterior mean: the probability over the inputs and
            everything unknown together.
        epistemic_std: the part of ``std`` that only experiments can reduce.
        sampling_std: the part that more samples would reduce.
        unexplored_parts: ``unexplored`` by its cause: ``"beyond"`` the runs, ``"between"`` a
            campaign's probes, outside ``"bounds"``, or where the simulator ``"crashes"``.
        calls: simulator runs and tests by name; ``name[i]`` is a node's i-th cheaper model.
        uncertainty: each unknown node's share of the epistemic uncertainty.
        sensitivity: each random input's share in reaching the event or the tail.
        diagnostics: what the method found on its way, such as levels or design points.
        draws: the distribution of the quantity over what is unknown, where it was computed.
    """

    quantity: Quantity
    value: float
    epistemic_std: float = 0.0
    sampling_std: float = 0.0
    method: str = ""
    calls: dict[str, int] = field(default_factory=dict)
    cost: float = 0.0
    warnings: tuple[str, ...] = ()
    uncertainty: dict[str, float] = field(default_factory=dict)
    sensitivity: dict[str, float] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict, compare=False)
    draws: Array | None = field(default=None, compare=False)
    unexplored_parts: dict[str, float] = field(default_factory=dict)
    _spread: Spread | None = field(default=None, compare=False)  # `draws`, with their far tails
    _doubt: float = 0.0  # a floor on the epistemic std, from the guards against too sure a GP
    _trials: float = 0.0  # if the event happened always or never: in how many plain samples
    _unconfirmed: float = 0.0  # the share of the event that lies where no simulator can be run
    _freedom: float = math.inf  # degrees of freedom of sampling_std

    @property
    def std(self) -> float:
        return math.hypot(self.epistemic_std, self.sampling_std)

    @property
    def cov(self) -> float:
        """The coefficient of variation, ``std / abs(value)``."""
        return self.std / abs(self.value) if self.value else math.inf

    @property
    def reliability_index(self) -> float | None:
        """Beta, for a failure probability; None for another quantity."""
        return float(-ndtri(self.value)) if isinstance(self.quantity, Failure) else None

    @property
    def unexplored(self) -> float:
        """The probability that has not been looked at. Any of it may fail in truth."""
        return min(math.fsum(self.unexplored_parts.values()), 1.0)

    @property
    def _unrunnable(self) -> float:
        return sum(self.unexplored_parts.get(cause, 0.0) for cause in ("bounds", "crashes"))

    def _spreading(self, spread: Spread) -> "Estimate":
        """The same value, with this distribution over what is unknown."""
        std = max(spread.std, self._doubt)
        return replace(self, epistemic_std=std, draws=spread.evenly(_DRAWS), _spread=spread)

    def _bound(self, level: float, epistemic: bool = True) -> float:
        """The quantile that follows from the spread and the sampling error, or the latter alone."""
        value, z = self.value, float(ndtri(level))
        probability = isinstance(self.quantity, Failure)
        sampling = self.sampling_std * abs(float(stdtrit(self._freedom, level)))
        if self._spread is not None and epistemic:
            centre, end = self._spread.quantiles([0.5, level]).tolist()
            offset = max(abs(end - centre), abs(z) * self._doubt)
            sampling *= min(1.0, end / value) if probability and value else 1.0
            return centre + math.copysign(math.hypot(offset, sampling), z)
        width = math.hypot(z * self.epistemic_std * epistemic, sampling)
        if probability and 0 < value < 0.5:  # such errors are skewed: use a lognormal
            ratio = min(width / (abs(z) or 1) / value, 1e100)
            return value * math.exp(z * math.sqrt(math.log1p(ratio**2)))
        return value + math.copysign(width, z)

    def quantile(self, level: float) -> float:
        """The value that the truth lies below with this probability: a one-sided bound."""
        level = check_number("level", level, above=0, below=1)
        probability = isinstance(self.quantity, Failure)
        if math.isnan(self.value):
            return float(level > 0.5) if probability else math.copysign(math.inf, level - 0.5)
        bound = self._bound(level)
        if self._trials and self.value < 0.5 < level:  # the exact binomial bound
            bound = max(bound, self.value - math.expm1(math.log1p(-level) / self._trials))
        elif self._trials and level < 0.5 < self.value:
            bound = min(bound, level ** (1 / self._trials))
        return min(max(bound, 0.0), 1.0) if probability else bound

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The range that holds the truth with this probability, over both kinds of error.

        It is widened, if need be, to hold ``value`` and its sampling error. If the event happened
        always or never, it is one-sided.
        """
        tail = (1 - check_number("level", level, above=0, below=1)) / (1 if self._trials else 2)
        low, high = self.quantile(tail), self.quantile(1 - tail)
        if math.isnan(self.value):
            return low, high
        low = min(low, self._bound(tail, epistemic=False))
        high = max(high, self._bound(1 - tail, epistemic=False))
        return (
            (max(low, 0.0), min(high, 1.0)) if isinstance(self.quantity, Failure) else (low, high)
        )

    def _chance_below(self, target: float) -> float:
        """The posterior probability that the truth is below ``target``."""

        def excess(z: float) -> float:
            return self.quantile(float(ndtr(z))) - target

        if excess(-_SUREST) >= 0:
            return float(ndtr(-_SUREST))
        if excess(_SUREST) <= 0:
            return float(ndtr(_SUREST))
        return float(ndtr(bisect(excess, -_SUREST, _SUREST, xtol=1e-4)))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None for a number that is not finite."""

        def finite(number: float | None) -> float | None:
            return float(number) if number is not None and math.isfinite(number) else None

        numbers = ("value", "std", "epistemic_std", "sampling_std", "reliability_index", "cost")
        return {
            "quantity": str(self.quantity),
            **{name: finite(getattr(self, name)) for name in numbers},
            "interval": [finite(end) for end in self.interval()],
            "unexplored": self.unexplored,
            "unexplored_parts": dict(self.unexplored_parts),
            "method": self.method,
            "calls": dict(self.calls),
            "uncertainty": dict(self.uncertainty),
            "sensitivity": dict(self.sensitivity),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        return as_text(estimate_rows(self.to_dict()))

    def _repr_html_(self) -> str:
        return html_table((), estimate_rows(self.to_dict()))
