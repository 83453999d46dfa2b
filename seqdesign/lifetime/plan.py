"""A schedule of inspections, with what it is expected to cost."""

from dataclasses import dataclass
from typing import Any

from seqdesign import wording
from seqdesign.costs import Cost
from seqdesign.sampling.estimate import Estimate


@dataclass(frozen=True, kw_only=True, repr=False)
class InspectionPlan:
    """What ``plan_inspections`` found.

    Attributes:
        schedule: the time and the tool of each inspection, earliest first.
        expected_cost: the expected cost of following the schedule, with the parts
            ``"inspections"``, ``"repairs"`` and ``"failure"``.
        without_inspections: the expected cost of doing nothing.
        per_period: maps the end of each period to the estimate of failure in it under this
            schedule, given survival to its start.
        per_period_without: the same probabilities with no inspection.
        at_most: the limit on those probabilities, if one was given.
        over, unit: the name of the time axis, and its unit if it has one.
        stopped_by: why the campaign stopped, if one ran the simulators; otherwise None.
        calls, cost: the number and the cost of the simulator runs that were made.
        warnings: reasons to distrust it, in words.
    """

    schedule: list[tuple[float, str]]
    expected_cost: Cost
    without_inspections: Cost
    per_period: dict[float, Estimate]
    per_period_without: dict[float, float]
    at_most: float | None
    over: str
    unit: str
    stopped_by: str | None
    calls: dict[str, int]
    cost: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. Each curve is a list, in the order of ``"times"``."""
        return {
            **vars(self),
            "expected_cost": self.expected_cost.to_dict(),
            "without_inspections": self.without_inspections.to_dict(),
            "times": list(self.per_period),
            "per_period": [estimate.to_dict() for estimate in self.per_period.values()],
            "per_period_without": list(self.per_period_without.values()),
        }

    def _rows(self) -> list[tuple[str, str]]:
        tools = dict.fromkeys(name for _, name in self.schedule)
        times = {k: ", ".join(f"{t:g}" for t, name in self.schedule if name == k) for k in tools}
        lines = [f"{name} at {self.over} {own}" for name, own in times.items()] or ["no inspection"]
        parts = ", ".join(f"{k} {part:,.4g}" for k, part in self.expected_cost.parts.items())
        time, worst = max(self.per_period.items(), key=lambda pair: pair[1].value)
        limit = "" if self.at_most is None else f", against a limit of {self.at_most:g}"
        rows = [
            *(("" if i else "schedule", line) for i, line in enumerate(lines)),
            ("expected cost", wording.cost(self.expected_cost.to_dict())),
            ("made up of", parts),
            ("doing nothing", wording.cost(self.without_inspections.to_dict())),
            ("riskiest period", f"{worst.value:.2e} in {self.over} {time:g}{limit}"),
            ("stopped", wording.stopped(self.stopped_by)),
            ("calls", wording.calls(self.calls, self.cost) if self.calls else ""),
            *(("warning", warning) for warning in self.warnings),
        ]
        return [row for row in rows if row[1]]

    def __repr__(self) -> str:
        return wording.as_text(self._rows())

    def _repr_html_(self) -> str:
        return wording.html_table((), self._rows())
