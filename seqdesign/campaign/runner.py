"""Carrying out a campaign's requests, here or through an executor."""

from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from seqdesign.campaign.store import Store
from seqdesign.errors import CampaignFileError, InputError, SimulationError, check_count
from seqdesign.experiment import Experiment
from seqdesign.model.model import Model
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.simulators.calls import Simulator
from seqdesign.simulators.executors import as_executor, capacity

_HOPELESS = 8  # failed requests in a row, or half as many with no success yet, end the run


class Runner:
    """Keeps up to ``workers`` experiments running, and stores each result as it arrives."""

    def __init__(
        self,
        model: Model,
        store: Store,
        executor: Executor | None,
        workers: int | None,
        retries: int,
    ) -> None:
        executor = as_executor(executor)
        if workers not in (None, 1) and executor is None:
            raise InputError("workers needs an executor, such as ThreadPoolExecutor(workers).")
        self._model, self._store, self._executor = model, store, executor
        self._workers = None if workers is None else check_count("workers", workers)
        self._retries = check_count("retries", retries, 0)
        self._failures: dict[str, int] = {}
        self.running: dict[Future[Any], Experiment] = {}

    @property
    def idle(self) -> bool:
        return len(self.running) < (self._workers or capacity(self._executor))

    def _simulator(self, experiment: Experiment) -> Simulator:
        node = self._model._node(experiment.name)
        if isinstance(node, Measurement):
            return node.simulator()
        assert isinstance(node, Surrogate)
        return node.simulator(node.rung(experiment.fidelity))

    def start(self, experiment: Experiment) -> None:
        try:
            simulator = self._simulator(experiment)
        except InputError as error:
            raise InputError(f"{error} This request is waiting: {experiment}.") from None
        point = [experiment.inputs[name] for name in simulator.inputs]
        if self._executor is None:
            future: Future[Any] = Future()
            try:
                future.set_result(simulator.once(point))
            except SimulationError as error:
                future.set_exception(error)
        else:
            try:
                future = self._executor.submit(simulator.once, point)
            except RuntimeError as error:  # broken, or shut down
                raise SimulationError(
                    f"The executor takes no more work: {error}. No result is lost."
                ) from error
        self.running[future] = experiment
        if self._executor is None:
            self.collect()
        else:  # store it the moment it arrives, even while the next one is being chosen
            future.add_done_callback(lambda done: self._keep(experiment, done))

    def _keep(self, experiment: Experiment, future: Future[Any]) -> None:
        if not future.cancelled() and future.exception() is None:
            try:
                self._store.tell(experiment.id, future.result())
            except (CampaignFileError, InputError):
                return  # `collect` tries again, and reports it

    def collect(self, block: bool = True) -> None:
        """Record what has finished; with ``block``, wait for at least one."""
        finished = wait(self.running, None if block else 0, FIRST_COMPLETED).done
        # Results first: a failure may end the run.
        for future in sorted(finished, key=lambda f: f.cancelled() or f.exception() is not None):
            experiment = self.running.pop(future)
            error = (
                SimulationError("it was cancelled") if future.cancelled() else future.exception()
            )
            if error is not None:
                self._failed(experiment, error)
                continue
            self._failures[experiment.label] = 0
            try:
                self._store.tell(experiment.id, future.result())
            except (CampaignFileError, InputError) as problem:
                raise type(problem)(
                    f"The result {future.result()!r} of experiment {experiment.id} was not stored: "
                    f"keep it, and tell it later. {problem}"
                ) from problem

    def _failed(self, experiment: Experiment, error: BaseException) -> None:
        message = str(error) if isinstance(error, SimulationError) else repr(error)
        stored = self._store.fail(experiment.id, message, experiment.attempts < self._retries)
        if stored.state == "pending":
            return
        label = experiment.label
        self._failures[label] = count = self._failures.get(label, 0) + 1
        same = [e for e in self._store.experiments() if e.label == label]
        worked = any(e.state == "done" for e in same)
        if count >= (_HOPELESS if worked else _HOPELESS // 2):
            if not worked:  # the fault is the simulator's, so those inputs should not be shunned
                for failed in (e for e in same if e.state == "failed"):
                    self._store.cancel(failed.id)
            raise SimulationError(
                f"{count} requests in a row have failed. Mend the cause and run again; no result "
                f"is lost. The last error: {message}"
            ) from error

    def drain(self) -> None:
        """Wait for what is running and store it, so that an error elsewhere does not lose it."""
        for future in wait(self.running).done:
            self._keep(self.running[future], future)
