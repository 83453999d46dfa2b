"""Executors: the user's own, local processes, and Dask."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from seqdesign.errors import InputError, check_count


def as_executor(executor: Any) -> Executor | None:
    """Accept an executor or a Dask client."""
    # Dask takes a function to be pure unless told, and would merge two runs of one lab test.
    client = executor if hasattr(executor, "get_executor") else getattr(executor, "_client", None)
    if client is not None:
        return client.get_executor(**{**getattr(executor, "_kwargs", {}), "pure": False})
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    return executor


def capacity(executor: Executor | None) -> int:
    """How many tasks can run at once. ``Executor`` has no public way to ask."""
    if executor is None:
        return 1
    if hasattr(executor, "_client"):
        return max(1, sum(executor._client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


class LocalProcesses(Executor):
    """Processes that can run a model file's lambdas, and that are replaced if one dies."""

    def __init__(self, workers: int) -> None:
        self._max_workers = check_count("workers", workers)

    def _pool(self) -> Any:
        import loky

        return loky.get_reusable_executor(self._max_workers, timeout=None)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._pool().submit(fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool().shutdown(wait, kill_workers=cancel_futures)


@contextlib.contextmanager
def executor_for(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    """The executor that ``--workers`` and ``--scheduler`` ask for."""
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install seqdesign's 'dask' extra.") from None
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
        with client:
            yield as_executor(client)
    elif workers is None or workers == 1:
        yield None
    else:
        pool = LocalProcesses(workers)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
