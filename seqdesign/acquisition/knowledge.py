"""One state of knowledge, and all that follows from it. Nothing here depends on an earlier step."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from seqdesign.acquisition.coverage import Region, ball, points_of
from seqdesign.acquisition.settings import Engine
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.model.view import View
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_tensor
from seqdesign.sampling.double_loop import Effort, double_loop, unscented
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Quantity
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.refinement import refined
from seqdesign.sampling.survey import Survey, take_survey

INITIAL_RADIUS = 3.0
_REFUTING_STDS, _REFUTING_SHARE = 3.0, 0.01  # a result misses its prediction by both of these
_BROKEN = 3  # failures in a row after which a test is no longer asked for


class Knowledge:
    """``view`` is of the model conditioned on the results among the ``settled`` experiments."""

    def __init__(
        self,
        view: View,
        quantity: Quantity,
        settled: Sequence[Experiment],
        engine: Engine,
        seed: int,
    ) -> None:
        self.view, self.model, self.quantity = view, view.state, quantity
        self.settled, self.engine, self.seed = list(settled), engine, seed
        self._step = sum(e.state == "done" for e in settled)
        self._refined: dict[float, tuple[Estimate, Survey]] = {}
        self._scores: dict[str, InputScores] = {}
        self._regions: dict[tuple[str, float, float], Region] = {}

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, self._step, *purpose)

    @property
    def ready(self) -> bool:
        """Whether every simulator has given a result, so that there is an estimate."""
        return all(
            node.simulator.fidelity in self.model.evidence.runs_of(node.name)
            for node in self.view.surrogates
        )

    def short(self, pending: Sequence[Experiment] = ()) -> list[tuple[Surrogate, int]]:
        """The rungs whose initial design is incomplete."""

        def size(node: Surrogate) -> int:
            return max(self.engine.initial or len(node.inputs) + 2, node.fewest_runs)

        rungs = (
            (node, rung)
            for node in self.view.surrogates
            for rung in range(node.simulator.fidelity + 1)
        )
        return [
            (node, rung) for node, rung in rungs if len(self.data(node, rung, pending)) < size(node)
        ]

    @cached_property
    def started(self) -> bool:
        """Whether the initial design is complete."""
        return not self.short()

    @cached_property
    def survey(self) -> Survey:
        box = self.engine.proposal == "box"
        return take_survey(self.view, self.quantity, self.engine.samples, self.rng("survey"), box)

    @cached_property
    def averaged(self) -> "Knowledge":
        """The same with the parameters among the inputs: what is known of the posterior mean."""
        if self.survey.averaged is None:
            return self
        joined = Knowledge(
            self.survey.averaged.view, self.quantity, self.settled, self.engine, self.seed
        )
        joined.survey = self.survey.averaged
        return joined

    @cached_property
    def rough(self) -> Estimate:
        """The estimate from this step's own samples."""
        if not self.engine.guards:
            return unscented(self.survey, self.engine.kept, self.engine.tau)
        draws = 32 if self.view.layout.e_size == 1 else 64
        effort = Effort(draws, self.engine.kept, self.engine.tau)
        return double_loop(self.survey, effort, self.rng("rough"))

    def precise(self, tolerance: float) -> tuple[Estimate, Survey]:
        """The estimate from fresh samples, and those."""
        if tolerance not in self._refined:
            self._refined[tolerance] = refined(self.survey, self.rng("precise"), tolerance)
        return self._refined[tolerance]

    def data(self, node: Surrogate, rung: int, pending: Sequence[Experiment] = ()) -> Array:
        """Where one rung of a surrogate has been run, or is being run."""
        waiting = [e.inputs for e in pending if e.label == node.sources[rung].label]
        runs = self.model.evidence.runs_of(node.name).get(rung)
        return np.vstack([points_of(node, waiting), *([runs.x] if runs else [])])

    def failed(self, node: Surrogate, rung: int) -> Array:
        failed = (
            e for e in self.settled if e.state == "failed" and e.label == node.sources[rung].label
        )
        return points_of(node, [e.inputs for e in failed])

    def working(self, test: Measurement) -> bool:
        states = [e.state for e in self.settled if e.name == test.name]
        return states[-_BROKEN:] != ["failed"] * _BROKEN

    def miss(self, experiment: Experiment) -> float:
        """The error of a run's prediction, as a share of the range of that simulator's results."""
        error = (experiment.surprise or 0) * (experiment.predicted_std or 0)
        rung = (
            self.model.graph.node(experiment.name, Surrogate).source(experiment.fidelity).fidelity
        )
        return error / (float(np.ptp(self.model.evidence.runs_of(experiment.name)[rung].y)) or 1.0)

    def refuted_by(self, experiment: Experiment) -> bool:
        """Whether a run's result was outside its predicted range, and by enough to matter."""
        surprising = (experiment.surprise or 0) >= _REFUTING_STDS
        return surprising and self.miss(experiment) >= _REFUTING_SHARE

    def scores(self, node: Surrogate) -> InputScores:
        if node.name not in self._scores:
            self._scores[node.name] = InputScores(self.view.joined(), node)
        return self._scores[node.name]

    def region(
        self, node: Surrogate, radius: float = INITIAL_RADIUS, stretch: float = 0.0
    ) -> Region:
        if (key := (node.name, radius, stretch)) not in self._regions:
            self._regions[key] = ball(
                self.view, node, radius, stretch, self.rng("region", node.name)
            )
        return self._regions[key]

    def crashes(self, node: Surrogate, rung: int, x: Array) -> Array:
        """Which of ``x`` lie where the simulator is expected to fail."""
        if not len(failed := self.failed(node, rung)):
            return np.zeros(len(x), bool)
        return self.region(node).crashes(x, self.data(node, rung), failed)

    def request(self, node: Surrogate, rung: int, x: Array, reason: str) -> Experiment:
        request = Experiment(
            name=node.name,
            inputs=dict(zip(node.inputs, x.tolist(), strict=True)),
            fidelity=None if rung == node.simulator.fidelity else rung,
            cost=node.sources[rung].cost,
            reason=reason,
        )
        if reason == "initial":
            return request
        mean, std = self.model.predictor(node.name).predict(
            as_tensor(x[None], self.model.graph.device), rung
        )
        return replace(
            request, predicted=float(mean), predicted_std=math.hypot(std, node.noise_std)
        )

    def fill(
        self, node: Surrogate, rung: int, pending: Sequence[Experiment], reason: str, region: Region
    ) -> Experiment:
        """A run in the emptiest part of ``region``."""
        tried = np.vstack([self.data(node, rung, pending), self.failed(node, rung)])
        allowed = ~self.crashes(node, rung, region.x)
        return self.request(
            node, rung, region.x[region.emptiest(tried, allowed | ~allowed.any())], reason
        )
