"""The independent estimates in a campaign's file, compared with the campaign's own estimate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from seqdesign import wording
from seqdesign.campaign.store import Store

# Two estimates agree if they differ by at most this many standard errors. Chance exceeds that once
# in 370 times.
_AGREEING = 3.0


def _value_std(estimate: Mapping[str, Any]) -> float:
    """Return the standard error of an estimate's value, without the parameters' spread.

    Two posterior means share that spread, so it is no part of their difference.
    """
    std = estimate["std"] if estimate.get("value_std") is None else estimate["value_std"]
    return math.inf if std is None else float(std)


@dataclass(frozen=True)
class IndependentEstimate:
    """An estimate that was ``found`` by another method, together with the campaign's ``own``.

    Both are in the form that ``Estimate.to_dict()`` gives.

    Attributes:
        comparable: whether both were made for the same model, design and results of tests.
    """

    at: str
    found: Mapping[str, Any]
    own: Mapping[str, Any]
    comparable: bool

    @property
    def gap(self) -> float | None:
        """Its value less the campaign's, in standard errors of that difference."""
        if not self.comparable or None in (self.found["value"], self.own["value"]):
            return None
        error = math.hypot(_value_std(self.found), _value_std(self.own))
        difference = float(self.found["value"] - self.own["value"])
        return difference / error if error else difference and math.copysign(math.inf, difference)

    @property
    def disagrees(self) -> bool:
        return abs(self.gap or 0.0) > _AGREEING

    @property
    def finding(self) -> str:
        if self.gap is None:
            return "not comparable: the model, the design or the tests' results have changed"
        side = "above" if self.gap > 0 else "below"
        verdict = "disagrees" if self.disagrees else "agrees"
        return f"{verdict}: {abs(self.gap):.1f} standard errors {side} the campaign's"

    @property
    def warning(self) -> str:
        return (
            f"A check by {self.found['method']} gave {wording.number(self.found['value'], 3)}, and "
            f"{self.finding}. Find out which is wrong before you rely on either."
        )


def independent_estimates(
    store: Store, own: Mapping[str, Any], question: str
) -> list[IndependentEstimate]:
    """Return the stored independent estimates of the same quantity as ``own``, oldest first.

    ``question`` is the checksum of the campaign's model, design and results of tests.
    """
    return [
        IndependentEstimate(row["at"], row["estimate"], own, row["question"] == question)
        for row in store.setting("checks", [])
        if row["estimate"]["quantity"] == own["quantity"]
    ]
