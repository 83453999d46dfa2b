"""The belief state of one step, and all that is computed from it.

The term is that of Agrell and Dahl (2021), section 3: what is known after the results so far.
Nothing here depends on what was computed at an earlier step.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from seqdesign.acquisition.regions import Region, ball
from seqdesign.acquisition.settings import Criterion, Engine
from seqdesign.errors import InputError
from seqdesign.experiment import Experiment, misses, results_of
from seqdesign.graph.nodes import Measurement, Surrogate
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.inference.view import View
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, among
from seqdesign.sampling.double_loop import Effort, double_loop, unscented
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.population import Population, draw_population
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.refinement import refined
from seqdesign.sampling.screening import screened
from seqdesign.sampling.target import Target
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.labels import usable
from seqdesign.surrogates.predictor import Predictor

# The distance of the first runs from the median inputs, in standard deviations. It is far enough to
# show a trend, and near enough that the simulator should not crash.
INITIAL_RADIUS = 3.0
# The initial design has one run for each input and this many more: one to complete a plane through
# the results, and one to check it.
_SPARE_RUNS = 2
_FOR_A_DESIGN = 2  # Extra initial runs for each free design variable, because its range is wide.
# A stochastic simulator gets this many times as many initial runs, to tell its scatter from its
# trend.
_FOR_A_SCATTER = 5
# A result refutes its prediction if it misses by at least this many standard deviations, and by at
# least this share of the range of the results.
REFUTING_STDS, _REFUTING_SHARE = 3.0, 0.01
_BROKEN = 3  # A test that has failed this many times in a row is no longer asked for.
_NEVER = 6  # If this many runs all lack an output, the simulator is assumed never to return it.
# The number of draws of the unknowns in a step's rough estimate, with one unknown and with several.
_DRAWS_OF_ONE, _DRAWS = 32, 64


class BeliefState:
    """All that a campaign knows at one step.

    The state of ``target`` must already include the results of the ``settled`` experiments.

    Args:
        by_hand: whether to allow requests for a test that has no function to call.
        criterion: the acquisition function by which runs are chosen for gain.
    """

    def __init__(
        self,
        target: Target,
        settled: Sequence[Experiment],
        engine: Engine,
        seed: int,
        by_hand: bool = True,
        criterion: Criterion = "H3",
    ) -> None:
        self._by_hand, self.criterion = by_hand, criterion
        self.target, self.view, self.state = target, target.view, target.state
        self.settled = list(settled)
        self.engine, self.seed = engine, seed
        self._step = sum(e.state == "done" for e in settled)
        self._refined: dict[float, tuple[Estimate, Population]] = {}
        self._scores: dict[str, InputScores] = {}
        self._regions: dict[tuple[str, float], Region] = {}
        self._crash_edges: dict[tuple[str, bytes], Predictor] = {}

    def about(self, target: Target, criterion: Criterion | None = None) -> "BeliefState":
        settings = self.engine, self.seed, self._by_hand, criterion or self.criterion
        return BeliefState(target, self.settled, *settings)

    def screened(self) -> "BeliefState":
        """Return this belief with a GP only for the outputs that can affect the answer."""
        if not self.started:
            return self
        target = screened(self.target, self.rng("screen"))
        return self if target is self.target else self.about(target)

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, self._step, *purpose)

    @cached_property
    def _with_tests(self) -> View:
        """The view of the quantity and of all measured nodes, over any settings of the tests."""
        tests = self.state.emulated_tests if self.view.used_parameters else ()
        measured = [name for test in tests for name in test.inputs]
        measured += [life.node for life in self.state.evidence.survivals]
        if {*measured} <= {*self.view.outputs}:
            return self.view
        return View(self.state, [*self.view.outputs, *measured], free=self.state.free_design)

    @property
    def surrogates(self) -> list[Surrogate]:
        """The surrogates that the quantity depends on, and those that predict a test's result."""
        return self._with_tests.surrogates

    def view_of(self, node: Surrogate) -> View:
        return self.view if node in self.view.surrogates else self._with_tests

    # The initial design

    @property
    def ready(self) -> bool:
        """Whether every simulator has given a result, so that there is an estimate."""
        return all(len(self.points(node.simulator)) for node in self.surrogates)

    def findings(self, node: Surrogate) -> list[Findings]:
        """Return what the fits have found, for each output of the surrogate that matters."""
        return [self.state.predictor(name).findings for name in self.view.major(node)]

    def has_pieces(self, node: Surrogate) -> bool:
        """Return whether an output that matters has a kink, a jump or a collapse."""
        predictors = (self.state.predictor(name) for name in self.view.major(node))
        return any(p.findings.kinked or p.boundaries for p in predictors)

    def _lacking(self, node: Surrogate) -> int:
        """Return the number of inputs whose slope needs a run, since no gradient gives it."""
        names = [name for name in self.view_of(node).emulated.get(node, ()) if name in node.results]
        runs = [self.state.evidence.runs_of(name).get(node.simulator.fidelity) for name in names]
        if not self.state.learner_of(node).takes_gradients:
            return node.dimension
        if not any(runs):
            return 0 if node.gradients else node.dimension
        each = (~np.isfinite(own.gradients[own.ordinary]).any(0) for own in runs if own)
        return max(int(lacking.sum()) for lacking in each)

    def initial_size(self, node: Surrogate) -> int:
        """Return the number of runs in a surrogate's initial design."""
        inputs = min(node.signature.own_columns.stop - bool(node.over), self._lacking(node) + 1)
        usual = inputs + _SPARE_RUNS + _FOR_A_DESIGN * len(self.view.free)
        usual *= _FOR_A_SCATTER if node.stochastic else 1
        return max(self.engine.initial or usual, node.fewest_runs)

    def incomplete(self, pending: Sequence[Experiment] = ()) -> list[Solver]:
        """Return the simulators and cheaper models that lack some of their initial runs."""
        solvers = (solver for node in self.surrogates for solver in node.sources)
        return [s for s in solvers if self._run_count(s, pending) < self.initial_size(s.node)]

    def _run_count(self, solver: Solver, pending: Sequence[Experiment]) -> int:
        """Count a solver's runs. The points of a history differ only in time, and count once."""
        points = self.points(solver, pending)
        return len(np.unique(points[:, :-1], axis=0) if solver.node.over else points)

    def check_outputs(self) -> None:
        """Raise ``InputError`` if several runs have all lacked an output that is needed."""
        for node, names in self._with_tests.emulated.items():
            asked = [e for e in self.settled_of(node.simulator) if e.reason != "given" and e.value]
            for name in names if len(asked) >= _NEVER else ():
                if not self.state.evidence.runs_of(name):
                    raise InputError(
                        f"None of {len(asked)} runs of {node.name!r} gave {name!r}, which the "
                        "quantity needs. Check its spelling where it is returned. They are stored: "
                        "tell it for one of them, or add a run that has it."
                    )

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
        """The belief about the posterior mean, which treats the parameters as random inputs."""
        if (population := self.population.joint) is None:
            return self
        joint = self.about(population.target)
        joint.population = population
        return joint

    @cached_property
    def searched(self) -> "BeliefState":
        """The belief that the checks try to refute: the :attr:`joint` one, for a single period.

        Evidence that the structure has survived is left out, so that the region which such evidence
        rules out is checked too.
        """
        if not self.view.life:
            return self.joint
        state = self.state.without_survivals(self.state.evidence.survivals)
        return self.about(self.target.on(state).in_one_period().joined())

    @cached_property
    def rough(self) -> Estimate:
        """The estimate from this step's own samples."""
        if not self.engine.guards:
            return unscented(self.population, self.engine.kept, self.engine.tau)
        draws = _DRAWS_OF_ONE if self.view.layout.e_size == 1 else _DRAWS
        effort = Effort(draws, self.engine.kept, self.engine.tau)
        return double_loop(self.population, effort, self.rng("rough"))

    def precise(self, tolerance: float) -> tuple[Estimate, Population]:
        """Return a precise estimate from fresh samples, together with those samples."""
        if tolerance not in self._refined:
            self._refined[tolerance] = refined(self.population, self.rng("precise"), tolerance)
        return self._refined[tolerance]

    # The experiments so far

    def points(self, solver: Solver, pending: Sequence[Experiment] = ()) -> Array:
        """Return the inputs at which a solver has given a result or has a pending run."""
        waiting = solver.node.signature.of_runs(e for e in pending if e.label == solver.label)
        return np.vstack([waiting, self._with_tests.points(solver.node, solver.fidelity)])

    def explored(self, solver: Solver, pending: Sequence[Experiment] = ()) -> Array:
        """Return a solver's :meth:`points`, and also its crashes if a crash means failure."""
        crashes = [self.crashed(solver)] * (solver.node.crash_fails and solver.cheaper is None)
        return np.vstack([self.points(solver, pending), *crashes])

    def tried(self, solver: Solver, pending: Sequence[Experiment] = ()) -> Array:
        """Return the inputs of all of a solver's runs, whether pending, useful or failed."""
        return np.vstack([self.explored(solver, pending), self.failed(solver)])

    def gaps_to_tried(self, node: Surrogate, x: Array, pending: Sequence[Experiment]) -> Array:
        """Return the distance from each of ``x`` to the nearest run at the present design.

        Distances are in standard deviations.
        """
        here = self.at_design(node, self.tried(node.simulator, pending))
        locate = self.scores(node).locate
        return cdist(locate(x), locate(here)).min(1, initial=np.inf)

    def at_design(self, node: Surrogate, x: Array) -> Array:
        """Return those of the inputs ``x`` that belong to the present design."""
        return x[self.region(node).at_design(x)] if self.state.design else x

    def runs_at_design(
        self, solver: Solver, pending: Sequence[Experiment] = ()
    ) -> list[Experiment]:
        """Return the solver's settled and pending requests at the present design."""
        runs = [e for e in (*self.settled, *pending) if e.label == solver.label]
        if not self.state.design:
            return runs
        here = self.region(solver.node).at_design(solver.signature.of_runs(runs))
        return list(itertools.compress(runs, here))

    def crashed(self, solver: Solver) -> Array:
        return self.state.evidence.points(solver.node, solver.fidelity, crashed=True)

    def settled_of(self, solver: Solver) -> list[Experiment]:
        return [e for e in self.settled if e.label == solver.label]

    def failed(self, solver: Solver) -> Array:
        """Return the inputs at which a run of the solver gave no usable result.

        These are the runs that lack a needed output, and the crashes, unless a crash of the
        simulator means failure. Of a cheaper model's results, only plain numbers are usable.
        """
        node = solver.node
        needed = {*self._with_tests.expected_of(node, solver.fidelity)}
        told = (e for e in self.settled_of(solver) if e.state == "done" and e.reason != "given")
        vain = [node.signature.of_runs(e for e in told if not needed <= results_of(e).keys())]
        if solver.cheaper is None:
            return np.vstack(vain + [self.crashed(solver)] * (not node.crash_fails))
        for name in sorted(needed):
            if runs := self.state.evidence.runs_of(name).get(solver.fidelity):
                vain.append(runs.x[~usable(runs)])
        return np.vstack([*vain, self.crashed(solver)])

    @property
    def buyable_tests(self) -> list[Measurement]:
        tests = self.state.graph.of_kind(Measurement)
        return [t for t in tests if t.available and (self._by_hand or t.sources[0].run is not None)]

    @property
    def working_tests(self) -> list[Measurement]:
        def works(test: Measurement) -> bool:
            states = [e.state for e in self.settled if e.name == test.name]
            return states[-_BROKEN:] != ["failed"] * _BROKEN

        return list(filter(works, self.buyable_tests))

    def _misses(self, run: Experiment) -> Iterator[tuple[float, float]]:
        """Yield each output's prediction error, in stds and as a share of its results' range."""
        source = self.state.graph.source_of(run)
        if run.state == "failed" and run.predicted is not None and source.node.crash_fails:
            yield math.inf, math.inf
        for name, (error, stds) in misses(run).items():
            if results := self.state.evidence.runs_of(name).get(source.fidelity):
                numbers = results.y[np.isfinite(results.y)]
                yield stds, error / ((len(numbers) and float(np.ptp(numbers))) or 1.0)

    def refuted_by(self, run: Experiment, by: float = _REFUTING_SHARE) -> bool:
        """Return whether a result lies far outside its predicted range.

        The error must also be at least the share ``by`` of the range of that output's results.
        """
        pairs = self._misses(run)
        return any(stds >= REFUTING_STDS and share >= by for stds, share in pairs)

    # Where runs can go

    def scores(self, node: Surrogate) -> InputScores:
        if node.name not in self._scores:
            self._scores[node.name] = InputScores(self.view.joined(), node)
        return self._scores[node.name]

    def region(self, node: Surrogate, radius: float = INITIAL_RADIUS) -> Region:
        if (key := (node.name, radius)) not in self._regions:
            rng = self.rng("region", node.name)
            view = self.view_of(node)
            view = view if self.started else view.on(self.state.without_readings())
            self._regions[key] = ball(view, node, radius, rng)
        return self._regions[key]

    def movable(self, node: Surrogate) -> Array:
        """Return which inputs a run may shift a little: the continuous ones that no design sets."""
        view = self.view
        families = ({n.name, *view.graph.ancestors(n.name)} for n in node.signature.owners)
        continuous = np.array([family.isdisjoint(view.stepped) for family in families])
        return continuous & (self.region(node).spans == 0)

    def crash_edge(self, solver: Solver, vain: Array) -> Predictor | None:
        """Return a classifier that is positive where runs would end like those at ``vain``.

        This is the only model of where a solver crashes. It is None unless there are runs of both
        kinds.
        """
        attempts = self.state.evidence.attempts.get(solver.node.name, {}).get(solver.fidelity)
        if attempts is None or (labels := among(attempts.x, vain)).all() or not labels.any():
            return None
        if (key := (solver.label, labels.tobytes())) not in self._crash_edges:
            self._crash_edges[key] = self.state.classifier(solver, labels)
        return self._crash_edges[key]

    def chance_to_run(self, solver: Solver, x: Array, for_a_number: bool = False) -> Array:
        """Return the probability that a run at each of ``x`` gives a usable result.

        Args:
            for_a_number: count a crash as unusable even if it means failure.
        """
        vain = np.vstack([self.failed(solver), *[self.crashed(solver)] * for_a_number])
        if not len(x) or (edge := self.crash_edge(solver, vain)) is None:
            return 1.0 * ~among(x, vain)
        return ndtr(-self.view.side_scores_at(edge, np.nan_to_num(x))) * ~among(x, vain)

    def crashes(self, solver: Solver, x: Array, for_a_number: bool = False) -> Array:
        """Return which of ``x`` lie where a run is expected to give no usable result."""
        return self.chance_to_run(solver, x, for_a_number) < 1 / 2

    def request(self, solver: Solver, x: Array, reason: str) -> Experiment:
        request = solver.request(x.tolist(), reason)
        if reason == "initial":
            return request
        expected = self.view_of(solver.node).forecast(solver.node, x, solver.fidelity)
        values, stds = ({name: pair[i] for name, pair in expected.items()} for i in (0, 1))
        if solver.outputs:
            return replace(request, predicted=values or None, predicted_std=stds or None)
        name = solver.node.name
        return replace(request, predicted=values.get(name), predicted_std=stds.get(name))

    def fill(
        self, solver: Solver, pending: Sequence[Experiment], reason: str, region: Region
    ) -> Experiment:
        """Return a run in the emptiest part of ``region`` where a result is likely."""
        results = self.points(solver, pending)
        vain = np.unique(np.vstack([self.failed(solver), self.crashed(solver)]), axis=0)
        allowed = ~self.crashes(solver, region.x, for_a_number=True)
        emptiest = region.emptiest(np.vstack([results, vain]), allowed | ~allowed.any())
        return self.request(solver, region.x[emptiest], reason)
