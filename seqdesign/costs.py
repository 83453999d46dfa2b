"""An expected cost in money."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

from seqdesign.errors import check_number


class Cost(float):
    """An expected cost. It is a plain number, which also knows its parts and its error.

    Args:
        parts: the amounts that add up to it, by name.
        std: its standard error, from the sampling and from any surrogates.

    Example:
        >>> cost = sd.Cost({"repairs": 30.0, "failure": 70.0}, std=2.0)
        >>> cost + 1, round(cost.interval()[1])
        (101.0, 104)
    """

    parts: dict[str, float]
    std: float

    def __new__(cls, parts: Mapping[str, float], std: float = 0.0) -> "Cost":
        cost = super().__new__(cls, math.fsum(parts.values()))
        cost.parts, cost.std = dict(parts), float(std)
        return cost

    def __reduce__(self) -> tuple[Any, ...]:
        return Cost, (self.parts, self.std)

    @property
    def value(self) -> float:
        """The cost as a plain ``float``."""
        return float(self)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the range that holds the true expected cost.

        Args:
            level: the probability with which it does so.

        Returns:
            Its two ends.
        """
        z = NormalDist().inv_cdf((1 + check_number("level", level, above=0, below=1)) / 2)
        low = self - z * self.std
        return max(low, 0.0) if min(self.parts.values()) >= 0 else low, self + z * self.std

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON, with None for a number that is not finite."""
        if not math.isfinite(self + self.std):
            return {"value": None, "std": None, "interval": [None, None], "parts": {}}
        interval = list(self.interval())
        return {"value": self.value, "std": self.std, "interval": interval, "parts": self.parts}
