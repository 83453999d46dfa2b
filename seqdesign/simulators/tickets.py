"""The context that tells a ``Command`` which run it is making, and when to stop.

It reaches the command through any code that the user has wrapped around it.
"""

import contextlib
import threading
from collections import Counter
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Ticket:
    """The record to which a job's runs belong.

    Attributes:
        record: the unique name of the file that keeps the results, or of the campaign in memory.
        durable: whether a later process could take up a run that this one leaves.
        failures: how many failed attempts at the run are on record, if they are recorded.
    """

    record: str
    durable: bool
    failures: int | None = None


@dataclass(eq=False)
class ActiveJob:
    """A job while it is being worked on, in this process.

    Attributes:
        number: the number of the present run, which is an experiment's id or its place in an
            estimator's sequence.
        calls: how often that run has started each program, since it may start one twice.
        awaits_program: whether the job is waiting for a program.
    """

    job: str
    label: str
    ticket: Ticket
    number: int = 0
    calls: Counter[str] = field(default_factory=Counter)
    awaits_program: bool = False
    halted: threading.Event = field(default_factory=threading.Event)


class Halted(KeyboardInterrupt):
    """The process that asked for a run was interrupted."""


current: ContextVar[ActiveJob | None] = ContextVar("active job", default=None)
_active: set[ActiveJob] = set()


@contextlib.contextmanager
def working(active: ActiveJob) -> Iterator[None]:
    token = current.set(active)
    _active.add(active)
    try:
        yield
    finally:
        _active.discard(active)
        current.reset(token)


def at_work(jobs: Collection[str]) -> dict[str, bool]:
    """Return whether each of these jobs awaits a program, for those active in this process."""
    return {active.job: active.awaits_program for active in _active.copy() if active.job in jobs}


def halt(jobs: Collection[str]) -> dict[str, bool]:
    """Ask these jobs to stop, and return :func:`at_work`."""
    for active in _active.copy():
        if active.job in jobs:
            active.halted.set()
    return at_work(jobs)
