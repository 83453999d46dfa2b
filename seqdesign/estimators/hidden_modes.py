"""A campaign's search for hidden failure regions, made on behalf of an estimator."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.settings import Engine
from seqdesign.checks.check import Check, Scope
from seqdesign.checks.corners import Corners, guarantee
from seqdesign.checks.follow_up import FRINGE, FollowUp, traced_planes
from seqdesign.checks.ordered import owed
from seqdesign.errors import SimulationError
from seqdesign.estimators.method import Task
from seqdesign.experiment import Experiment
from seqdesign.graph.histories import as_whole_run, asked_time, in_their_periods
from seqdesign.probability.tensors import Array
from seqdesign.sampling.population import Population, draw_population, first_proposal
from seqdesign.sampling.reach import MISSED, radius_for
from seqdesign.sampling.unexplored import NEGLIGIBLE

# The share of a method's runs that goes to the search. Twenty corners pass the search radius in 99%
# of all directions.
_SEARCH_SHARE = 0.1
# The share of a method's runs for tracing where any failures that the search finds begin.
_FOLLOW_UP_SHARE = 0.25
# The search may miss this many times fewer directions than the campaign that it checks.
_THOROUGHNESS = 10


class HiddenModeSearch:
    """A search for failure regions that ``population`` does not know of.

    It looks wherever a region with a flat boundary could add a tenth to the known probability.

    The surrogates are not refitted during the search, so that every result is judged against the
    belief that is being checked. The checks therefore see the new runs as both settled and pending.

    Attributes:
        crash: the error that ended the search, if one did.
    """

    def __init__(self, task: Task, population: Population) -> None:
        view = population.target.view
        self._exposure = view.exposure
        radius = radius_for(NEGLIGIBLE * population.event_weights.sum() / view.exposure)
        if view.life:
            population = draw_population(
                population.target.in_one_period(), None, task.rng("period")
            )
        self._task, self._population = task, population
        self._scope = Scope(radius, NEGLIGIBLE, strict=True, missed=MISSED / _THOROUGHNESS)
        self._runs: list[Experiment] = []
        self._learned = population.target.state
        self._calls_before = task.ledger.calls.copy()
        self.crash = ""

    @property
    def spent(self) -> int:
        """The greatest number of calls that the search has made to any one simulator."""
        calls = self._task.ledger.calls
        return max((calls[label] - self._calls_before[label] for label in calls), default=0)

    def _belief(self) -> BeliefState:
        belief = BeliefState(self._population.target, self._runs, Engine(), self._task.seed)
        belief.population = self._population
        return belief

    def _make(self, requests: Sequence[Experiment]) -> None:
        for node in self._population.target.view.surrogates:
            if not (own := [request for request in requests if request.name == node.name]):
                continue
            graph, solver = self._learned.graph, node.as_run(node.simulator)
            own = [as_whole_run(graph, request) for request in own]
            x = solver.signature.of_runs(own)
            table = self._task.ledger.run(solver, solver.signature.flat(x), autograd=True)
            asked = np.array([asked_time(node, run) for run in own]) if node.over else None
            self._learned = self._learned.with_runs(node.simulator, x, table, asked)
            for row, request in enumerate(own):
                value = table.results(row, solver.outputs) if table.filled[row] else None
                state = "failed" if value is None else "done"
                self._runs += in_their_periods(graph, [replace(request, state=state, value=value)])

    def _carry_out(self, check: type[Check], most: int) -> None:
        """Make the runs of one check in batches, until ``most`` calls are spent in all."""
        while (left := most - self.spent) > 0:
            requests = owed(self._belief(), self._runs, self._scope, [check])
            if not (batch := list(islice(requests, left))):
                return
            self._make(batch)

    def run(self, samples: int) -> None:
        """Search and follow up any failures, with a small share of a method's ``samples`` runs."""
        try:
            self._carry_out(Corners, int(_SEARCH_SHARE * samples))
            self._carry_out(FollowUp, self.spent + int(_FOLLOW_UP_SHARE * samples))
        except SimulationError as error:
            self.crash = str(error)

    def design_points(self) -> list[Array]:
        """Return the design points of the regions found, where the surrogates predicted safety."""
        target, belief = self._population.target, self._belief()
        planes = (plane for node in target.view.surrogates for plane in traced_planes(belief, node))
        points = [plane.distance * plane.normal for plane in planes if plane.distance > 0]
        # A collapse has no gradient to follow, but a refitted surrogate learns where it lies.
        if (refitted := target.on(self._learned)).view.boundaries:
            points += list(first_proposal(refitted, self._task.rng("collapse"), box=False)[1])
        return [
            point
            for point in points
            if (distance := np.linalg.norm(point)) < self._scope.radius + FRINGE
            and target.loss(point[None] * (1 + FRINGE / distance)) < self._population.threshold
        ]

    def beyond(self) -> float:
        """Return the most probability that an undetected region with a flat boundary can have."""
        return min(
            self._exposure * guarantee(self._belief(), self._scope, self._runs).beyond, 1 / 2
        )
