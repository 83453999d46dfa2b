"""A design problem, the estimates made of it, and its answer."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from seqdesign import wording
from seqdesign.errors import InputError, SimulationError, check_number
from seqdesign.estimators.method import Method, Task
from seqdesign.estimators.run import carry_out
from seqdesign.model.ledger import Ledger
from seqdesign.model.nodes import DesignVariable
from seqdesign.model.response import Response
from seqdesign.model.state import State
from seqdesign.model.view import View
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import Array
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure, Quantity, Tail, VaR
from seqdesign.sampling.survey import view_of
from seqdesign.sampling.unexplored import NEGLIGIBLE
from seqdesign.wording import html_table

# Sampling stds by which the search keeps the interval inside a limit, so that it is still inside
# when it is checked on fresh samples, 19 times in 20.
_MARGIN = 2.3


@dataclass(frozen=True, repr=False)
class _Plain(VaR):
    """A node that depends on the design alone: every quantile of it is its value."""

    def __str__(self) -> str:
        return self.node


@dataclass(frozen=True)
class Constraint:
    """A limit on a quantity, or on the name of a node that depends on the design alone."""

    quantity: Quantity | str
    at_most: float | None = field(default=None, kw_only=True)
    at_least: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("Constraint takes exactly one of at_most= and at_least=.")
        limits = {"above": 0, "below": 1} if isinstance(self.quantity, Failure) else {}
        check_number(f"The limit on {self.quantity}", self._limit, **limits)

    @property
    def _limit(self) -> float:
        return next(limit for limit in (self.at_most, self.at_least) if limit is not None)

    def _excess(self, value: float) -> float:
        """How far a value is on the wrong side, on the scale that is optimised."""
        excess = scaled(self.quantity, value) - scaled(self.quantity, self._limit)
        return -excess if self.at_most is None else excess

    def _worst(self, estimate: Estimate) -> float:
        """The end of the interval towards the limit, if all that cannot be run went against it."""
        low, high = estimate.interval()
        outside = estimate.unexplored_parts.get("bounds", 0.0)
        if isinstance(self.quantity, Failure):
            low, high = max(low - outside, 0.0), min(high + outside, 1.0)
        return low if self.at_most is None else high

    def _holds(self, estimate: Estimate) -> bool:
        outside = estimate.unexplored_parts.get("bounds", 0.0)
        blind = (
            isinstance(self.quantity, Tail) and outside > NEGLIGIBLE * self.quantity._probability
        )
        return self._excess(self._worst(estimate)) <= 0 and not blind

    def __str__(self) -> str:
        return f"{self.quantity} {'>=' if self.at_most is None else '<='} {self._limit:g}"


def scaled(quantity: Quantity | str, value: float) -> float:
    """A probability is optimised as minus its reliability index, which is nearly linear."""
    return (
        float(ndtri(np.clip(value, 1e-30, 1 - 1e-12))) if isinstance(quantity, Failure) else value
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class Optimum:
    """Attributes:
    estimate: of the objective at ``design``, from fresh samples.
    constraints: the estimate of each constrained quantity there, likewise.
    feasible: whether the 95% interval of each lies inside its limit, allowing for inputs outside a
        simulator's bounds. If not, ``design`` is the nearest miss.
    history: for each design tried: its ``design``, ``value``, ``std``, ``constraints``,
        ``feasible`` and ``calls``.
    stopped_by: ``"converged"``, ``"budget"``, or ``"stalled"`` if the optimiser gave up.
    calls, cost: of the whole search, the final check included.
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
        """Plain data for JSON."""
        limited = [estimate.to_dict() for estimate in self.constraints]
        return {**vars(self), "estimate": self.estimate.to_dict(), "constraints": limited}

    def _rows(self) -> list[tuple[str, str]]:
        calls = ", ".join(f"{name} {count:,}" for name, count in self.calls.items())
        return [
            (
                "design" if self.feasible else "nearest miss",
                ", ".join(f"{k}={x:.6g}" for k, x in self.design.items()),
            ),
            ("objective", wording.answer(self.estimate.to_dict())),
            *(("constraint", wording.answer(estimate.to_dict())) for estimate in self.constraints),
            ("stopped", f"{self.stopped_by}, after {len(self.history)} designs"),
            ("calls", f"{calls or 'none'}  (cost {self.cost:,.6g})"),
            *(("warning", warning) for warning in self.warnings),
        ]

    def __repr__(self) -> str:
        return wording.as_text(self._rows())

    def _repr_html_(self) -> str:
        return html_table((), self._rows())


@dataclass(frozen=True, eq=False)
class Trial:
    """A design in the unit cube. Column 0 is the objective; the rest must be at most 0."""

    point: Array
    values: Array
    stds: Array

    @property
    def feasible(self) -> bool:
        return bool((self.values[1:] <= 0).all())


class SearchOver(Exception):
    """The search has used its designs or its calls."""


class Problem:
    """Estimates designs with common random numbers, and keeps the record."""

    def __init__(
        self,
        model: State,
        objective: Quantity | str,
        constraints: Sequence[Constraint],
        method: Method | None,
        seed: int,
        ledger: Ledger,
        designs: int,
        warm_start: bool,
    ) -> None:
        self.model, self.constraints, self.seed, self.ledger = model, constraints, seed, ledger
        self.quantities = [objective, *(constraint.quantity for constraint in constraints)]
        self._method, self.designs, self._warm_start = method, designs, warm_start
        used = {
            node.name for quantity in self.quantities for node in self._view(model, quantity).nodes
        }
        names = [
            k for k in model.graph.names(DesignVariable) if k in used and k not in model.design
        ]
        self.variables = [model.graph.node(name, DesignVariable) for name in names]
        if not names:
            raise InputError(
                f"{objective} depends on no free design variable: see model.design_variable()."
            )
        self.trials: list[Trial] = []
        self.history: list[dict[str, Any]] = []
        self._proposals: dict[int, NormalMixture | None] = {}
        self._reserve = 0
        self.unresolved: set[Constraint] = set()  # not known to hold, even with no failure in sight

    @staticmethod
    def _view(model: State, quantity: Quantity | str) -> View:
        if not isinstance(quantity, str):
            return view_of(model, quantity)
        view = View(model, [model.graph.node(quantity).name])
        if view.layout.aleatory or view.parameters:
            raise InputError(
                f"{quantity!r} is uncertain. Ask for a quantity of it, such as CVaR({quantity!r})."
            )
        return view

    def design(self, point: Array) -> dict[str, float]:
        ends = np.transpose([(variable.low, variable.high) for variable in self.variables])
        values = np.clip(ends[0] + point * (ends[1] - ends[0]), *ends).tolist()
        return {variable.name: x for variable, x in zip(self.variables, values, strict=True)}

    def point(self, design: Mapping[str, float]) -> Array:
        """Where a design lies in the unit cube; a variable that it leaves out is centred."""
        self.model.with_design(design)
        return np.array(
            [
                (design.get(v.name, (v.low + v.high) / 2) - v.low) / (v.high - v.low)
                for v in self.variables
            ]
        )

    def estimates(self, point: Array, seed: int, searching: bool) -> list[Estimate]:
        model, found = self.model.with_design(self.design(point)), []
        for i, quantity in enumerate(self.quantities):
            view = self._view(model, quantity)
            if isinstance(quantity, str):
                value = float(Response(view, self.ledger)(np.zeros((1, 0)))[0])
                found.append(Estimate(quantity=_Plain(quantity), value=value))
                continue
            task = Task(view, quantity, seed, self.ledger, self._proposals.get(i), searching)
            found.append(carry_out(task, self._method))
            self._proposals[i] = task.proposal if self._warm_start else None
        return found

    def _busiest(self) -> int:
        return max((self.ledger.calls[name] for name in self.model.graph.nodes), default=0)

    def __call__(self, point: Array) -> Trial:
        for trial in self.trials:
            if np.array_equal(trial.point, point):
                return trial
        if (
            len(self.trials) >= self.designs
            or self._busiest() + 2 * self._reserve > self.ledger.budget
        ):
            raise SearchOver
        calls, row = self.ledger.calls.copy(), dict[str, Any](design=self.design(point))
        try:
            # The first design is estimated in full, which shows what to keep for the final check.
            estimates = self.estimates(point, self.seed, searching=bool(self.trials))
            trial = self._trial(point, estimates)
            values = [estimate.value for estimate in estimates]
            row |= {"value": values[0], "std": estimates[0].std, "constraints": values[1:]}
        except SimulationError as error:
            if not self.trials:
                raise
            unknown = np.full(len(self.quantities), math.inf)
            trial = Trial(point.copy(), unknown, unknown)
            row |= {"value": None, "std": None, "constraints": [], "error": str(error)}
        self._reserve = self._reserve or self._busiest()
        self.trials.append(trial)
        feasible = trial.feasible and "error" not in row
        self.history.append(row | {"feasible": feasible, "calls": dict(self.ledger.calls - calls)})
        return trial

    def _trial(self, point: Array, estimates: Sequence[Estimate]) -> Trial:
        stds = np.array(
            [
                scaled(q, e.value + e.sampling_std) - scaled(q, e.value) if e.value else 0.0
                for q, e in zip(self.quantities, estimates, strict=True)
            ]
        )
        # With no failure in sight the interval shows only the method's limit, and gives no slope.
        pairs = list(zip(self.constraints, estimates[1:], strict=True))
        excess = [c._excess(c._worst(e) if e.value else e.value) for c, e in pairs]
        self.unresolved.update(
            c for c, e in pairs if e._trials and c._excess(e.value) < 0 < c._excess(e.interval()[1])
        )
        values = np.r_[scaled(self.quantities[0], estimates[0].value), excess + _MARGIN * stds[1:]]
        return Trial(point.copy(), values, stds)

    def table(self) -> Array:
        """``trials x columns`` values. A design that could not be run is the worst."""
        values = np.array([trial.values for trial in self.trials])
        known = values[np.isfinite(values).all(1)]
        worst = known.max(0) + np.ptp(known, axis=0) + 0.01 * np.abs(known[0])
        return np.where(np.isfinite(values), values, worst)

    def ranked(self) -> list[Trial]:
        """Feasible designs by their objective, then the others by how far they miss."""
        table = self.table()
        miss = (table[:, 1:].clip(min=0) / (table[:, 1:].std(0) + 1e-300)).sum(1)
        return [
            self.trials[i]
            for i in np.lexsort([table[:, 0], miss])
            if np.isfinite(self.trials[i].values).all()
        ]
