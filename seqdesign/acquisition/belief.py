"""The belief state of one step, and all that follows from it. Nothing depends on an earlier step.

The term is that of Agrell and Dahl (2021), section 3: what is known after the results so far.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from seqdesign.acquisition.coverage import Region, ball, points_of
from seqdesign.acquisition.settings import Engine
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.double_loop import Effort, double_loop, unscented
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.population import Population, draw_population
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.refinement import refined
from seqdesign.sampling.target import Target

INITIAL_RADIUS = 3.0  # of the first runs: far enough to see a trend, and near enough not to crash
_SPARE_RUNS = 2  # in the initial design, beyond one for each input: a plane, and one to check it
_REFUTING_STDS, _REFUTING_SHARE = 3.0, 0.01  # a result misses its prediction by both of these
_BROKEN = 3  # failures in a row after which a test is no longer asked for
_DRAWS_OF_ONE, _DRAWS = 32, 64  # of the unknowns, in a step's own estimate


class BeliefState:
    """``target`` is on the state that knows the results among the ``settled`` experiments."""

    def __init__(
        self, target: Target, settled: Sequence[Experiment], engine: Engine, seed: int
    ) -> None:
        self.target, self.view, self.state = target, target.view, target.state
        self.settled = list(settled)
        self.engine, self.seed = engine, seed
        self._step = sum(e.state == "done" for e in settled)
        self._refined: dict[float, tuple[Estimate, Population]] = {}
        self._scores: dict[str, InputScores] = {}
        self._regions: dict[tuple[str, float, float], Region] = {}

    def about(self, target: Target) -> "BeliefState":
        return BeliefState(target, self.settled, self.engine, self.seed)

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, self._step, *purpose)

    # The initial design

    @property
    def ready(self) -> bool:
        """Whether every simulator has given a result, so that there is an estimate."""
        return all(len(self.points(node.simulator)) for node in self.view.surrogates)

    def incomplete(self, pending: Sequence[Experiment] = ()) -> list[Solver]:
        """The simulators and cheaper models that lack some of their initial runs."""

        def size(node: Surrogate) -> int:
            return max(self.engine.initial or len(node.inputs) + _SPARE_RUNS, node.fewest_runs)

        solvers = (solver for node in self.view.surrogates for solver in node.sources)
        return [s for s in solvers if len(self.points(s, pending)) < size(s.node)]

    @cached_property
    def started(self) -> bool:
        """Whether the initial design is complete."""
        return not self.incomplete()

    # Estimates

    @cached_property
    def population(self) -> Population:
        box = self.engine.proposal == "box"
        return draw_population(self.target, self.engine.samples, self.rng("survey"), box)

    @cached_property
    def joint(self) -> "BeliefState":
        """The same with the parameters among the inputs: what is known of the posterior mean."""
        if (population := self.population.joint) is None:
            return self
        joint = self.about(population.target)
        joint.population = population
        return joint

    @cached_property
    def rough(self) -> Estimate:
        """The estimate from this step's own samples."""
        if not self.engine.guards:
            return unscented(self.population, self.engine.kept, self.engine.tau)
        draws = _DRAWS_OF_ONE if self.view.layout.e_size == 1 else _DRAWS
        effort = Effort(draws, self.engine.kept, self.engine.tau)
        return double_loop(self.population, effort, self.rng("rough"))

    def precise(self, tolerance: float) -> tuple[Estimate, Population]:
        """The estimate from fresh samples, and those."""
        if tolerance not in self._refined:
            self._refined[tolerance] = refined(self.population, self.rng("precise"), tolerance)
        return self._refined[tolerance]

    # The experiments so far

    def points(self, solver: Solver, pending: Sequence[Experiment] = ()) -> Array:
        """Where it has given a result, or is being run."""
        waiting = points_of(solver.node, (e for e in pending if e.label == solver.label))
        runs = self.state.evidence.runs_of(solver.node.name).get(solver.fidelity)
        return np.vstack([waiting, *([runs.x] if runs else [])])

    def settled_of(self, solver: Solver) -> list[Experiment]:
        return [e for e in self.settled if e.label == solver.label]

    def failed(self, solver: Solver) -> Array:
        """Where it has given no result."""
        return points_of(solver.node, (e for e in self.settled_of(solver) if e.state == "failed"))

    @property
    def working_tests(self) -> list[Measurement]:
        def works(test: Measurement) -> bool:
            states = [e.state for e in self.settled if e.name == test.name]
            return states[-_BROKEN:] != ["failed"] * _BROKEN

        return list(filter(works, self.state.graph.of_kind(Measurement)))

    def miss(self, run: Experiment) -> float:
        """The error of a run's prediction, as a share of the range of that simulator's results."""
        error = (run.surprise or 0) * (run.predicted_std or 0)
        runs = self.state.evidence.runs_of(run.name)[self.state.graph.source_of(run).fidelity]
        return error / (float(np.ptp(runs.y)) or 1.0)

    def refuted_by(self, run: Experiment) -> bool:
        """Whether a run's result was outside its predicted range, and by enough to matter."""
        surprising = (run.surprise or 0) >= _REFUTING_STDS
        return surprising and self.miss(run) >= _REFUTING_SHARE

    # Where runs can go

    def scores(self, node: Surrogate) -> InputScores:
        if node.name not in self._scores:
            self._scores[node.name] = InputScores(self.view.joined(), node)
        return self._scores[node.name]

    def region(
        self, node: Surrogate, radius: float = INITIAL_RADIUS, stretch: float = 0.0
    ) -> Region:
        if (key := (node.name, radius, stretch)) not in self._regions:
            rng = self.rng("region", node.name)
            self._regions[key] = ball(self.view, node, radius, stretch, rng)
        return self._regions[key]

    def crashes(self, solver: Solver, x: Array) -> Array:
        """Which of ``x`` lie where it is expected to fail."""
        if not len(failed := self.failed(solver)):
            return np.zeros(len(x), bool)
        return self.region(solver.node).crashes(x, self.points(solver), failed)

    def request(self, solver: Solver, x: Array, reason: str) -> Experiment:
        request = solver.request(x.tolist(), reason)
        if reason == "initial":
            return request
        median, std = self.view.predict(solver.node, x, solver.fidelity)
        return replace(request, predicted=median, predicted_std=std)

    def fill(
        self, solver: Solver, pending: Sequence[Experiment], reason: str, region: Region
    ) -> Experiment:
        """A run in the emptiest part of ``region``."""
        tried = np.vstack([self.points(solver, pending), self.failed(solver)])
        allowed = ~self.crashes(solver, region.x)
        emptiest = region.emptiest(tried, allowed | ~allowed.any())
        return self.request(solver, region.x[emptiest], reason)
