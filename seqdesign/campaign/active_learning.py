"""``ActiveLearning``: a campaign that is used as a method of estimation or optimisation."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from seqdesign import wording
from seqdesign.acquisition.settings import Criterion, Engine, check_criterion
from seqdesign.campaign.campaign import check_cheap_nodes
from seqdesign.campaign.loop import Loop
from seqdesign.campaign.runner import Runner
from seqdesign.campaign.stopping import CallLimit, Converged, StopRule, checked_stop, usual_budget
from seqdesign.campaign.store import Store, spending
from seqdesign.campaign.structure import check_fit
from seqdesign.estimators.method import Sequential, Task
from seqdesign.evaluation.ledger import WORTH_RESCUING, Ledger, rescue
from seqdesign.inference.state import State
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.sampling.measures import Quantity


@contextlib.contextmanager
def on_the_record(state: State, ledger: Ledger) -> Iterator[tuple[Store, Runner]]:
    """Yield a store and a runner that are set up from a ledger's file, executor and retries.

    At the end, the calls and the cost in the store are added to the ledger.
    """
    started = time.monotonic()
    with contextlib.closing(Store(ledger.path, create=True)) as store:
        check_fit(store, state)
        store.check_writable()
        runner = Runner(state.graph, store, ledger.executor, None, ledger.retries)
        try:
            with runner.running():
                yield store, runner
        except BaseException as error:
            if ledger.path is None and time.monotonic() - started > WORTH_RESCUING:
                rescue(store, sum(e.state == "done" for e in store.experiments()), error)
            raise
        for label, total in spending(store.experiments()).items():
            ledger.add({label: int(total["calls"])}, total["cost"])


def within_budget(stop: StopRule, ledger: Ledger) -> StopRule:
    return stop if math.isinf(ledger.budget) else stop | CallLimit(ledger.budget)


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Sequential):
    """A campaign: it chooses each run for what it would teach, and needs tens of them.

    In ``minimize`` and ``sweep`` one GP spans the designs and the random inputs, so that every run
    serves every design. ``path`` is then a campaign file, all of whose results are used.

    Args:
        stop: the stop rule. By default it stops at convergence, or after 200 experiments (1,000
            with a stochastic simulator).
            The tolerance is 5%. In ``minimize`` it is 2% for a probability and 0.25% for a tail,
            since their error is paid for in the design.
        criterion, engine: as for ``Campaign``.

    Example:
        >>> model = sd.Model()
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.surrogate("margin", lambda load: 13 - load)
        >>> estimate = sd.estimate(model, sd.Failure("margin"), sd.ActiveLearning())
        >>> round(estimate.reliability_index, 1), estimate.calls["margin"] < 10
        (3.0, True)
    """

    stop: StopRule | None = None
    criterion: Criterion = "H3"
    engine: Engine | None = None

    def __post_init__(self) -> None:
        if self.stop is not None:
            checked_stop(self.stop)
        settings_of(self)

    def __call__(self, task: Task) -> Estimate:
        target = task.target
        stop = within_budget(
            checked_stop(rule_of(self, target.state), target.quantity), task.ledger
        )
        criterion, engine = settings_of(self, target.quantity)
        check_cheap_nodes(target.view)
        with on_the_record(target.state, task.ledger) as (store, runner):
            loop = Loop(target, store, task.seed, criterion, engine, stop)
            loop.take_charge()
            result = loop.run(runner, task.ledger.show)
        return with_warnings(result.estimate, *cut_short(result.stopped_by))


def rule_of(method: ActiveLearning, state: State) -> StopRule:
    return (
        Converged() | usual_budget(state.graph.is_stochastic)
        if method.stop is None
        else method.stop
    )


def settings_of(method: ActiveLearning, *quantities: Quantity) -> tuple[Criterion, Engine]:
    """Return the method's criterion and engine, after checking that they suit the quantities."""
    engine = Engine() if method.engine is None else method.engine
    for quantity in (None, *quantities):
        check_criterion(method.criterion, engine, quantity)
    return method.criterion, engine


def cut_short(stopped_by: str | None) -> Iterator[str]:
    """Yield a warning if the budget ran out, for an answer that has no ``stopped_by`` field."""
    if stopped_by == "budget":
        yield f"It stopped since {wording.STOP_REASONS['budget']}. With path=, it can be resumed."
