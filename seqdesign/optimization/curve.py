"""A quantity at each value of a design variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

from seqdesign import wording
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure
from seqdesign.wording import html_table


@dataclass(frozen=True, kw_only=True, repr=False)
class Sweep(Sequence[Estimate]):
    """What ``sweep`` found. It is also the sequence of its estimates.

    Attributes:
        over: the name of the design variable.
        unit: the unit of that variable, if it has one.
        values: the values that it took, in the order given.
        estimates: the estimate at each value. Their intervals hold one at a time, and not all
            together.
        stopped_by: why the campaign stopped, for ``ActiveLearning``; otherwise None.
        calls, cost: the simulator calls and the cost of the whole sweep.
        warnings: the estimates' warnings, each with the values that it concerns.
    """

    over: str
    unit: str
    values: tuple[float, ...]
    estimates: tuple[Estimate, ...]
    stopped_by: str | None
    calls: dict[str, int]
    cost: float
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.estimates)

    @overload
    def __getitem__(self, index: int) -> Estimate: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Estimate]: ...

    def __getitem__(self, index: int | slice) -> Estimate | Sequence[Estimate]:
        return self.estimates[index]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON."""
        estimates = [estimate.to_dict() for estimate in self.estimates]
        return {**vars(self), "values": list(self.values), "estimates": estimates}

    def _table(self) -> tuple[list[str], list[list[str]]]:
        title = f"{self.over} ({self.unit})" if self.unit else self.over
        header = [title, str(self[0].quantity), "95% interval", "index", "not looked at"]
        shown = wording.probability if isinstance(self[0].quantity, Failure) else wording.number
        rows = []
        for value, estimate in zip(self.values, self.to_dict()["estimates"], strict=True):
            interval = " to ".join(map(shown, estimate["interval"]))
            beta, unseen = estimate["reliability_index"], estimate["unexplored"]
            index = "" if beta is None else f"{beta:.3f}"
            unseen = wording.number(unseen, 2) if unseen else ""
            rows.append([f"{value:.6g}", shown(estimate["value"]), interval, index, unseen])
        filled = [i for i in range(len(header)) if any(row[i] for row in rows)]
        return [header[i] for i in filled], [[row[i] for i in filled] for row in rows]

    def _notes(self) -> list[tuple[str, str]]:
        rows = [
            ("stopped", wording.stopped(self.stopped_by)),
            ("method", self[0].method),
            ("calls", wording.calls(self.calls, self.cost)),
            *(("warning", warning) for warning in self.warnings),
        ]
        return [row for row in rows if row[1]]

    def __repr__(self) -> str:
        return f"{wording.text_table(*self._table())}\n\n{wording.as_text(self._notes())}"

    def _repr_html_(self) -> str:
        return html_table(*self._table()) + html_table((), self._notes())
