"""Some runs of one simulator, as they are sent to a worker, and what comes back."""

import hashlib
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqdesign.errors import SimulationError
from seqdesign.interrupts import INTERRUPTS
from seqdesign.simulators import generators
from seqdesign.simulators.calls import Simulator
from seqdesign.simulators.returns import Table
from seqdesign.simulators.tickets import ActiveJob, Halted, Ticket, working

# A job returns the results that it has after this many seconds of work. That is about the time that
# storing them takes, and the most finished work that is lost if the process is killed.
SLICE = 0.01


@dataclass(eq=False)
class Outcome:
    """What became of each point of a job.

    A point that has no result and has not failed was not tried.

    Attributes:
        table: the results.
        failed: which points failed.
        error: why the first of those points failed.
        interrupt: what cut the job short, if a signal or a halt did.
    """

    table: Table
    failed: NDArray[np.bool_]
    error: SimulationError | None = None
    interrupt: BaseException | None = None
    seconds: float = 0.0

    @property
    def done(self) -> NDArray[np.bool_]:
        return self.table.filled


class Job:
    """Some runs of one simulator, which are made when the job is called.

    The call raises nothing: results, failures and interrupts are all in the ``Outcome``.

    Args:
        points: ``n x d`` inputs.
        numbers: the numbers of the runs, which name their folders.
    """

    def __init__(
        self, simulator: Simulator, points: NDArray[Any], numbers: NDArray[Any], ticket: Ticket
    ) -> None:
        self.simulator, self.points, self.numbers, self.ticket = simulator, points, numbers, ticket
        self._is_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _is_copy=True)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def name(self) -> str:
        """A name that is the same for the same attempt at the same runs, in any process."""
        what = (self.simulator.label, int(self.numbers[0]), len(self), self.ticket.failures)
        digest = hashlib.sha256(repr(what).encode() + self.points[0].tobytes())
        return f"seqdesign-{self.ticket.record}-{digest.hexdigest()[:16]}"

    def untried(self) -> Outcome:
        return Outcome(self.simulator.empty(len(self)), np.zeros(len(self), bool))

    def failure(self, error: SimulationError) -> Outcome:
        return Outcome(self.simulator.empty(len(self)), np.ones(len(self), bool), error)

    def __call__(self) -> Outcome:
        if self._is_copy:
            generators.refresh(self.simulator.run)
        outcome = self.untried()
        start = time.perf_counter()
        active = ActiveJob(self.name, self.simulator.label, self.ticket, int(self.numbers[0]))
        try:
            with working(active):
                if self.simulator.vectorized:
                    self._all_at_once(outcome)
                else:
                    self._one_by_one(outcome, active, start + SLICE)
        except INTERRUPTS as interrupt:
            outcome.interrupt = interrupt
        outcome.seconds = time.perf_counter() - start
        return outcome

    def _all_at_once(self, outcome: Outcome) -> None:
        try:
            outcome.table = self.simulator.many(self.points)
        except SimulationError as error:
            outcome.failed[:], outcome.error = True, error
            return
        outcome.failed = ~outcome.done
        for i in np.flatnonzero(outcome.failed)[:1]:
            outcome.error = self.simulator.no_result(self.points[i])

    def _one_by_one(self, outcome: Outcome, active: ActiveJob, deadline: float) -> None:
        for i, point in enumerate(self.points):
            if active.halted.is_set():
                raise Halted
            active.number = self.numbers[i]
            active.calls.clear()
            try:
                outcome.table.put(slice(i, i + 1), self.simulator.once(point.tolist()))
            except SimulationError as error:
                outcome.failed[i], outcome.error = True, error
                return
            if time.perf_counter() > deadline:
                return
