"""Making, counting and storing the runs of one call of ``train``, ``estimate`` or ``minimize``."""

import contextlib
import math
import os
import tempfile
import threading
from collections import Counter, deque
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.errors import SeqdesignError, UndefinedError, check_count, warn
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.probability.tensors import Array
from seqdesign.progress import Show
from seqdesign.simulators.calls import ReturnError, Simulator
from seqdesign.simulators.dispatch import Dispatcher
from seqdesign.simulators.jobs import SLICE, Job, Outcome
from seqdesign.simulators.references import checksum
from seqdesign.simulators.returns import Table
from seqdesign.simulators.tickets import Ticket
from seqdesign.storage.batches import Batches, EarlierRuns, Series, Stored
from seqdesign.storage.database import Database, FilePath, check_header, now

# With an executor, the points of a vectorised simulator are split into this many jobs.
_VECTOR_JOBS = 64
_SLOW_RUN = 1e-3  # Seconds per run. Without a file, quicker runs are not worth keeping in memory.
# After this many crashes without a single result, the simulator is taken to be broken. The first
# number applies at the end of a batch. The second applies during one, and is larger because the
# first points may all lie deep in the event.
_HOPELESS, _HOPELESS_AT_ONCE = 8, 64
# The least time, in seconds, that a job is taken to last. It avoids a division by zero.
_TICK = 1e-9
# If a call fails after this many seconds of slow runs, those runs are saved in a temporary file.
WORTH_RESCUING = 5.0
# For each file, an event that is set once the runs of an interrupted call have been stored.
_FINISHING: dict[Path, threading.Event] = {}


class BudgetSpent(SeqdesignError):
    """A method needs more simulator calls than it may make."""


def rescue(memory: Database, runs: int, error: BaseException) -> None:
    """Save the runs of a failed call in a temporary file, and name it in a note on ``error``."""
    with contextlib.suppress(OSError, SeqdesignError):  # the first error matters more
        handle, name = tempfile.mkstemp(prefix="seqdesign-runs-", suffix=".db")
        os.close(handle)
        with contextlib.closing(Database(name, create=True)) as file:
            file.copy_from(memory)
        error.add_note(
            f"{runs:,} finished runs were saved in {name}. To resume, make the same call with "
            "that file."
        )


@dataclass
class _Account:
    """The ledger's record of one simulator at one fidelity.

    Attributes:
        limit: the most calls that may be made.
        tolerant: whether a run that still fails after its retries counts as a result, and raises no
            error.
        retries: how often a run that fails is tried again.
        undefined: whether a run that returns NaN is tolerated in the same way.
        worked: whether it has given any result.
        asked: how many points have been requested so far. The runs are numbered by this count.
        pace: the seconds per run in its latest job.
    """

    simulator: Simulator
    series: Series
    cost: float
    limit: float
    earlier: EarlierRuns | None
    tolerant: bool
    retries: int
    undefined: bool = False
    worked: bool = False
    asked: int = 0
    pace: float = math.inf


class Ledger:
    """The account of the simulator runs that one call makes.

    Use it in a ``with`` block. A run that is read back from the file counts like a new one.

    Args:
        budget: the most calls of each true simulator.
        path: the file that keeps every run.
        retries: how often a run that fails is tried again before that is an error.
    """

    def __init__(
        self,
        executor: Executor | None,
        show: Show,
        budget: float = math.inf,
        path: FilePath | None = None,
        retries: int = 1,
    ) -> None:
        self.show, self.budget = show, budget
        self.calls: Counter[str] = Counter()
        self.executor, self._lent_cost = executor, 0.0
        self.path = None if path is None else Path(path).absolute()
        self.retries = check_count("retries", retries, 0)
        self._dispatcher = Dispatcher(self._keep, executor, lost=self._lost)
        self._accounts: dict[str, _Account] = {}
        self._slow_runs, self._slow_seconds = 0, 0.0
        if path is not None:
            check_header(Path(path), create=True)

    @property
    def cost(self) -> float:
        costs = (self.calls[label] * a.cost for label, a in self._accounts.items())
        return sum(costs, self._lent_cost)

    def add(self, calls: Mapping[str, int], cost: float) -> None:
        """Add the calls and the cost of a campaign that was run on this ledger's behalf."""
        self.calls.update(calls)
        self._lent_cost += cost

    def _status(self) -> str:
        return ", ".join(f"{name}: {count:,} calls" for name, count in self.calls.items())

    # The record

    @cached_property
    def _file(self) -> Batches:
        return Batches(self.path, create=True)

    @cached_property
    def _ticket(self) -> Ticket:
        self._file.migrate()  # Migrate first, so that no run is made that could not be stored.
        return Ticket(self._file.setting("uid"), durable=self.path is not None)

    def _account(self, source: Solver) -> _Account:
        if (label := source.label) not in self._accounts:
            simulator = source.simulator()
            code = checksum(simulator.run, data=False)
            node, sizes = source.node, simulator.sizes
            outputs = source.outputs or node.results
            series = Series(node.name, source.cheaper, simulator.inputs, outputs, code, sizes)
            stored = self.path is not None and self.path.exists()
            self._accounts[label] = _Account(
                simulator,
                series,
                source.cost,
                self.budget if source.cheaper is None else math.inf,
                self._file.earlier(series, node.crash_fails) if stored else None,
                node.crash_fails,
                0 if node.crashes_by_chance(source) else self.retries,
            )
        return self._accounts[label]

    def _keep(self, job: Job, outcome: Outcome) -> None:
        done = outcome.done
        slow = outcome.seconds > _SLOW_RUN * done.sum()
        if done.any() and (self.path is not None or slow):
            series = self._accounts[job.simulator.label].series
            self._file.add(
                series, job.points[done], Stored(*vars(outcome.table.rows(done)).values())
            )
            self._slow_runs += slow * int(done.sum())
            self._slow_seconds += slow * outcome.seconds

    def _lost(self, job: Job) -> None:
        self._charge(job.simulator.label, len(job) if job.simulator.vectorized else 1)

    def keep_check(self, question: str, settings: str, estimate: Mapping[str, Any]) -> None:
        """Record an estimate, in place of an earlier one from the same ``settings``."""
        if self.path is None or not self.path.exists() or not self._file.writable:
            return
        row = {"question": question, "settings": settings, "at": now(), "estimate": dict(estimate)}
        try:
            with self._file.transaction():
                earlier = self._file.setting("checks", [])
                others = [
                    r for r in earlier if (r["question"], r["settings"]) != (question, settings)
                ]
                self._file.set(checks=[*others, row])
        except SeqdesignError as error:  # the caller must still get the estimate
            warn(f"The estimate could not be recorded as a check. {error}")

    def __enter__(self) -> "Ledger":
        if self.path in _FINISHING:
            _FINISHING[self.path].wait()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        finished = threading.Event()
        if self.path is not None:
            _FINISHING[self.path] = finished
        elif error is not None and self._slow_seconds > WORTH_RESCUING:
            rescue(self._file, self._slow_runs, error)
        self._dispatcher.close(finished.set)
        for label, account in self._accounts.items():
            if account.earlier and (count := account.earlier.from_other_code):
                warn(
                    f"{count:,} runs of {label!r} were taken from {self.path}, and its code has "
                    "changed since. If it now computes something else, use a new file."
                )

    # Running

    def _job_size(self, account: _Account, points: int) -> int:
        if account.simulator.vectorized:
            return math.ceil(points / _VECTOR_JOBS) if self._dispatcher.parallel else points
        if not self._dispatcher.parallel:
            return points  # The job returns its results so far after each slice of time.
        fair_share = math.ceil(points / self._dispatcher.capacity())
        return max(1, min(int(SLICE / account.pace), fair_share))

    def _charge(self, label: str, calls: int) -> None:
        if calls:
            self.calls[label] += int(calls)
            self.show(self._status)

    def _keep_crashes(self, account: _Account, x: Array) -> None:
        if self.path is not None and len(x):
            self._file.add(
                account.series, x, Stored(*vars(account.simulator.empty(len(x))).values())
            )

    def _complete(self, account: _Account, x: Array, table: Table, rows: Array, first: int) -> None:
        """Fill in these ``rows`` of the table. ``first`` is the number of the run at ``x[0]``."""
        label, dispatcher = account.simulator.label, self._dispatcher
        waiting, count = deque([rows]), len(rows)
        failures = np.zeros(len(x), int)
        spare = account.limit - self.calls[label] - count  # the calls that are left for retries
        # Crashes are held back here until some result shows that the simulator can work.
        unexplained = rows[:0]
        while waiting or dispatcher.busy:
            while waiting and dispatcher.has_room(ahead=True):
                rows, size = waiting.popleft(), self._job_size(account, count)
                waiting.extendleft([rows[size:]] if len(rows) > size else [])
                rows = rows[:size]
                dispatcher.start(Job(account.simulator, x[rows], first + rows, self._ticket))
            if (ended := dispatcher.collect()) is None:
                continue
            job, outcome = ended
            rows = job.numbers - first
            tried = outcome.done.sum() + outcome.failed.sum()
            table.put(rows, outcome.table)
            account.worked |= bool(outcome.done.any())
            account.pace = max(outcome.seconds, _TICK) / tried if outcome.done.any() else math.inf
            self._charge(label, tried)
            is_undefined = account.undefined and isinstance(outcome.error, UndefinedError)
            tolerated = account.tolerant and not isinstance(outcome.error, ReturnError)
            if tolerated and len(rows) > 1 and outcome.failed.all():
                # One point may have crashed the whole call, so try each point again by itself.
                waiting.extendleft(rows[::-1, None])
                spare -= len(rows)
            else:
                failures[rows] += outcome.failed
                given_up = failures[rows] > account.retries
                if outcome.error is not None and given_up.any() and not (tolerated or is_undefined):
                    raise outcome.error
                spare -= (outcome.failed & ~given_up).sum()
                again = rows[~outcome.done & ~given_up]
                waiting.extendleft([again] if len(again) else [])
                unexplained = np.r_[unexplained, rows[given_up]]
            if account.worked:
                self._keep_crashes(account, x[unexplained if account.tolerant else []])
                unexplained = unexplained[:0]
            patience = _HOPELESS_AT_ONCE if waiting or dispatcher.busy else _HOPELESS
            if outcome.error is not None and (spare < 0 or len(unexplained) >= patience):
                raise outcome.error

    def run(
        self, source: Solver, x: Array, autograd: bool = False, undefined: bool = False
    ) -> Table:
        """Return the simulator's results at the rows of ``x``, which hold its flat arguments.

        A row of the table is empty if the run crashed and a crash means failure.

        Args:
            autograd: take the gradients too, if the simulator is written in torch.
            undefined: also leave a row empty, and raise no error, where the simulator returns NaN.
        """
        account, label = self._account(source), source.label
        account.simulator, account.undefined = source.simulator(autograd), undefined
        if self.calls[label] + len(x) > account.limit:
            raise BudgetSpent(
                f"{label!r} has been called {self.calls[label]:,} times, and {len(x):,} more would "
                f"pass the budget of {self.budget:,}. Raise budget=, or lower samples=."
            )
        table = account.simulator.empty(len(x))
        missing = np.ones(len(x), bool)
        if earlier := account.earlier:
            known, stored = earlier.take(x)
            table.put(known, Table(*earlier.results).rows(stored))
            missing[known] = False
            account.worked |= bool(table.filled.any())
        first = account.asked + 1
        account.asked += len(x)
        self._charge(label, (~missing).sum())
        if missing.any():
            with self._dispatcher.guarding():
                self._complete(account, x, table, np.flatnonzero(missing), first)
        return table
