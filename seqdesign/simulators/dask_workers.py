"""A Dask cluster, which may start empty, grow, and outlive the process that uses it."""

import contextlib
import math
import time
import uuid
from concurrent.futures import CancelledError, Future
from typing import Any

from seqdesign.simulators import tickets
from seqdesign.simulators.executors import Running, Workers
from seqdesign.simulators.jobs import Job, Outcome

# At least this many jobs are queued, since an adaptive cluster grows with the work it can see.
_BACKLOG = 64
_RECOUNT = 0.5  # A count of the cluster's threads is reused for this many seconds.
_IN_TRANSIT = 0.4  # A job that has just finished may take this many seconds to report its outcome.


def client_of(executor: Any) -> Any:
    """Return the Dask client that ``executor`` is or belongs to, or None if there is none."""
    client = executor if hasattr(executor, "get_executor") else getattr(executor, "_client", None)
    return client if hasattr(client, "publish_dataset") else None


class WorkerLost(Exception):
    """The worker that had begun a job has died."""


def _at_most_once(job: Job, token: str) -> Outcome:
    """Run a job, unless it was already started on a worker that died.

    Dask silently restarts a task when its worker dies, three times by default. So a job first
    leaves a mark on the scheduler, and a later start that finds the mark gives up.
    """
    from distributed import Event

    begun = Event(token)
    if begun.is_set():
        raise WorkerLost("its worker died during the run")
    begun.set()
    return job()


def _clear_mark(client: Any, token: str) -> None:
    from distributed import Event

    Event(token, client).clear()


class DaskWorkers(Workers):
    """The workers of a Dask cluster.

    A run whose result goes to a file is published on the cluster under its job's name. If this
    process dies, the cluster finishes the run and keeps its outcome for the next process.
    """

    def __init__(self, executor: Any) -> None:
        self._client = client_of(executor)
        self._options = getattr(executor, "_kwargs", {})
        self._tasks: dict[Job, Any] = {}
        self._counted: tuple[float, list[int]] = (-math.inf, [])
        self._last_seen: dict[Job, float] = {}

    def _threads(self) -> list[int]:
        if time.monotonic() - self._counted[0] > _RECOUNT:
            with contextlib.suppress(OSError, RuntimeError):  # `submit` reports a lost scheduler
                self._counted = time.monotonic(), list(self._client.nthreads().values())
        return self._counted[1]

    def capacity(self) -> int:
        """Return the number of threads, or more to make a possibly adaptive cluster grow."""
        threads, cluster = self._threads(), self._client.cluster
        adaptive = getattr(cluster, "_adaptive", None)
        if cluster is not None and not getattr(adaptive, "periodic_callback", None):
            return max(sum(threads), 1)
        most = getattr(adaptive, "maximum", math.inf)
        if math.isfinite(most):
            return max(int(most) * max(threads, default=1), sum(threads), 1)
        return sum(threads) + 1

    def backlog(self) -> int:
        return max(super().backlog(), _BACKLOG)

    @staticmethod
    def _is_published(job: Job) -> bool:
        return job.ticket.durable and (len(job) == 1 or job.simulator.vectorized)

    def _task(self, job: Job) -> Any:
        if self._is_published(job):
            earlier = self._client.get_dataset(job.name, default=None)
            if earlier is not None:
                return earlier
        # A key of its own keeps Dask from merging two runs of one lab test.
        key = f"seqdesign-{uuid.uuid4().hex}"
        task = self._client.submit(_at_most_once, job, f"{key} begun", key=key, **self._options)
        if self._is_published(job):
            self._client.publish_dataset(task, name=job.name, override=True)
        return task

    def _outcome(self, task: Any) -> Outcome:
        # A closing client cancels its tasks, and then stops the event loop that serves their
        # results. A thread that asked for one would wait for ever, and keep this process from
        # ending.
        if task.cancelled() and self._client.status != "running":
            raise CancelledError("the Dask client was closed")
        return task.result()

    def submit(self, job: Job) -> Future[Outcome]:
        future: Future[Outcome] = Future()

        def hand_over(task: Any) -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._outcome(task))
                except BaseException as error:  # Dask's cancellation is no Exception
                    future.set_exception(error)

        try:
            self._tasks[job] = self._task(job)
        except TypeError as error:  # it cannot be pickled
            future.set_exception(error)
        else:
            self._tasks[job].add_done_callback(hand_over)
        return future

    def release(self, job: Job) -> None:
        task = self._tasks.pop(job, None)
        if task is not None and self._client.status == "running":
            with contextlib.suppress(OSError, RuntimeError):
                if self._is_published(job):
                    self._client.unpublish_dataset(job.name)
                _clear_mark(self._client, f"{task.key} begun")
                task.release()

    def may_be_bystander(self, error: BaseException) -> bool:
        is_lost = isinstance(error, WorkerLost) or type(error).__name__ == "KilledWorker"
        return is_lost and max(self._threads(), default=2) > 1

    def was_begun(self, error: BaseException) -> bool:
        return isinstance(error, WorkerLost)

    @property
    def are_missing(self) -> bool:
        return not self._threads()

    def _at_work(self, running: Running, halt: bool) -> dict[str, bool]:
        names = [job.name for job in running.values()]
        replies = self._client.run(
            tickets.halt if halt else tickets.at_work, names, on_error="ignore"
        )
        return {name: ending for reply in replies.values() for name, ending in reply.items()}

    def _cancel_waiting(self, running: Running, at_work: dict[str, bool]) -> bool:
        """Cancel the jobs that no worker has had for a while.

        Return whether any may be left to cancel.
        """
        now, unsure = time.monotonic(), False
        for future, job in running.items():
            if job.name in at_work:
                self._last_seen[job] = now
            elif now - self._last_seen.setdefault(job, now) < _IN_TRANSIT:
                unsure = True
            elif (task := self._tasks.get(job)) is not None and not task.done():
                future.cancel()
        return unsure

    def cancel_waiting(self, running: Running) -> bool:
        return self._cancel_waiting(running, self._at_work(running, halt=False))

    def halt(self, running: Running) -> bool:
        at_work = self._at_work(running, halt=True)
        return self._cancel_waiting(running, at_work) or any(at_work.values())
