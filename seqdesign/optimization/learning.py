"""``minimize`` by ``ActiveLearning``: a campaign whose one GP spans the designs."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seqdesign.campaign.active_learning import (
    ActiveLearning,
    on_the_record,
    rule_of,
    settings_of,
    within_budget,
)
from seqdesign.campaign.flags import flag_warnings
from seqdesign.campaign.steering import run_until_stopped
from seqdesign.campaign.stopping import Converged, Decided, StopRule, goals_of
from seqdesign.campaign.study import Study
from seqdesign.errors import InputError
from seqdesign.evaluation.ledger import BudgetSpent, Ledger
from seqdesign.experiment import Experiment
from seqdesign.inference.state import State
from seqdesign.optimization.appraisal import Role
from seqdesign.optimization.constraint import Compliance, Constraint, shortcoming
from seqdesign.optimization.design_policy import Design, DesignPolicy
from seqdesign.optimization.optimum import Optimum
from seqdesign.optimization.space import DesignSpace, Plain
from seqdesign.probability.tensors import Array
from seqdesign.probability.threads import one_thread
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.quantities import Failure

# The default relative tolerances for a probability, and for a tail or a plain node. Each makes the
# design about 0.2% worse.
_TOLERANCE, _TAIL_TOLERANCE = 0.02, 0.0025


def _role(quantity: Quantity | str, constraint: Constraint | None, stop: StopRule | None) -> Role:
    goals = goals_of(stop) if stop is not None else []
    if any(isinstance(goal, Decided) for goal in goals):
        raise InputError("In minimize the constraints are the targets: stop takes no Decided.")
    usual = _TOLERANCE if isinstance(quantity, Failure) else _TAIL_TOLERANCE
    tolerance = min((goal.cov for goal in goals if isinstance(goal, Converged)), default=usual)
    return Role(Plain(quantity) if isinstance(quantity, str) else quantity, constraint, tolerance)


class _Search:
    """The state that lasts between steps: the history, and the candidate, which the file keeps."""

    def __init__(
        self, study: Study, space: DesignSpace, roles: Sequence[Role], stop: StopRule, start: Array
    ) -> None:
        self._study, self._space, self._roles = study, space, roles
        self._stop, self._start = stop, start
        self._problem = [str(role.constraint or role.quantity) for role in roles]
        self._problem += [str(variable.arguments) + variable.name for variable in space.variables]
        self._last_id = 0
        self.history: list[dict[str, Any]] = []

    def steer(self) -> DesignPolicy:
        kept = self._study.store.setting("candidate", {})
        earlier = np.array(kept["point"]) if kept.get("problem") == self._problem else None
        policy = DesignPolicy(
            self._study.now(), self._space, self._roles, self._stop, self._start, earlier
        )
        policy.new_request(())  # This call decides which design is studied, and which is held.
        self._credit(policy.experiments)
        if (design := policy.studied) is not None:
            self.note(design)
        if (held := policy.held) is not None:
            point = held.point.tolist()
            self._study.store.set(candidate={"problem": self._problem, "point": point})
        return policy

    def _credit(self, experiments: Sequence[Experiment]) -> None:
        """Count the runs begun since the last step towards the design that it studied."""
        if self.history:
            begun = Counter(e.label for e in experiments if e.id > self._last_id)
            self.history[-1]["calls"] = dict(Counter(self.history[-1]["calls"]) + begun)
        self._last_id = max((e.id for e in experiments), default=0)

    def note(self, design: Design) -> None:
        objective, *limited = design.parts
        same = self.history and self.history[-1]["design"] == design.values
        calls = self.history.pop()["calls"] if same else {}
        self.history.append(
            {
                "design": design.values,
                "value": objective.rough.value,
                "std": objective.rough.std,
                "constraints": [part.rough.value for part in limited],
                "feasible": all(part.role.room(part.rough.value) >= 0 for part in limited),
                "calls": calls,
            }
        )


def _shortcomings(design: Design) -> Iterator[str]:
    for part in design.parts:
        if (constraint := part.role.constraint) and not part.holds:
            if part.promising:
                yield (
                    f"The design is not known to meet {constraint}, since the search for hidden "
                    "failure regions is not complete."
                )
            else:
                yield shortcoming(Compliance(constraint, part.estimate), local=False)


_UNFINISHED = {
    "budget": "The budget ended the search, so there may be a better design. With path=, it can be "
    "resumed.",
    "stalled": "No run would settle which design is best, so there may be a better one.",
}


def learn_optimum(
    state: State,
    objective: Quantity | str,
    constraints: Sequence[Constraint],
    method: ActiveLearning,
    start: Mapping[str, float],
    seed: int,
    ledger: Ledger,
) -> Optimum:
    space = DesignSpace(state, [objective, *(constraint.quantity for constraint in constraints)])
    roles = [_role(objective, None, method.stop)]
    roles += [_role(constraint.quantity, constraint, method.stop) for constraint in constraints]
    stop = within_budget(rule_of(method, state), ledger)
    stop = stop if goals_of(stop) else Converged() | stop
    first = space.point(start)
    quantities = [role.quantity for role in roles]
    settings = settings_of(method, *(q for q in quantities if not isinstance(q, Plain)))
    with on_the_record(state, ledger) as (store, runner):
        study = Study(state, quantities, space.names, store, seed, *settings)
        search = _Search(study, space, roles, stop, first)
        policy, reason = run_until_stopped(store, runner, search.steer, ledger.show)
        if not policy.moment.started:
            raise BudgetSpent(
                f"The budget ended after {len(policy.settled)} experiments, before each simulator "
                "had its initial runs. Raise it."
            )
        with one_thread():
            design = policy.candidate
            estimates = [replace(p.estimate, method=type(method).__name__) for p in design.parts]
            shortcomings = list(_shortcomings(design))
            search.note(design)
        warnings = [*shortcomings, _UNFINISHED.get(reason, ""), *flag_warnings(store)]
    warnings += [f"{e.quantity}: {warning}" for e in estimates for warning in e.warnings]
    return Optimum(
        design=design.values,
        estimate=estimates[0],
        constraints=tuple(estimates[1:]),
        feasible=not shortcomings,
        history=search.history,
        stopped_by=reason,
        calls=dict(ledger.calls),
        cost=ledger.cost,
        warnings=tuple(dict.fromkeys(filter(None, warnings))),
    )
