"""A small process that runs one external program, and records in its folder how that ended.

It outlives a caller that is killed, so a later one can wait for the run or take up its result.
It holds the folder's lock throughout, and imports little, since it starts with every run.
"""

import contextlib
import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from seqdesign.storage import locks

LOG = "run.log"
STATUS = "seqdesign.json"
LOCK = ".seqdesign-lock"
STOP = ".seqdesign-stop"

GRACE = 1.0  # A program that is no longer wanted still has this many seconds to finish.
# The seconds between SIGTERM and SIGKILL, in which a program can return its licence.
PATIENCE = 2.0
_POLL = 0.2  # The supervisor checks for a reason to stop at intervals of this many seconds.
# A template that is also the output file is backdated by this many seconds, so that a write to it
# changes its time on any file system.
_BACKDATED = 10.0
_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


def end_group(pid: int, gently: bool = False) -> None:
    """End a program and whatever it started."""
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGTERM if gently else signal.SIGKILL)
    else:
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)


def _sync(path: Path) -> None:
    with contextlib.suppress(OSError), path.open("r+b") as file:
        os.fsync(file.fileno())


def _ends_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


class _Supervisor:
    """The supervisor of one run, which works in the run's folder.

    ``order`` is the description of the run that ``RunFolder`` sends.
    """

    def __init__(self, order: dict[str, Any]) -> None:
        self._order, self._signalled = order, False
        self._status: dict[str, Any] = {"host": socket.gethostname()}
        for number in _SIGNALS:
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: object) -> None:
        self._signalled = True

    def _record(self, state: str, **more: Any) -> None:
        self._status.update(more, state=state)
        draft = Path(f".{STATUS}")
        draft.write_text(json.dumps(self._status, indent=2))
        if state != "running":
            _sync(draft)
        draft.replace(STATUS)

    def _write_files(self) -> None:
        for name, text in self._order["files"].items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(text.encode(errors="surrogateescape"))
        if self._order["output"] in self._order["files"]:
            os.utime(self._order["output"], (time.time() - _BACKDATED,) * 2)

    def _output_time(self) -> int | None:
        output = Path(self._order["output"])
        return output.stat().st_mtime_ns if output.is_file() else None

    def _unwanted(self) -> bool:
        orphaned = os.getppid() != self._order["caller"] and os.name == "posix"
        return Path(STOP).exists() or (orphaned and not self._order["durable"])

    def _watch(self, process: subprocess.Popen[bytes]) -> str:
        """Wait for the program to end, or for a reason to end it. Return the state to record."""
        deadline = time.monotonic() + (self._order["timeout"] or float("inf"))
        while not _ends_within(process, min(_POLL, max(deadline - time.monotonic(), 0))):
            if time.monotonic() >= deadline:
                return "timed out"
            if self._signalled or (self._unwanted() and not _ends_within(process, GRACE)):
                end_group(process.pid, gently=True)
                _ends_within(process, PATIENCE)
                return "interrupted"
        # A batch system signals every process, and a program may then exit as if it had finished.
        return "interrupted" if self._signalled or -process.returncode in _SIGNALS else "ended"

    def run(self) -> None:
        try:
            self._write_files()
            before = self._output_time()
            with open(LOG, "wb") as log:
                process = subprocess.Popen(
                    self._order["arguments"],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
        except (OSError, ValueError) as error:
            self._record("not started", error=str(error))
            return
        try:
            self._record("running", pid=process.pid, started=time.time())
            state = self._watch(process)
        finally:
            end_group(process.pid)
        _sync(Path(self._order["output"]))  # the record must not reach the disk before the result
        wrote = self._order["output"] == LOG or self._output_time() not in (None, before)
        self._record(state, code=process.wait(), wrote_output=wrote, ended=time.time())


def main() -> None:
    order = json.load(sys.stdin)
    with contextlib.ExitStack() as stack:
        try:
            stack.callback(locks.acquire(Path(LOCK), PATIENCE).close)
        # A disk without locks only loses the ability to wait for a run.
        except sqlite3.Error as error:
            if locks.is_busy(error):
                return
        if not Path(STATUS).exists():  # If it exists, another caller has just made this run.
            _Supervisor(order).run()
