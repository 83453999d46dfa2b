"""The probability of failure over a service life."""

from dataclasses import dataclass
from typing import Any

from seqdesign import wording
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.quantities import Failure

# At most this many rows are printed. A longer life shows every second period, or fewer.
_MOST_ROWS = 30


@dataclass(frozen=True, repr=False)
class FailureInAPeriod(Failure):
    """Failure in the period that ends at ``until``, given survival to its start."""

    def __str__(self) -> str:
        return super().__str__().replace(f" by {self.until:g})", f" in {self.until:g})")


def at_time(kind: type[Failure], failure: Quantity, time: float) -> Failure:
    assert isinstance(failure, Failure)
    return kind(failure.node, failure.below, failure.above, until=time)


@dataclass(frozen=True, kw_only=True, repr=False)
class ServiceLife:
    """What ``service_life`` found.

    Each probability is a mean over the parameters too. Its error is how well that mean is known,
    given the surrogates and the sampling. The intervals hold one at a time, and not all together.

    Attributes:
        over: the name of the time axis.
        unit: its unit, if it has one.
        cumulative: maps the end of each period that is left to the estimate of failure by then.
        per_period: maps the same times to the estimate of failure in that period, given survival to
            its start.
        inspections: the time and the name of each past inspection.
        stopped_by: why the campaign stopped, if one ran the simulators; otherwise None.
        calls, cost: the number and the cost of the runs that were made.
        warnings: reasons to distrust it, in words.
    """

    over: str
    unit: str
    cumulative: dict[float, Estimate]
    per_period: dict[float, Estimate]
    inspections: tuple[tuple[float, str], ...]
    stopped_by: str | None
    calls: dict[str, int]
    cost: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. Each curve is a list, in the order of ``"times"``."""
        curves = {"cumulative": self.cumulative, "per_period": self.per_period}
        lists = {name: [each.to_dict() for each in own.values()] for name, own in curves.items()}
        return {**vars(self), "times": list(self.cumulative), **lists}

    def _table(self) -> tuple[list[str], list[list[str]]]:
        title = f"{self.over} ({self.unit})" if self.unit else self.over
        header = [title, "failed by then", "95% interval", "fails in that period", "95% interval"]
        times = list(self.cumulative)
        rows = []
        for time in times[:: -((len(times) - 1) // _MOST_ROWS + 1)][::-1]:
            rows.append([f"{time:g}"])
            for estimate in (self.cumulative[time], self.per_period[time]):
                interval = " to ".join(map(wording.probability, estimate.interval()))
                rows[-1] += [wording.probability(estimate.value), interval]
        return header, rows

    def _notes(self) -> list[tuple[str, str]]:
        last = list(self.cumulative.values())[-1]
        rows = [
            ("stopped", wording.stopped(self.stopped_by)),
            ("not looked at", wording.unexplored(last.to_dict())),
            ("calls", wording.calls(self.calls, self.cost) if self.calls else ""),
            *(("warning", warning) for warning in self.warnings),
        ]
        return [row for row in rows if row[1]]

    def __repr__(self) -> str:
        parts = wording.text_table(*self._table()), wording.as_text(self._notes())
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        return wording.html_table(*self._table()) + wording.html_table((), self._notes())
