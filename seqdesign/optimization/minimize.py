"""Risk-averse design: the design with the least risk, or the cheapest that is safe enough."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from seqdesign.errors import InputError, check_choice, check_count
from seqdesign.estimators.method import Method
from seqdesign.model.model import Model
from seqdesign.model.nodes import DesignVariable
from seqdesign.model.response import BudgetSpent, Ledger
from seqdesign.optimization import searches
from seqdesign.optimization.problem import Constraint, Optimum, Problem, SearchOver
from seqdesign.probability.streams import stream
from seqdesign.progress import showing
from seqdesign.sampling.quantities import Quantity
from seqdesign.simulators.executors import as_executor

_CHECKS = 3  # designs that may be checked afresh before none is called feasible


def minimize(
    model: Model,
    quantity: Quantity | str,
    *,
    method: Method | None = None,
    constraints: Sequence[Constraint] = (),
    start: Mapping[str, float] | None = None,
    optimizer: str = "cobyqa",
    designs: int | None = None,
    warm_start: bool = True,
    seed: int = 0,
    executor: Executor | None = None,
    budget: int | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Minimise a quantity over the model's design variables.

    Every design is estimated with the same random numbers. The best is estimated again with
    fresh ones, so that the answer does not flatter it.

    Args:
        quantity: a ``Failure``, ``VaR`` or ``CVaR``, or the name of a plain cost node.
        method: the estimator of the objective and of each constraint.
        start: the first design; by default the middle of every range.
        optimizer: ``"cobyqa"``, which is local, or ``"bayesian"``, which is global.
        designs: the most to try. By default 25 a variable, or 12 for ``"bayesian"``.
        warm_start: begin each design's cross-entropy from the density of the one before.
        budget: the most calls of any one true simulator, the final check included.
    """
    check_choice("optimizer", optimizer, ("cobyqa", "bayesian"))
    if not isinstance(constraints, Sequence) or any(type(c) is not Constraint for c in constraints):
        raise InputError(
            "constraints must be a list such as [Constraint(Failure('g'), at_most=1e-4)]."
        )
    usual = (25 if optimizer == "cobyqa" else 12) * len(model._names(DesignVariable))
    designs = usual if designs is None else check_count("designs", designs)
    with showing(progress) as show:
        ledger = Ledger(
            as_executor(executor),
            budget=math.inf if budget is None else check_count("budget", budget),
        )
        problem = Problem(
            model,
            quantity,
            constraints,
            method,
            check_count("seed", seed, 0),
            ledger,
            designs,
            warm_start,
        )
        ledger.show = lambda calls: show(lambda: f"{_best_so_far(problem)}\n{calls()}")
        stopped_by = "converged" if optimizer == "cobyqa" else "budget"
        try:
            getattr(searches, optimizer)(problem, problem.point(start or {}))
        except (SearchOver, BudgetSpent):
            if not problem.trials:
                raise
            stopped_by = "budget"
        return _check(problem, stopped_by)


def _best_so_far(problem: Problem) -> str:
    values = [row["value"] for row in problem.history if row["feasible"]]
    best = f"{min(values):.6g}" if values else "none yet"
    return f"{len(problem.history)} designs tried; best feasible: {best}"


def _check(problem: Problem, stopped_by: str) -> Optimum:
    """Estimate the best designs afresh, until one meets its constraints."""
    ranked, checked = problem.ranked(), None
    for attempt, trial in enumerate([t for t in ranked[:_CHECKS] if t.feasible] or ranked[:1]):
        seed = int(stream(problem.seed, "check", attempt).integers(2**31))
        try:
            checked = trial, problem.estimates(trial.point, seed, searching=False)
        except BudgetSpent as error:
            if checked is None:
                best = problem.design(trial.point)
                raise BudgetSpent(
                    f"The best design, {best}, could not be checked. {error}"
                ) from None
            break
        pairs = list(zip(problem.constraints, checked[1][1:], strict=True))
        if not (broken := [str(c) for c, e in pairs if c._excess(e.value) > 0]):
            break
    assert checked is not None
    trial, estimates = checked
    warnings = [
        f"No feasible design was found: the nearest miss breaks {' and '.join(broken)}. Widen the "
        "design ranges, relax the limit, or try optimizer='bayesian'."
    ] * bool(broken)
    warnings += [
        f"The interval of {constraint.quantity} reaches past its limit. Use more samples."
        for constraint, estimate in pairs
        if not broken and max(map(constraint._excess, estimate.interval())) > 0
    ]
    if errors := [row["error"] for row in problem.history if "error" in row]:
        warnings.append(
            f"{len(errors)} design(s) could not be run, and were avoided. The last: {errors[-1]}"
        )
    warnings += [warning for estimate in estimates for warning in estimate.warnings]
    return Optimum(
        design=problem.design(trial.point),
        estimate=estimates[0],
        constraints=tuple(estimates[1:]),
        feasible=not broken,
        history=problem.history,
        stopped_by=stopped_by,
        calls=dict(problem.ledger.calls),
        cost=problem.ledger.cost,
        warnings=tuple(dict.fromkeys(warnings)),
    )
