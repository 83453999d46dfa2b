"""Carrying out a campaign's requests: claiming them, running them, and storing what they give."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from seqdesign.campaign.claims import Claimant, live_claims
from seqdesign.campaign.store import Store
from seqdesign.errors import CampaignFileError, InputError, SimulationError, check_count
from seqdesign.experiment import Experiment
from seqdesign.graph.graph import Graph
from seqdesign.graph.histories import as_whole_run, in_their_periods
from seqdesign.graph.nodes import Surrogate
from seqdesign.simulators import generators
from seqdesign.simulators.calls import ReturnError, Simulator
from seqdesign.simulators.dispatch import Dispatcher
from seqdesign.simulators.jobs import Job, Outcome
from seqdesign.simulators.seeds import SEED
from seqdesign.simulators.tickets import Ticket

# The runner gives up after this many failed requests in a row, or after half as many if none has
# ever succeeded.
_HOPELESS = 8
# The limit is higher if a crash means failure, because half of the runs at the edge of the crash
# region are then meant to crash.
_HOPELESS_IF_SOUGHT = 16


class Runner:
    """Keeps up to ``workers`` experiments running, beside those of any other process."""

    def __init__(
        self,
        graph: Graph,
        store: Store,
        executor: Executor | None,
        workers: int | None,
        retries: int,
    ) -> None:
        self._graph, self._retries = graph, check_count("retries", retries, 0)
        self._dispatcher = Dispatcher(self._keep, executor, workers, self._lost)
        # The runner opens its own connection, so it can store results after the campaign is closed.
        self._store = store if store.location is None else Store(store.location)
        self._failures: Counter[str] = Counter()
        self._tests_begun: set[str] = set()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._claimant = Claimant(self._store)
        try:
            with self._dispatcher.guarding():
                yield
        finally:
            self._dispatcher.close(self._leave)

    def _leave(self) -> None:
        self._claimant.leave()
        if self._store.location is not None:
            self._store.close()

    @property
    def busy(self) -> bool:
        return self._dispatcher.busy

    @property
    def has_room(self) -> bool:
        return self._dispatcher.has_room()

    # Starting

    def _simulator(self, experiment: Experiment) -> Simulator:
        try:
            return self._graph.run_of(experiment).simulator()
        except InputError as error:
            raise InputError(f"{error} This request is waiting: {experiment}.") from None

    def _avoid_replay(self, test: Simulator, id: int) -> None:
        """Reseed a test's random generators if they start from a state that was used before.

        Otherwise a simulated lab with a fixed seed would repeat its results when a campaign
        resumes.
        """
        self._tests_begun.add(test.label)
        for generator in generators.generators_in(test.run):
            used = self._store.setting("generators", [])
            if (state := generators.state_of(generator)) in used:
                generators.reseed(generator, int(state, 16) + id)
            else:
                self._store.set(generators=[*used, state])

    def _claim(self, request: Experiment, last_id: int) -> Experiment | None:
        with self._store.transaction():
            if not request.id:
                # Another process has made a request since this one was chosen.
                if self._store.last_id() != last_id:
                    return None
                (request,) = self._store.request([as_whole_run(self._graph, request)])
                self._claimant.claim(request.id)
                return request
            stored = self._store.get(request.id)
            is_unchanged = in_their_periods(self._graph, [stored]) == [request]
            if not is_unchanged or request.id in live_claims(self._store):
                return None
            self._claimant.claim(request.id)
            return stored

    def start(self, request: Experiment, last_id: int) -> bool:
        """Start a request, and return True, unless another process has got there first.

        Args:
            last_id: the highest id that was known when this one was chosen.
        """
        if (experiment := self._claim(request, last_id)) is None:
            return False
        try:
            simulator = self._simulator(experiment)
        except InputError:
            self._store.release(experiment.id)
            raise
        if simulator.is_test and simulator.label not in self._tests_begun:
            self._avoid_replay(simulator, experiment.id)
        # A request that was made before its simulator took a seed has none.
        given = {SEED: experiment.seed or experiment.id} | experiment.inputs
        point = np.hstack([[], *(given[name] for name in simulator.inputs)])[None]
        durable = self._store.path is not None
        ticket = Ticket(self._store.setting("uid"), durable, experiment.attempts)
        self._dispatcher.start(Job(simulator, point, np.array([experiment.id]), ticket))
        return True

    # Ending

    def _crash_fails(self, job: Job) -> bool:
        node = self._graph.nodes[self._store.get(int(job.numbers[0])).name]
        return isinstance(node, Surrogate) and node.crash_fails

    def _may_retry(self, request: Experiment) -> bool:
        source = self._graph.source_of(request)
        by_chance = not source.is_test and source.node.crashes_by_chance(source)
        return request.attempts < self._retries and not by_chance

    def _lost(self, job: Job) -> None:
        """Charge an attempt for a run whose worker died.

        The request stays claimed, because it is started again.
        """
        with self._store.transaction():
            if self._store.get(id := int(job.numbers[0])).state == "pending":
                self._store.fail(id, "its worker died, perhaps of another run", retry=True)

    def _keep(self, job: Job, outcome: Outcome) -> None:
        """Store the result or the error of a run, and release its claim.

        A run that was cut short stays claimed, so that the next runner knows that it was begun.
        """
        id = int(job.numbers[0])
        if isinstance(outcome.error, ReturnError) and self._crash_fails(job):
            # A bad return value must not be recorded as a failure of the structure.
            self._store.release(id)
            raise outcome.error
        if outcome.error is not None:
            with self._store.transaction():
                if (request := self._store.get(id)).state == "pending":
                    self._store.fail(id, str(outcome.error), self._may_retry(request))
                self._store.release(id)
        elif outcome.done.all():
            results = outcome.table.results(0, job.simulator.outputs, job.simulator.input_sizes)
            try:
                with self._store.transaction():
                    self._store.tell(id, results, source="run")
                    self._store.release(id)
            except (CampaignFileError, InputError) as problem:
                raise type(problem)(
                    f"The result {results!r} of experiment {id} was not stored: keep it, "
                    f"and tell it later. {problem}"
                ) from problem

    def collect(self, block: bool = False) -> None:
        """Take note of the runs that have ended; with ``block``, wait a moment for one."""
        while ended := self._dispatcher.collect(block):
            job, outcome = ended
            id, block = int(job.numbers[0]), False
            if outcome.done.all():
                self._failures[job.simulator.label] = 0
            elif outcome.error is None:  # An earlier process had halted this run.
                self._store.release(id)
            elif self._store.get(id).state == "failed":
                self._count_failure(job, outcome.error)

    def _count_failure(self, job: Job, error: SimulationError) -> None:
        label = job.simulator.label
        self._failures[label] += 1
        same = [e for e in self._store.experiments() if e.label == label]
        worked = any(e.state == "done" for e in same)
        patience = _HOPELESS_IF_SOUGHT if self._crash_fails(job) else _HOPELESS
        if self._failures[label] >= (patience if worked else _HOPELESS // 2):
            # The simulator itself is at fault. Cancel the runs, so that their inputs are not
            # avoided.
            if not worked:
                for failed in (e for e in same if e.state == "failed"):
                    self._store.cancel(failed.id)
            counted = " Until they are cancelled, they count as failures of the structure."
            raise SimulationError(
                f"{self._failures[label]} requests in a row have failed. Mend the cause and run "
                f"again; no result is lost.{counted * (worked and self._crash_fails(job))} The "
                f"last error: {error}"
            ) from error

    def situation(self) -> object:
        """Return a snapshot that changes whenever the next step could be a different one."""
        store = self._store
        with store.reading():
            return store.revision(), store.last_id(), store.claims(), live_claims(store), self.busy

    def wait(self, situation: object) -> None:
        """Wait until there is room for another run and the :meth:`situation` has changed."""
        while not (self.has_room and self.situation() != situation):
            self.collect(block=True)
