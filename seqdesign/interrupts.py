"""Ending cleanly on Ctrl-C, SIGTERM and SIGHUP, and never while a result is being stored."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

_DEFAULTS: dict[int, Any] = {
    getattr(signal, name): signal.default_int_handler if name == "SIGINT" else signal.SIG_DFL
    for name in ("SIGINT", "SIGTERM", "SIGHUP")
    if hasattr(signal, name)
}


class Terminated(SystemExit):
    """Raised on SIGTERM or SIGHUP. If uncaught, the program ends with the shell's usual status."""


INTERRUPTS = (KeyboardInterrupt, Terminated)


class _Gate(threading.local):
    """Holds an interrupt back while it is closed, and raises it when it opens.

    Each thread has its own. Signal handlers run on the main thread, so only that thread's gate ever
    holds one back.
    """

    closed = False
    waiting: BaseException | None = None

    def set(self, closed: bool) -> None:
        self.closed = closed
        if not closed and self.waiting is not None:
            interrupt, self.waiting = self.waiting, None
            raise interrupt


_gate = _Gate()


def _on_signal(number: int, frame: object) -> None:
    _gate.waiting = KeyboardInterrupt() if number == signal.SIGINT else Terminated(128 + number)
    _gate.set(_gate.closed)


@contextlib.contextmanager
def _with_gate(closed: bool) -> Iterator[None]:
    before = _gate.closed
    try:
        _gate.set(closed)
        yield
    finally:
        _gate.set(before)


def uninterrupted() -> contextlib.AbstractContextManager[None]:
    """Return a context that delays any signal until its end. The block must not take long."""
    return _with_gate(True)


def interruptible() -> contextlib.AbstractContextManager[None]:
    """Return a context that lets signals through, for a slow part of an uninterrupted block."""
    return _with_gate(False)


@contextlib.contextmanager
def ending_cleanly() -> Iterator[None]:
    """Turn the signals into exceptions, except those that the program handles or ignores."""
    main = threading.current_thread() is threading.main_thread()
    ours = [n for n, default in _DEFAULTS.items() if main and signal.getsignal(n) == default]
    try:
        for number in ours:
            signal.signal(number, _on_signal)
        yield
    finally:
        _restore(ours)


def interrupt_only_simulators() -> None:
    """In a worker process: let SIGINT end a simulator's call, and nothing else."""
    _gate.closed = True
    signal.signal(signal.SIGINT, _on_signal)


def _restore(numbers: list[int]) -> None:
    for number in numbers:
        if signal.getsignal(number) is _on_signal:
            signal.signal(number, _DEFAULTS[number])


def _forget() -> None:
    """Restore the default handlers after a fork, since a pool expects SIGTERM to kill a worker."""
    _gate.closed, _gate.waiting = False, None
    _restore(list(_DEFAULTS))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
