"""Risk-averse design: the design with the least risk, or the cheapest that is safe enough."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from seqdesign.campaign.active_learning import ActiveLearning
from seqdesign.errors import InputError, check_choice, check_count
from seqdesign.estimators.method import Method
from seqdesign.evaluation.ledger import BudgetSpent, Ledger
from seqdesign.graph.nodes import DesignVariable
from seqdesign.model.model import Model, state_of
from seqdesign.optimization import searches
from seqdesign.optimization.constraint import Constraint, shortcoming
from seqdesign.optimization.learning import learn_optimum
from seqdesign.optimization.optimum import Optimum
from seqdesign.optimization.problem import Problem, SearchOver, Trial
from seqdesign.probability.streams import stream
from seqdesign.progress import showing
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Quantity
from seqdesign.storage.database import FilePath

# At most this many designs are checked on fresh samples before the search gives up on feasibility.
_CHECKS = 3
# The default number of designs for each variable. A Bayesian step is slow, as it fits several GPs.
_DESIGNS_A_VARIABLE = {"cobyqa": 25, "bayesian": 12}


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
    path: FilePath | None = None,
    retries: int = 1,
) -> Optimum:
    """Minimise a quantity over the model's design variables.

    Every design is estimated with the same random numbers. The best is estimated again with
    fresh ones, so that the answer does not flatter it. It is feasible only if the interval of each
    constrained quantity then lies inside its limit.

    ``ActiveLearning`` instead searches the whole range on one GP, and needs far fewer runs. It has
    no use for ``optimizer``, ``designs`` or ``warm_start``. Its design is feasible only once it has
    also passed the checks of a campaign.

    Args:
        model: a model with one or more design variables that are not fixed.
        quantity: a ``Failure``, ``VaR`` or ``CVaR``, or the name of a plain cost node.
        method: the estimator of the objective and of each constraint.
        constraints: the limits that the design must meet.
        start: the first design; by default the middle of every range.
        optimizer: ``"cobyqa"``, which is local, or ``"bayesian"``, which is global.
        designs: the most designs to try. By default it is 25 for each variable, or 12 for
            ``"bayesian"``.
        warm_start: begin each design's cross-entropy from the density of the one before.
        seed: the seed of the random numbers.
        executor: runs the simulators side by side.
        budget: the most calls of any one true simulator, the final check included.
        progress: show the best design so far. By default only on a terminal.
        path: a file that keeps every simulator result, so that the same call resumes.
        retries: how often a run that fails is tried again before its design is given up.

    Returns:
        The design, with its estimates and the history of the search.

    Example:
        >>> model = sd.Model()
        >>> model.design_variable("strength", 10, 20)
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.function("margin", lambda strength, load: strength - load)
        >>> safe = sd.Constraint(sd.Failure("margin"), at_most=1e-3)
        >>> round(sd.minimize(model, "strength", constraints=[safe]).design["strength"], 1)
        13.1
    """
    check_choice("optimizer", optimizer, _DESIGNS_A_VARIABLE)
    if not isinstance(constraints, Sequence) or any(type(c) is not Constraint for c in constraints):
        raise InputError(
            "constraints must be a list such as [Constraint(Failure('g'), at_most=1e-4)]."
        )
    if isinstance(method, ActiveLearning) and designs is not None:
        raise InputError("ActiveLearning tries designs on its GPs, so give budget=, not designs=.")
    state, seed = state_of(model), check_count("seed", seed, 0)
    usual = _DESIGNS_A_VARIABLE[optimizer] * len(state.graph.names(DesignVariable))
    designs = usual if designs is None else check_count("designs", designs)
    limit = math.inf if budget is None else check_count("budget", budget)
    with showing(progress) as show, Ledger(executor, show, limit, path, retries) as ledger:
        if isinstance(method, ActiveLearning):
            return learn_optimum(state, quantity, constraints, method, start or {}, seed, ledger)
        problem = Problem(
            state,
            quantity,
            constraints,
            method,
            seed,
            ledger,
            designs,
            warm_start,
        )
        ledger.show = lambda calls: show(lambda: f"{_best_so_far(problem)}\n{calls()}")
        stopped_by = "converged" if optimizer == "cobyqa" else "budget"
        gave_up = None
        try:
            gave_up = getattr(searches, optimizer)(problem, problem.space.point(start or {}))
        except (SearchOver, BudgetSpent):
            if not problem.trials:
                raise
            stopped_by = "budget"
        return _conclude(problem, "stalled" if gave_up else stopped_by, gave_up)


def _best_so_far(problem: Problem) -> str:
    values = [row["value"] for row in problem.history if row["feasible"]]
    best = f"{min(values):.6g}" if values else "none yet"
    return f"{len(problem.history)} designs tried; best feasible: {best}"


def _check(problem: Problem) -> tuple[Trial, list[Estimate]]:
    """Estimate the best design on fresh samples, and return it with its estimates.

    If it misses a limit, try another design that had at least that much to spare.
    """
    ranked = problem.ranked()
    trial, checked = ranked[0], None
    for attempt in range(_CHECKS):
        seed = int(stream(problem.seed, "check", attempt).integers(2**31))
        try:
            checked = trial, problem.estimates(trial.point, seed, searching=False)
        except BudgetSpent as error:
            if checked is None:
                best = problem.space.design(trial.point)
                raise BudgetSpent(
                    f"The best design, {best}, could not be checked. {error}"
                ) from None
            break
        checks = problem.checks(checked[1])
        if all(check.holds for check in checks):
            break
        excess = np.array([check.worst_excess for check in checks])
        needed = np.where(excess > 0, trial.values[1:] - excess, 0.0)
        safer = [t for t in ranked if t is not trial and (t.values[1:] <= needed).all()]
        if not safer:
            break
        trial = safer[0]
    assert checked is not None
    return checked


def _conclude(problem: Problem, stopped_by: str, gave_up: str | None) -> Optimum:
    trial, estimates = _check(problem)
    warnings = [
        shortcoming(check, check.constraint in problem.unresolved)
        for check in problem.checks(estimates)
        if not check.holds
    ]
    feasible = not warnings
    if gave_up:
        warnings.append(f"The optimiser gave up, so there may be a better design. {gave_up}")
    if errors := [row["error"] for row in problem.history if "error" in row]:
        warnings.append(
            f"{len(errors)} design(s) could not be run, and were avoided. The last: {errors[-1]}"
        )
    warnings += [warning for estimate in estimates for warning in estimate.warnings]
    return Optimum(
        design=problem.space.design(trial.point),
        estimate=estimates[0],
        constraints=tuple(estimates[1:]),
        feasible=feasible,
        history=problem.history,
        stopped_by=stopped_by,
        calls=dict(problem.ledger.calls),
        cost=problem.ledger.cost,
        warnings=tuple(dict.fromkeys(warnings)),
    )
