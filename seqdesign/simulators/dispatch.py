"""The dispatcher through which every simulator is run, in this process or by an executor."""

import contextlib
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from functools import partial
from typing import Any

import loky

from seqdesign.errors import InputError, SimulationError, check_count, warn
from seqdesign.interrupts import ending_cleanly, uninterrupted
from seqdesign.simulators.dask_workers import DaskWorkers, client_of
from seqdesign.simulators.executors import Running, Workers
from seqdesign.simulators.jobs import Job, Outcome
from seqdesign.simulators.local_workers import LocalWorkers
from seqdesign.simulators.run_folder import TIME_TO_STOP
from seqdesign.simulators.tickets import Halted

POLL = 0.25  # `collect` waits this many seconds, after which there may be room for more jobs.
_PAUSE = 0.1  # seconds between requests to stop
# A warning follows this many seconds with no worker, which gives Dask time to restart one.
_PATIENCE = 5.0
_POOLS = (ProcessPoolExecutor, loky.ProcessPoolExecutor)


def _as_workers(executor: Any) -> Workers | None:
    if executor is None or isinstance(executor, Workers):
        return executor
    if client_of(executor) is not None:
        return DaskWorkers(executor)
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    return Workers(executor)


class Dispatcher:
    """A runner of jobs, which passes each outcome to ``keep`` at once, on whatever thread.

    Args:
        executor: an executor or a Dask client. With None, ``start`` runs each job itself.
        workers: how many jobs to keep going, in place of the executor's own count.
        lost: is called with a job that had started when its worker died, possibly through another
            job's fault. The lost job is then run again in isolation.
    """

    def __init__(
        self,
        keep: Callable[[Job, Outcome], None],
        executor: Any,
        workers: int | None = None,
        lost: Callable[[Job], None] = lambda job: None,
    ) -> None:
        self._lost, self._begun = lost, set[Job]()
        self._missing_since: float | None = None
        self._keep, self._given = keep, _as_workers(executor)
        if workers not in (None, 1) and executor is None:
            raise InputError("workers needs an executor, such as ThreadPoolExecutor(workers).")
        self._count = None if workers is None else check_count("workers", workers)
        self._workers = self._given
        # A job stays here until its outcome is kept.
        self._running: dict[Future[Outcome], Job] = {}
        self._ended: queue.SimpleQueue[tuple[Job, Outcome | Exception | None]] = queue.SimpleQueue()
        self._uncollected = 0
        # These jobs may have killed a worker, so each is run again in isolation.
        self._suspects: deque[Job] = deque()
        self._alone: Job | None = None  # the job that has had the workers to itself
        self._on_trial = self._stopping = False
        self._lock = threading.Lock()
        self._when_idle: Callable[[], None] | None = None

    @property
    def parallel(self) -> bool:
        return self._workers is not None

    @property
    def busy(self) -> bool:
        return bool(self._uncollected or self._suspects)

    def capacity(self) -> int:
        return self._count or (self._workers.capacity() if self._workers else 1)

    def has_room(self, ahead: bool = False) -> bool:
        """Return whether to start another job. With ``ahead``, the job may have to queue."""
        limit = self._workers.backlog() if ahead and self._workers else self.capacity()
        return self._uncollected < limit and not (self._suspects or self._on_trial)

    def start(self, job: Job) -> None:
        with uninterrupted():
            if self._workers is None:
                outcome = job()
                self._uncollected += 1
                self._hand_in(job, outcome)
                return
            future = self._submit(job)
            self._alone = None if self._uncollected else job
            self._uncollected += 1
            self._running[future] = job
            future.add_done_callback(partial(self._on_done, self._workers, job))

    def _submit(self, job: Job) -> Future[Outcome]:
        assert self._workers is not None
        try:
            return self._workers.submit(job)
        except (RuntimeError, OSError) as error:  # broken, or shut down
            if isinstance(error, BrokenExecutor) and self._replace_pool():
                return self._submit(job)
            raise SimulationError(
                f"The executor takes no more work: {error}. No result is lost."
            ) from error

    def _replace_pool(self) -> bool:
        """Replace a process pool by ``LocalWorkers``, and return whether there was such a pool.

        The death of one worker breaks a process pool for good.
        """
        pool: Any = getattr(self._workers, "executor", None)
        if not issubclass(type(pool), _POOLS):
            return False
        settings = pool._max_workers, pool._initializer, pool._initargs  # noqa: SLF001 (no getters)
        self._workers = LocalWorkers(*settings)
        return True

    def _outcome(self, workers: Workers, job: Job, future: Future[Outcome]) -> Outcome | None:
        """Return a job's outcome, or None if it may have been lost through another's fault."""
        error = SimulationError("it was cancelled") if future.cancelled() else future.exception()
        if error is None:
            return future.result()
        if self._stopping:
            return job.untried()
        if job is not self._alone and workers.may_be_bystander(error):
            self._begun.update([job] * workers.was_begun(error))
            return None
        failure = SimulationError(f"The executor could not run {job.simulator.label!r}: {error!r}")
        failure.__cause__ = error
        return job.failure(failure)

    def _hand_in(self, job: Job, outcome: Outcome | None, workers: Workers | None = None) -> None:
        try:
            if outcome is not None:
                self._keep(job, outcome)
        except Exception as error:  # `collect` raises it on the caller's thread
            self._ended.put((job, error))
            return
        if workers is not None:
            workers.release(job)
        self._ended.put((job, outcome))

    def _on_done(self, workers: Workers, job: Job, future: Future[Outcome]) -> None:
        self._hand_in(job, self._outcome(workers, job, future), workers)
        with self._lock:
            del self._running[future]
            last = None if self._running else self._when_idle
        if last is not None:
            last()

    def _try_suspects(self) -> None:
        self._replace_pool()
        # There, the death of a worker affects no other job.
        if isinstance(self._workers, LocalWorkers):
            while self._suspects:
                self.start(self._suspects.popleft())
        elif not self._uncollected:
            self._on_trial = True
            self.start(self._suspects.popleft())

    def _mind_the_workers(self) -> None:
        """Warn, once for each wait, if runs are waiting for a cluster that has no worker."""
        if not (self._running and self._workers and self._workers.are_missing):
            self._missing_since = None
        elif self._missing_since is None:
            self._missing_since = time.monotonic()
        elif time.monotonic() - self._missing_since > _PATIENCE:
            self._missing_since = math.inf
            warn(
                f"The cluster has no worker, so {len(self._running)} job(s) are waiting. They "
                "start as soon as one joins. If none is on its way, add workers, or interrupt this."
            )

    def collect(self, block: bool = True) -> tuple[Job, Outcome] | None:
        """Return a job and its kept outcome, or None if there is none within a moment."""
        if self._suspects:
            self._try_suspects()
        try:
            job, outcome = self._ended.get(block, POLL)
        except queue.Empty:
            self._mind_the_workers()
            return None
        self._uncollected -= 1
        self._on_trial = False
        if isinstance(outcome, Exception):
            raise outcome
        if outcome is None:
            if job in self._begun:
                self._begun.remove(job)
                self._lost(job)
            self._suspects.append(job)
            return None
        # A `Halted` here comes from an earlier process whose job this one resumed, so it is not
        # raised.
        if outcome.interrupt is not None and not isinstance(outcome.interrupt, Halted):
            raise outcome.interrupt
        return job, outcome

    def _repeat(self, request: Callable[[Running], bool]) -> None:
        """Make a request of the workers until it is met, but never wait long for an answer."""
        deadline = time.monotonic() + TIME_TO_STOP

        def insist() -> None:
            with contextlib.suppress(OSError, RuntimeError):  # the cluster has gone
                while (
                    self._running and request(self._running.copy()) and time.monotonic() < deadline
                ):
                    time.sleep(_PAUSE)

        thread = threading.Thread(target=insist, daemon=True)
        thread.start()
        thread.join(TIME_TO_STOP)

    def _drain(self) -> None:
        """Start nothing more, and wait for what is running."""
        self._stopping = True
        if self._workers is not None:
            self._repeat(self._workers.cancel_waiting)
        while self._running:
            time.sleep(_PAUSE / 10)
        self._ended, self._uncollected = queue.SimpleQueue(), 0
        self._suspects.clear()
        self._on_trial = self._stopping = False

    def _halt(self) -> None:
        """End the runs that can be ended. The others' outcomes are still kept when they finish."""
        self._stopping = True
        if self._workers is not None and self._running:
            with uninterrupted():
                self._repeat(self._workers.halt)
                time.sleep(_PAUSE)  # for the last outcomes to be kept

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Make an error in the block wait for the runs under way, and an interrupt stop them."""
        with ending_cleanly():
            try:
                try:
                    yield
                except Exception:
                    self._drain()
                    raise
            except BaseException:
                if self._running:
                    self._halt()
                raise

    def close(self, then: Callable[[], None]) -> None:
        """Call ``then`` once the last outcome has been kept: now, or on a worker's thread."""
        if self._workers is not None and self._workers is not self._given:
            self._workers.close()
        with self._lock:
            self._when_idle = then if self._running else None
        if self._when_idle is None:
            then()
