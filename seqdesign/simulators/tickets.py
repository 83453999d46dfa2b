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
class Shift:
    """A job while it is being worked on, in this process.

    Attributes:
        number: the number of the present run, which is an experiment's id or its place in an
            estimator's sequence.
        calls: how often that run has started each program, since it may start one twice.
        attending: whether the job is waiting for a program.
    """

    job: str
    label: str
    ticket: Ticket
    number: int = 0
    calls: Counter[str] = field(default_factory=Counter)
    attending: bool = False
    halted: threading.Event = field(default_factory=threading.Event)


class Halted(KeyboardInterrupt):
    """The process that asked for a run was interrupted."""


current: ContextVar[Shift | None] = ContextVar("shift", default=None)
_active: set[Shift] = set()


@contextlib.contextmanager
def working(shift: Shift) -> Iterator[None]:
    token = current.set(shift)
    _active.add(shift)
    try:
        yield
    finally:
        _active.discard(shift)
        current.reset(token)


def at_work(jobs: Collection[str]) -> dict[str, bool]:
    """Return whether each of these jobs awaits a program, for those active in this process."""
    return {shift.job: shift.attending for shift in _active.copy() if shift.job in jobs}


def halt(jobs: Collection[str]) -> dict[str, bool]:
    """Ask these jobs to stop, and return :func:`at_work`."""
    for shift in _active.copy():
        if shift.job in jobs:
            shift.halted.set()
    return at_work(jobs)
