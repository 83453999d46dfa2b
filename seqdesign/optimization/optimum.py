"""The answer to a design problem."""

from dataclasses import dataclass
from typing import Any

from seqdesign import wording
from seqdesign.sampling.estimate import Estimate
from seqdesign.wording import html_table


@dataclass(frozen=True, kw_only=True, repr=False)
class Optimum:
    """What ``minimize`` found.

    Attributes:
        design: the value of each design variable.
        estimate: the estimate of the objective at ``design``, from fresh samples.
        constraints: the estimate of each constrained quantity there, likewise.
        feasible: whether the 95% interval of each lies inside its limit, allowing for inputs
            outside a simulator's bounds. If not, ``design`` is the nearest miss.
        history: for each design tried: its ``design``, ``value``, ``std``, ``constraints``,
            ``feasible`` and ``calls``.
        stopped_by: ``"converged"``, ``"budget"``, or ``"stalled"`` if the optimiser gave up.
        calls, cost: the calls and the cost of the whole search, the final check included.
        warnings: reasons to distrust it, in words.
    """

    design: dict[str, float]
    estimate: Estimate
    constraints: tuple[Estimate, ...]
    feasible: bool
    history: list[dict[str, Any]]
    stopped_by: str
    calls: dict[str, int]
    cost: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON."""
        limited = [estimate.to_dict() for estimate in self.constraints]
        return {**vars(self), "estimate": self.estimate.to_dict(), "constraints": limited}

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (
                "design" if self.feasible else "nearest miss",
                ", ".join(f"{k}={x:.6g}" for k, x in self.design.items()),
            ),
            ("objective", wording.answer(self.estimate.to_dict())),
            *(("constraint", wording.answer(estimate.to_dict())) for estimate in self.constraints),
            ("stopped", f"{self.stopped_by}, after {len(self.history)} designs"),
            ("calls", wording.calls(self.calls, self.cost)),
            *(("warning", warning) for warning in self.warnings),
        ]

    def __repr__(self) -> str:
        return wording.as_text(self._rows())

    def _repr_html_(self) -> str:
        return html_table((), self._rows())
