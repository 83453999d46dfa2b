"""An answer, with how far it can be trusted."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from seqdesign.errors import check_number
from seqdesign.model.graphs import html_table
from seqdesign.probability.tensors import Array
from seqdesign.sampling.quantities import Failure, Quantity
from seqdesign.wording import as_text, estimate_rows


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """The value of a quantity, with its error.

    Attributes:
        epistemic_std: the part of ``std`` that only experiments can reduce.
        sampling_std: the part that more samples would reduce.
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
    _doubt: float = (
        0.0  # a floor on the epistemic std, from the guards against a GP that is too sure
    )
    _trials: float = 0.0  # if the event happened always or never: in how many plain samples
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

    def quantile(self, level: float) -> float:
        """The value that the truth lies below with this probability: a one-sided bound."""
        level = check_number("level", level, above=0, below=1)
        value, z = self.value, float(ndtri(level))
        probability = isinstance(self.quantity, Failure)
        if math.isnan(value):
            return float(z > 0) if probability else math.copysign(math.inf, z)
        sampling = self.sampling_std * abs(float(stdtrit(self._freedom, level)))
        if self._trials:  # the exact binomial bound, one-sided since the other side is certain
            sampling = -math.expm1(math.log(2 * min(level, 1 - level)) / self._trials)
        if self.draws is None:
            width = math.hypot(z * self.epistemic_std, sampling)
            if probability and 0 < value < 0.5:  # such errors are skewed: use a lognormal
                spread = math.sqrt(math.log1p((width / (abs(z) or 1) / value) ** 2))
                return min(1.0, value * math.exp(z * spread))
            bound = value + math.copysign(width, z)
        else:
            centre, end = np.quantile(self.draws, [0.5, level]).tolist()
            offset = max(abs(end - centre), abs(z) * self._doubt)
            sampling *= min(1.0, end / value) if probability and value else 1.0
            bound = centre + math.copysign(math.hypot(offset, sampling), z)
        return min(max(bound, 0.0), 1.0) if probability else bound

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The range that holds the truth with this probability, over both kinds of error."""
        tail = (1 - check_number("level", level, above=0, below=1)) / 2
        low, high = self.quantile(tail), self.quantile(1 - tail)
        return min(low, self.value), max(high, self.value)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None for a number that is not finite."""

        def finite(number: float | None) -> float | None:
            return float(number) if number is not None and math.isfinite(number) else None

        numbers = ("value", "std", "epistemic_std", "sampling_std", "reliability_index", "cost")
        return {
            "quantity": str(self.quantity),
            **{name: finite(getattr(self, name)) for name in numbers},
            "interval": [finite(end) for end in self.interval()],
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
