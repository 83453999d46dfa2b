"""Local worker processes that can run a model file's lambdas, and that fail independently."""

import contextlib
import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

import loky

from seqdesign.errors import check_count
from seqdesign.interrupts import interrupt_only_simulators
from seqdesign.simulators.executors import Running, Workers
from seqdesign.simulators.jobs import Job, Outcome
from seqdesign.simulators.supervisor import end_group

_WATCH = 0.2  # A worker checks whether its parent is alive at intervals of this many seconds.


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH)
    end_group(os.getpid())


def _interrupt_at(halt: Any) -> None:
    """Wait for ``halt``, and then interrupt this worker's main thread.

    The worker signals itself, since on Windows a signal from outside would kill it outright.
    """
    halt.acquire()
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)


def _prepare(
    parent: int, pids: Any, halt: Any, initializer: Callable[..., Any] | None, arguments: Any
) -> None:
    """Set up a worker as the leader of a process group.

    Whatever a simulator starts can then be ended along with the worker.
    """
    if hasattr(os, "setsid"):
        os.setsid()
        threading.Thread(target=_watch, args=[parent], daemon=True).start()
    pids.put(os.getpid())
    interrupt_only_simulators()
    threading.Thread(target=_interrupt_at, args=[halt], daemon=True).start()
    if initializer is not None:
        initializer(*arguments)


class _Process:
    """One worker process, in a pool of its own.

    A shared pool would fail all of its work when any of its workers died. The pool replaces a
    worker whose memory has grown, so each new worker reports its process id.
    """

    def __init__(self, *preparation: Any) -> None:
        context = loky.backend.get_context()
        self._pids, self._halt = context.SimpleQueue(), context.Semaphore(0)
        self._lock = threading.Lock()
        arguments = os.getpid(), self._pids, self._halt, *preparation
        self.pool = loky.ProcessPoolExecutor(1, initializer=_prepare, initargs=arguments)
        self._pid = self.pool.submit(os.getpid).result()

    @property
    def pid(self) -> int:
        with self._lock:
            while not self._pids.empty():
                self._pid = self._pids.get()
        return int(self._pid)

    def interrupt(self) -> None:
        self._halt.release()

    def end(self) -> None:
        end_group(self.pid)
        self.pool.shutdown(kill_workers=True)


class LocalWorkers(Workers):
    """Local processes, each started when it is first needed and replaced if it dies."""

    def __init__(
        self, count: int, initializer: Callable[..., Any] | None = None, arguments: Any = ()
    ) -> None:
        super().__init__(ThreadPoolExecutor(check_count("workers", count)))
        self._preparation = initializer, arguments
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        self._processes: set[_Process] = set()
        self._halted = False

    def _take(self) -> _Process:
        with contextlib.suppress(queue.Empty):
            return self._idle.get_nowait()
        process = _Process(*self._preparation)
        self._processes.add(process)
        return process

    def _run(self, job: Job) -> Outcome:
        process = self._take()
        try:
            return job.untried() if self._halted else process.pool.submit(job).result()
        except BrokenExecutor:
            self._processes.discard(process)
            process.end()
            raise
        finally:
            if process in self._processes:
                self._idle.put(process)

    def submit(self, job: Job) -> Future[Outcome]:
        return self.executor.submit(self._run, job)

    def may_be_bystander(self, error: BaseException) -> bool:
        return False

    def halt(self, running: Running) -> bool:
        self.cancel_waiting(running)
        if not self._halted:
            self._halted = True
            for process in self._processes.copy():
                process.interrupt()
        return not all(future.done() for future in running)

    def close(self) -> None:
        self._halted = True
        for process in self._processes.copy():
            end_group(process.pid)
        self.executor.shutdown(cancel_futures=True)
        while self._processes:
            self._processes.pop().end()
