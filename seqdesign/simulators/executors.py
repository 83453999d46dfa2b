"""Where jobs run: the little that is needed of an executor, beyond ``submit``."""

import os
from collections.abc import Mapping
from concurrent.futures import BrokenExecutor, Executor, Future

from seqdesign.simulators import tickets
from seqdesign.simulators.jobs import Job, Outcome

Running = Mapping[Future[Outcome], Job]


class Workers:
    """An adapter for any ``concurrent.futures.Executor``."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def capacity(self) -> int:
        """Return how many jobs to keep going. ``Executor`` has no public way to ask for that."""
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def backlog(self) -> int:
        """Return how many jobs to submit at a time, when all are known in advance."""
        return 2 * self.capacity()

    def submit(self, job: Job) -> Future[Outcome]:
        return self.executor.submit(job)

    def release(self, job: Job) -> None:
        """Let the workers forget a job, whose outcome has been stored."""

    def may_be_bystander(self, error: BaseException) -> bool:
        """Return whether a job could have met this error because another one killed a worker."""
        return isinstance(error, BrokenExecutor)

    def was_begun(self, error: BaseException) -> bool:
        """Return whether a job that met this error is known to have started."""
        return False

    @property
    def are_missing(self) -> bool:
        """Whether there is no worker at the moment."""
        return False

    def cancel_waiting(self, running: Running) -> bool:
        """Cancel the jobs that have not started. It is called again while it returns True."""
        for future in running:
            future.cancel()
        return False

    def halt(self, running: Running) -> bool:
        """Cancel the waiting jobs, and end the programs of those that have started.

        It is called again while it returns True.
        """
        self.cancel_waiting(running)
        return any(tickets.halt([job.name for job in running.values()]).values())

    def close(self) -> None:
        """End any process that these workers started themselves."""
