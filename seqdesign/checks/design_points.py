"""A run near each design point, since the answer depends most on the response there."""

from collections.abc import Iterator, Sequence
from itertools import takewhile

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.checks.observed import GROSSLY
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.margins import direction_at

# A run checks a design point if it lies within this share of the scope's radius from it.
_NEAR = 0.25
# Once a probe has grossly refuted the surrogate, a run must be nearer than that. Between a safe run
# and a distant failure, a GP may have put the limit state anywhere.
_CLOSELY = 0.2  # That smaller distance, in standard deviations.
# The most design points that are checked, and the most runs in a row that must pass. If there are
# more design points than this, they lie on one surface.
_MOST_CHECKED = 4


def _decided_by(belief: BeliefState, node: Surrogate, u: Array) -> Array:
    """Return those of the points at which this surrogate's error moves the loss."""
    view = belief.view
    if len(view.surrogates) == 1 or not len(u):
        return u
    direction = direction_at(belief.target, u, np.zeros((len(u), view.layout.e_size)))
    return u[direction[:, [view.layout.e_column(k) for k in view.emulated[node]]].any(1)]


def _offsets(belief: BeliefState, node: Surrogate, centres: Array, runs: Array) -> Array:
    """Return each run's distance from each design point, or from the tangent plane there.

    The plane is used if the surrogate has pieces, because they explain the result that refuted it.
    A single smooth GP has been distorted by that result, and may have the plane wrong too.
    """
    locate = belief.scores(node).locate
    centres, runs = locate(np.nan_to_num(centres)), locate(runs)
    if not belief.has_pieces(node):
        return cdist(centres, runs)
    lengths = np.linalg.norm(centres, axis=1, keepdims=True)
    return np.abs(centres @ runs.T / (lengths + TINY) - lengths)


class AtDesignPoints(Check):
    name = "design point"
    purpose = "This run is at a likeliest point of failure, to confirm the prediction there."

    def _unchecked(
        self, belief: BeliefState, solver: Solver, x: Array, pending: Sequence[Experiment]
    ) -> Array:
        """Return the design points ``x`` that have no run nearby, the most isolated first."""
        node, explored = solver.node, belief.explored(solver, pending)
        gaps = belief.region(node, self.scope.radius).distances(x, explored) / _NEAR
        probes = (run for run in belief.runs_at_design(solver) if run.reason == "probe")
        if any(belief.refuted_by(run, GROSSLY) for run in probes):
            gaps = np.maximum(gaps, _offsets(belief, node, x, explored) / _CLOSELY)
        gaps = np.nan_to_num(gaps.min(1, initial=np.inf)) * ~belief.crashes(solver, x)
        return x[[i for i in np.argsort(-gaps, kind="stable") if gaps[i] > 1]]

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        centres = belief.population.design_points
        centres = centres[np.linalg.norm(centres, axis=1) < self.scope.radius]
        if not len(centres := _decided_by(belief, node, centres)[:_MOST_CHECKED]):
            return
        points = node.clip(belief.view.inputs_of(node, centres))
        for solver in dict.fromkeys([node.simulator, self.scope.searched_solver(belief, node)]):
            own = (e for e in belief.runs_at_design(solver, pending) if e.check == self.name)
            passed = takewhile(lambda run: not belief.refuted_by(run), reversed(list(own)))
            left = max(_MOST_CHECKED - len(list(passed)), 0)
            for x in self._unchecked(belief, solver, points, pending)[:left]:
                yield self._request(belief, solver, x)
