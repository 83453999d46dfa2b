"""A design problem, and the estimates made of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.errors import SimulationError
from seqdesign.estimators.method import Method, Task
from seqdesign.estimators.run import carry_out
from seqdesign.evaluation.ledger import Ledger
from seqdesign.evaluation.response import Response
from seqdesign.inference.state import State
from seqdesign.optimization.constraint import Compliance, Constraint, scaled
from seqdesign.optimization.space import DesignSpace, Plain, view_of
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.estimate import Estimate, errors_of
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.target import Target

# The search keeps the interval this many sampling standard deviations inside a limit, so that it is
# still inside, 19 times in 20, when it is checked on fresh samples.
_MARGIN = 2.3
# This many times the first design's calls are held in reserve, for one more design and the check.
_RESERVE = 2
# A design that cannot be run is made worse by this share of the first value, so that it is the
# worst even if all the others are equal.
_WORSE = 0.01


@dataclass(frozen=True, eq=False)
class Trial:
    """A design that was tried, as a point of the unit cube, with its values and their errors.

    The first value is the objective. The others are constraints, which must be at most 0.
    """

    point: Array
    values: Array
    stds: Array

    @property
    def feasible(self) -> bool:
        return bool((self.values[1:] <= 0).all())


class SearchOver(Exception):
    """The search has used its designs or its calls."""


class Problem:
    """A function that estimates designs with common random numbers, and records each trial."""

    def __init__(
        self,
        state: State,
        objective: Quantity | str,
        constraints: Sequence[Constraint],
        method: Method | None,
        seed: int,
        ledger: Ledger,
        designs: int,
        warm_start: bool,
    ) -> None:
        self.state, self.constraints = state, constraints
        self.quantities = [objective, *(constraint.quantity for constraint in constraints)]
        self.seed, self.ledger, self.designs = seed, ledger, designs
        self._method, self._warm_start = method, warm_start
        self.space = DesignSpace(state, self.quantities)
        self.trials: list[Trial] = []
        self.history: list[dict[str, Any]] = []
        self._proposals: dict[int, NormalMixture | None] = {}
        self._reserve = 0
        # These constraints could not be shown to hold, even though no sample failed.
        self.unresolved: set[Constraint] = set()

    def estimates(self, point: Array, seed: int, searching: bool) -> list[Estimate]:
        state = self.state.with_design(self.space.design(point))
        found = []
        for i, quantity in enumerate(self.quantities):
            if isinstance(quantity, str):
                value = float(Response(view_of(state, quantity), self.ledger)(np.zeros((1, 0)))[0])
                found.append(Estimate(quantity=Plain(quantity), value=value))
                continue
            target = Target.of(state, quantity)
            task = Task(target, seed, self.ledger, self._proposals.get(i), searching)
            found.append(carry_out(task, self._method))
            self._proposals[i] = task.proposal if self._warm_start else None
        return found

    def checks(self, estimates: Sequence[Estimate]) -> list[Compliance]:
        """Return each constraint's check, given one design's estimates with the objective first."""
        return list(map(Compliance, self.constraints, estimates[1:]))

    def _busiest(self) -> int:
        return max((self.ledger.calls[name] for name in self.state.graph.nodes), default=0)

    def __call__(self, point: Array) -> Trial:
        for trial in self.trials:
            if np.array_equal(trial.point, point):
                return trial
        if (
            len(self.trials) >= self.designs
            or self._busiest() + _RESERVE * self._reserve > self.ledger.budget
        ):
            raise SearchOver
        calls = self.ledger.calls.copy()
        row: dict[str, Any] = {"design": self.space.design(point)}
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
        excess = []
        for check in self.checks(estimates):
            estimate = check.estimate
            # If no sample fails, the interval shows only the method's resolution, and gives the
            # optimiser no slope.
            excess.append(check.worst_excess if estimate.value else check.excess(0.0))
            straddles = check.excess(estimate.value) < 0 < check.excess(estimate.interval()[1])
            if errors_of(estimate).trials and straddles:
                self.unresolved.add(check.constraint)
        values = np.r_[scaled(self.quantities[0], estimates[0].value), excess + _MARGIN * stds[1:]]
        return Trial(point.copy(), values, stds)

    def table(self) -> Array:
        """Return the ``trials x columns`` values, with a design that cannot be run as the worst."""
        values = np.array([trial.values for trial in self.trials])
        known = values[np.isfinite(values).all(1)]
        worst = known.max(0) + np.ptp(known, axis=0) + _WORSE * np.abs(known[0])
        return np.where(np.isfinite(values), values, worst)

    def ranked(self) -> list[Trial]:
        """Return the feasible designs by their objective, then the others by their violation."""
        table = self.table()
        miss = (table[:, 1:].clip(min=0) / (table[:, 1:].std(0) + TINY)).sum(1)
        return [
            self.trials[i]
            for i in np.lexsort([table[:, 0], miss])
            if np.isfinite(self.trials[i].values).all()
        ]
