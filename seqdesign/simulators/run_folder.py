"""The folder of one run of an external program: starting it, waiting for it, and stopping it."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import psutil

from seqdesign.errors import SimulationError
from seqdesign.interrupts import uninterrupted
from seqdesign.simulators import supervisor
from seqdesign.simulators.tickets import Halted
from seqdesign.storage import locks

TIME_TO_STOP = supervisor.GRACE + supervisor.PATIENCE + 2.0  # seconds, with some to spare
# The range of the pauses between checks on a run, in seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.25
_LATENESS = 0.03  # Each pause grows by this share of the time waited so far.
# A process that started within this many seconds of the recorded time is the recorded one, and not
# another that reuses its id.
_SAME_START = 5.0
# The supervisor runs in isolated mode and without site-packages, so that it starts in a few
# hundredths of a second.
_SUPERVISOR = (
    "-I",
    "-S",
    "-c",
    "import sys; sys.path.append(sys.argv[1]); "
    "from seqdesign.simulators.supervisor import main; main()",
    str(Path(__file__).parents[2]),
)


class RunFolder:
    """The folder of one run, through which its supervisor is started, watched and stopped.

    Attributes:
        started: whether this process started the run.
        watched: whether the run was still going when this process came to it.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.watched = path, False
        self._supervisor: subprocess.Popen[bytes] | None = None

    @property
    def started(self) -> bool:
        return self._supervisor is not None

    def _busy(self) -> bool:
        ours = self._supervisor is not None and self._supervisor.poll() is None
        return ours or locks.is_held(self.path / supervisor.LOCK)

    def _status(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / supervisor.STATUS).read_bytes()))
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError):  # cut short by a loss of power
            return {"state": "interrupted"}

    def _start(self, order: dict[str, Any]) -> None:
        (self.path / supervisor.STOP).unlink(missing_ok=True)
        with uninterrupted():
            self._supervisor = subprocess.Popen(
                [sys.executable, *_SUPERVISOR],
                cwd=self.path,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,  # it must not keep the caller's pipes open
                start_new_session=True,
            )
            assert self._supervisor.stdin is not None
            with contextlib.suppress(BrokenPipeError), self._supervisor.stdin as pipe:
                pipe.write(json.dumps(order | {"caller": os.getpid()}).encode())

    def _wait(self, halted: threading.Event) -> None:
        start = time.monotonic()
        while self._busy():
            self.watched = True
            pause = _SHORTEST_PAUSE + _LATENESS * (time.monotonic() - start)
            if halted.wait(min(pause, _LONGEST_PAUSE)):
                self._stop()
                return

    def _stop(self) -> None:
        deadline = time.monotonic() + TIME_TO_STOP
        with uninterrupted(), contextlib.suppress(OSError):
            if self._busy():
                (self.path / supervisor.STOP).touch()
            while self._busy() and time.monotonic() < deadline:
                time.sleep(10 * _SHORTEST_PAUSE)

    def finish(self, order: dict[str, Any], halted: threading.Event) -> dict[str, Any]:
        """Start the run unless it is under way or over, wait, and return its final status."""
        try:
            if not (self._busy() or self._status() or halted.is_set()):
                self._start(order)
            self._wait(halted)
        except BaseException:
            self._stop()
            raise
        status = self._status()
        if halted.is_set() and status.get("state") != "ended":
            raise Halted
        if status.get("state") == "running":
            if self._busy():  # another process has only just started it
                return self.finish(order, halted)
            _end_orphan(status)
            return {"state": "interrupted"}
        if self.started and not status:
            raise SimulationError(f"{sys.executable} could not start a run in {self.path}.")
        return status or {"state": "interrupted"}


def _end_orphan(status: dict[str, Any]) -> None:
    """End a program whose supervisor was killed, since its exit status cannot be learned."""
    with contextlib.suppress(psutil.Error):
        here = status["host"] == socket.gethostname()
        if (
            here
            and abs(psutil.Process(status["pid"]).create_time() - status["started"]) < _SAME_START
        ):
            supervisor.end_group(status["pid"])
