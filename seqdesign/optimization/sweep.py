"""``sweep``: a fragility curve, or reliability against age."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from seqdesign.campaign.active_learning import (
    ActiveLearning,
    cut_short,
    on_the_record,
    rule_of,
    settings_of,
    within_budget,
)
from seqdesign.campaign.flags import flag_warnings
from seqdesign.campaign.steering import run_until_stopped
from seqdesign.campaign.stopping import checked_stop
from seqdesign.campaign.study import Study
from seqdesign.errors import InputError, check_count
from seqdesign.estimators.method import Method, Task
from seqdesign.estimators.run import carry_out
from seqdesign.evaluation.ledger import Ledger
from seqdesign.graph.nodes import DesignVariable
from seqdesign.inference.state import State
from seqdesign.model.model import Model, state_of
from seqdesign.optimization.curve import Sweep
from seqdesign.optimization.sweep_policy import SweepPolicy
from seqdesign.probability.threads import one_thread
from seqdesign.progress import showing
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.target import Target
from seqdesign.storage.database import FilePath

# The values are limited to this many, since each takes its own samples at every step.
_MOST_VALUES = 200
_MOST_LISTED = 4  # A warning lists at most this many values, and otherwise gives their range.


def _checked_values(variable: DesignVariable, values: Iterable[float]) -> tuple[float, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"values must be a list of numbers, not {values!r}.")
    checked = tuple(map(variable.checked, values))
    check_count("The count of values", len(checked), 1, _MOST_VALUES)
    return checked


def usual_method(state: State, quantity: Quantity) -> Method | None:
    """Return ``ActiveLearning`` if the simulators can run, or None to let ``estimate`` choose."""
    simulators = Target.of(state, quantity).view.surrogates
    return ActiveLearning() if simulators and all(node.run for node in simulators) else None


def _learned(
    target: Target,
    over: str,
    values: Sequence[float],
    method: ActiveLearning,
    seed: int,
    ledger: Ledger,
) -> tuple[list[Estimate], str, list[str]]:
    """Run a campaign, and return its estimates, its reason to stop and its general warnings."""
    stop = within_budget(checked_stop(rule_of(method, target.state), target.quantity), ledger)
    settings = settings_of(method, target.quantity)
    with on_the_record(target.state, ledger) as (store, runner):
        study = Study(target.state, [target.quantity], [over], store, seed, *settings)
        steering, reason = run_until_stopped(
            store, runner, lambda: SweepPolicy(study.now(), over, values, stop), ledger.show
        )
        with one_thread():
            results = [steering.policy(i).result(reason) for i in range(len(values))]
        warnings = [*flag_warnings(store), *cut_short(reason)]
    name = type(method).__name__
    return [replace(result.estimate, method=name) for result in results], reason, warnings


def _gathered(over: str, values: Sequence[float], estimates: Sequence[Estimate]) -> Iterator[str]:
    """Yield each distinct warning once, with the values that it concerns."""
    concerned = defaultdict(list)
    for value, estimate in zip(values, estimates, strict=True):
        for warning in estimate.warnings:
            concerned[warning].append(f"{value:g}")
    for warning, own in concerned.items():
        many = f"{len(own)} values from {own[0]} to {own[-1]}"
        where = many if len(own) > _MOST_LISTED else f"{over} = {', '.join(own)}"
        yield warning if len(own) == len(values) else f"At {where}: {warning}"


def sweep(
    model: Model,
    quantity: Quantity,
    over: str,
    values: Iterable[float],
    *,
    method: Method | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    budget: int | None = None,
    progress: bool | None = None,
    path: FilePath | None = None,
    retries: int = 1,
) -> Sweep:
    """Estimate a quantity at each value of a design variable.

    Args:
        model: a model with every other design variable fixed.
        quantity: a ``Failure``, a ``VaR`` or a ``CVaR``.
        over: the name of the design variable.
        values: the values of that variable, which must lie within its range.
        method: ``ActiveLearning`` learns all the values from one GP, and is the default if the
            quantity has simulators that can be run. Any other estimates each value afresh, with the
            same random numbers.
        seed: the seed of the random numbers.
        executor: runs the simulators side by side.
        budget: the most calls of any one true simulator, in all.
        progress: show a live status. By default only on a terminal.
        path: a file that keeps every simulator result, so that the same call resumes.
        retries: how often a run that fails is tried again.

    Returns:
        The estimate at each value.

    Example:
        >>> model = sd.Model()
        >>> model.design_variable("load", 5, 10)
        >>> model.random("strength", sd.Normal(mean=10, std=1))
        >>> model.surrogate("margin", lambda strength, load: strength - load)
        >>> curve = sd.sweep(model, sd.Failure("margin"), over="load", values=[6, 7, 8])
        >>> [round(estimate.reliability_index, 1) for estimate in curve]
        [4.0, 3.0, 2.0]
    """
    state, seed = state_of(model), check_count("seed", seed, 0)
    variable = state.graph.node(over, DesignVariable)
    state = state.sweeping(variable)
    given = _checked_values(variable, values)
    distinct = sorted(set(given))
    targets = [Target.of(state.with_design({over: value}), quantity) for value in distinct]
    if variable not in targets[0].view.nodes:
        raise InputError(f"{quantity} does not depend on {over!r}, so there is nothing to sweep.")
    method = usual_method(state, quantity) if method is None else method

    limit = math.inf if budget is None else check_count("budget", budget, 0)
    stopped_by, warnings = None, list[str]()
    with showing(progress) as show, Ledger(executor, show, limit, path, retries) as ledger:
        if isinstance(method, ActiveLearning):
            learned = _learned(targets[0], over, distinct, method, seed, ledger)
            estimates, stopped_by, warnings = learned
        else:
            estimates = [carry_out(Task(target, seed, ledger), method) for target in targets]
    return Sweep(
        over=over,
        unit=variable.label("unit"),
        values=given,
        estimates=tuple(estimates[distinct.index(value)] for value in given),
        stopped_by=stopped_by,
        calls=dict(ledger.calls),
        cost=ledger.cost,
        warnings=(*warnings, *_gathered(over, distinct, estimates)),
    )
