"""The geometry of the search: the directions in which a solver's runs go beyond a radius.

A failure region that is bounded by a plane contains every run beyond that plane, however steeply
failure sets in. So what the search would have found can be stated without trusting any surrogate.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.initial import CORNER
from seqdesign.checks.check import Scope
from seqdesign.checks.observed import Observed
from seqdesign.checks.set_cover import small_cover
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.probability.tensors import Array, among
from seqdesign.sampling.margins import margins
from seqdesign.sampling.reach import FURTHEST, Directions

# With two or three inputs, a few more runs also find regions whose boundary curves away from the
# origin. This is the curvature allowed for, per standard deviation, by the number of inputs.
_CURVATURES = {2: 0.2, 3: 0.05}
# A candidate within this many standard deviations of a run counts as already run.
_SAME_POINT = 0.3
# The relative value of a run that is sure to fail. It is low because the known failure may hide a
# second mode.
_IN_THE_EVENT = 0.3
# Two designs share their directions if their axes agree to this many decimal places.
_AXIS_DIGITS = 2
# The search ends after this many crashes or corners, and reports what it has covered.
_MOST_CRASHES, _MOST_CORNERS = 6, 40


class SearchedDirections:
    """The directions in which a solver's runs would have found a region at the scope's radius.

    A direction needs no run at this design if the runs of all the scope's neighbours go that far in
    it. ``belief`` must be joint, which means that the parameters are among its inputs.
    """

    def __init__(
        self, belief: BeliefState, solver: Solver, scope: Scope, pending: Sequence[Experiment] = ()
    ) -> None:
        self._neighbours = [
            searched_directions(other.belief.searched, solver, other.scope, pending)
            for other in scope.neighbours
        ]
        self._belief, self._solver, self._node = belief, solver, solver.node
        self._radius, self._missed = scope.radius, scope.missed
        self._scores = belief.scores(solver.node)
        basis = self._scores.directions.basis
        self.directions = Directions(basis, _CURVATURES.get(len(basis), 0.0))
        explored = belief.at_design(solver.node, belief.explored(solver, pending))
        self._explored = self._scores.stands_for(explored)
        # A run that failed unexpectedly may lie in two regions at once, so it rules none out.
        seen = Observed(belief, solver.node)
        self._runs = self._explored[~among(explored, seen.x[seen.surprising])]
        self._crashed = self._scores.stands_for(
            belief.at_design(solver.node, belief.failed(solver))
        )
        asked = belief.runs_at_design(solver, pending)
        self._corners = [run for run in asked if run.check == CORNER and run.reason == "probe"]

    def _inputs(self, u: Array) -> Array:
        return self._node.clip(self._belief.view.inputs_of(self._node, u))

    @cached_property
    def _candidates(self) -> tuple[Array, Array, Array]:
        """The candidates' ``u``, their inputs, and the ``u`` that a run there would stand for."""
        # After a crash, go no further out. Another crash there would only blur the region's edge.
        outer = not len(self._belief.crashed(self._solver))
        u = self.directions.candidates(self._radius, bool(len(self._crashed)), outer)
        x = self._inputs(u)
        usable = np.isfinite(x).all(1)
        return u[usable], x[usable], self._scores.stands_for(x[usable])

    def _chance_to_run(self, u: Array) -> Array:
        return self._belief.chance_to_run(self._solver, np.nan_to_num(self._inputs(u)))

    @cached_property
    def unpassed(self) -> Array:
        """The directions in which no run passes the radius, neither here nor at all neighbours."""
        short = self.directions.short(self._runs, self._radius)
        if not self._neighbours:
            return short
        axes = self.directions.basis.round(_AXIS_DIGITS)
        others = (other.directions.basis.round(_AXIS_DIGITS) for other in self._neighbours)
        if all(np.array_equal(axes, other) for other in others):
            short &= np.any([other.unpassed for other in self._neighbours], axis=0)
        return short

    @cached_property
    def _short(self) -> Array:
        """The directions in which a region could start at the radius without being seen.

        A direction is left out if that point lies in a known failure region, in the crash region
        (which is counted separately), or beyond the range of the inputs.
        """
        short = self.unpassed.copy()
        starts = self._radius * self.directions.units[short]
        if short.mean() >= self._missed:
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
    def share_searched(self) -> float:
        """The share of the directions in which a region at the radius would have been seen."""
        return 1 - float(self._short.mean())

    @property
    def reach(self) -> float:
        """The distance within which a flat boundary would be found, in nearly all directions."""
        return self._scores.directions.radius(self._runs, ~self.unpassed | self._short)

    def corners(self, missed: float) -> Iterator[Array]:
        """Yield the inputs of runs that leave at most the share ``missed`` unsearched.

        They are as few as could be found, and the most useful comes first.
        """
        crashes = sum(run.state == "failed" for run in self._corners) * bool(len(self._crashed))
        if self._short.mean() < missed or crashes >= _MOST_CRASHES:
            return
        u, x, reach = self._candidates
        tried = np.vstack([self._explored, self._crashed])
        chances = self._chance_to_run(u) * (
            cdist(reach, tried).min(1, initial=np.inf) > _SAME_POINT
        )
        eta = margins(self._belief.target, self._belief.population.threshold, u)[1].eta
        worth = chances * np.maximum(ndtr(eta) ** 2, _IN_THE_EVENT)
        passes = self.directions.passes(reach, self._short, self._radius)
        allowed = missed / self._short.mean()
        yield from x[
            small_cover(passes, worth, allowed)[: max(_MOST_CORNERS - len(self._corners), 0)]
        ]


class _OfOnePoint(SearchedDirections):
    """The search for a solver whose inputs are all set by the design, so that one run is enough."""

    @cached_property
    def unpassed(self) -> Array:
        return np.full(len(self.directions.units), not len(self._explored))

    @cached_property
    def _short(self) -> Array:
        return self.unpassed

    @property
    def reach(self) -> float:
        return FURTHEST * self.share_searched

    def corners(self, missed: float) -> Iterator[Array]:
        if not (len(self._explored) or len(self._crashed)):
            yield self._inputs(np.zeros((1, self._belief.view.layout.u_size)))[0]


def searched_directions(
    belief: BeliefState, solver: Solver, scope: Scope, pending: Sequence[Experiment] = ()
) -> SearchedDirections:
    own = solver.signature.own_columns
    one_point = belief.state.design and belief.region(solver.node).spans[own].all()
    return (_OfOnePoint if one_point else SearchedDirections)(belief, solver, scope, pending)
