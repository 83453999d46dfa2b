"""The search for hidden failure regions: a run past a radius in nearly every direction.

A region behind a plane holds a run as soon as one goes past that plane, however steeply it sets in.
So what the search would have found can be stated without trusting any surrogate.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.follow_up import FollowUp
from seqdesign.acquisition.remote import STEP
from seqdesign.experiment import Experiment
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.probability.tensors import Array, among
from seqdesign.sampling.margins import margins
from seqdesign.sampling.reach import FURTHEST, MISSED, Directions

# In few inputs, a few more runs also find regions that curve away, by so much a standard deviation.
_CURVATURES = {2: 0.2, 3: 0.05}
_SAME_POINT = 0.3  # standard deviations within which a candidate has been run already
_WORTHWHILE = 1e-3  # of all directions: the least that a run must be expected to add
_IN_THE_EVENT = 0.05  # the worth of a run that is sure to fail, and so may hide a second mode
_AXIS_DIGITS = 2  # to which two designs must agree on the inputs' axes, to share directions
_MOST_CRASHES, _MOST_PROBES = 6, 40  # at which the search ends, with what it has covered


class Flank(NamedTuple):
    """A design to one side of another, and how it is searched."""

    belief: BeliefState
    radius: float
    flanks: "Flanks"


Flanks = tuple[Flank, ...]


class Cover:
    """The runs of one solver, against the regions that start at ``radius``.

    Args:
        belief: must be joint.
        flanks: one on either side of this design. A direction in which the
            runs of them all go that far needs no run here.
    """

    def __init__(
        self,
        belief: BeliefState,
        solver: Solver,
        radius: float,
        pending: Sequence[Experiment] = (),
        flanks: Flanks = (),
    ) -> None:
        self._flanks = [
            cover_of(f.belief.joint, solver, f.radius, pending, f.flanks) for f in flanks
        ]
        self._belief, self._solver, self._node, self._radius = belief, solver, solver.node, radius
        self._scores = belief.scores(solver.node)
        basis = self._scores.directions.basis
        self.directions = Directions(basis, _CURVATURES.get(len(basis), 0.0))
        explored = belief.at_design(solver.node, belief.explored(solver, pending))
        blind = among(explored, FollowUp(belief, solver.node, radius, pending).surprises)
        self._explored = self._scores.stands_for(explored)
        self._runs = self._explored[~blind]
        self._crashed = self._scores.stands_for(
            belief.at_design(solver.node, belief.failed(solver))
        )
        asked = belief.runs_at_design(solver, pending)
        probes = solver.signature.of_runs(e for e in asked if e.reason == "probe")
        u = self._scores.stands_for(probes)
        in_a_simplex = np.tril(cdist(u, u) < 2 * STEP, -1).any(1)
        self._probes = int(((np.linalg.norm(u, axis=1) > radius) & ~in_a_simplex).sum())

    def _inputs(self, u: Array) -> Array:
        return self._node.clip(self._belief.view.inputs_of(self._node, u))

    @cached_property
    def _candidates(self) -> tuple[Array, Array, Array]:
        """Their ``u``, their inputs, and the ``u`` that a run there would stand for."""
        # A crash still further out would only blur what is known of the crashes' edge.
        outer = not len(self._belief.crashed(self._solver))
        u = self.directions.candidates(self._radius, bool(len(self._crashed)), outer)
        x = self._inputs(u)
        usable = np.isfinite(x).all(1)
        return u[usable], x[usable], self._scores.stands_for(x[usable])

    def _chance_to_run(self, u: Array) -> Array:
        belief, solver = self._belief, self._solver
        chance = 1.0 * ~belief.crashes(solver, np.nan_to_num(self._inputs(u)))
        if len(belief.crashed(solver)) and solver.cheaper is None and not self._node.crash_fails:
            (boundary,) = belief.state.crash_predictor(solver).boundaries
            chance *= ndtr(-belief.view.side_scores(self._node, boundary, u))
        return chance

    @cached_property
    def unpassed(self) -> Array:
        """The directions in which no run passes the radius, here or at both flanks."""
        short = self.directions.short(self._runs, self._radius)
        if not self._flanks:
            return short
        axes = self.directions.basis.round(_AXIS_DIGITS)
        alike = (np.array_equal(f.directions.basis.round(_AXIS_DIGITS), axes) for f in self._flanks)
        if all(alike):
            short &= np.any([flank.unpassed for flank in self._flanks], axis=0)
        return short

    @cached_property
    def _short(self) -> Array:
        """The directions in which a region could start at the radius unseen.

        Those are left out in which it would lie in a known one, in the crashes, which are counted
        apart, or past the end of the inputs.
        """
        short = self.unpassed.copy()
        starts = self._radius * self.directions.units[short]
        if short.mean() >= MISSED:
            belief = self._belief
            known = belief.target.loss(starts) >= belief.population.threshold
            reachable = self._reachable(self.directions.units[short])
            short[short] = ~known & reachable & (self._chance_to_run(starts) > 0.5)
        return short

    def _reachable(self, units: Array) -> Array:
        u, _, reach = self._candidates
        if len(reach) and np.abs(reach - u).max() < _SAME_POINT / 10:
            return np.ones(len(units), bool)
        return (units @ reach.T).max(1, initial=0) >= self._radius

    @property
    def covered(self) -> float:
        """The share of the directions in which a region at the radius would have been seen."""
        return 1 - float(self._short.mean())

    @property
    def reach(self) -> float:
        """How far a region behind a plane would have been seen, in nearly all directions."""
        return self._scores.directions.radius(self._runs, ~self.unpassed | self._short)

    def next(self, missed: float = MISSED) -> Array | None:
        """The inputs that should cover most of what is left; None if no run is owed."""
        spent = self._probes >= _MOST_PROBES or self._crashes >= _MOST_CRASHES
        if self._short.mean() < missed or spent:
            return None
        u, x, reach = self._candidates
        tried = np.vstack([self._explored, self._crashed])
        gains = self.directions.gains(reach, self._short, self._radius)
        gains *= cdist(reach, tried).min(1, initial=np.inf) > _SAME_POINT
        gains *= self._chance_to_run(u)
        if not gains.max(initial=0) >= _WORTHWHILE:
            return None
        eta = margins(self._belief.target, self._belief.population.threshold, u)[1].eta
        return x[np.argmax(gains * np.maximum(ndtr(eta) ** 2, _IN_THE_EVENT))]

    @property
    def _crashes(self) -> int:
        probes = (e for e in self._belief.runs_at_design(self._solver) if e.reason == "probe")
        return sum(e.state == "failed" for e in probes) * bool(len(self._crashed))


class _OfOnePoint(Cover):
    """Of a solver whose every input the design sets: one run there covers it."""

    @cached_property
    def unpassed(self) -> Array:
        return np.full(len(self.directions.units), not len(self._explored))

    @cached_property
    def _short(self) -> Array:
        return self.unpassed

    @property
    def reach(self) -> float:
        return FURTHEST * self.covered

    def next(self, missed: float = MISSED) -> Array | None:
        if len(self._explored) or len(self._crashed):
            return None
        return self._inputs(np.zeros((1, self._belief.view.layout.u_size)))[0]


def cover_of(
    belief: BeliefState,
    solver: Solver,
    radius: float,
    pending: Sequence[Experiment] = (),
    flanks: Flanks = (),
) -> Cover:
    one_point = belief.state.design and belief.region(solver.node).spans.all()
    return (_OfOnePoint if one_point else Cover)(belief, solver, radius, pending, flanks)
