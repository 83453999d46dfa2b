"""Following up a run that failed unexpectedly, to find where its failure region is likeliest.

A GP may take such a run for a local dip. One run between the origin and that failure helps it to
learn a response that is merely curved. If the failure stays a surprise, a simplex of runs beside it
gives the plane that bounds its region, and two more runs lead to the design point of that plane. If
the failed run has a gradient, that gives the plane directly, and one more run goes to that point.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.checks.observed import CHEAP_SIMPLEX, FOLLOW_UP, STEP, Observed
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.sampling.reach import radius_for
from seqdesign.sampling.unexplored import NEGLIGIBLE

# How far a region's boundary may lie to either side of its plane, in standard deviations.
FRINGE = 0.3
# Runs are made at these shares of the way from the failure to the plane's design point.
_ALONG = np.array([0.35, 1.0])
# The first run is at one of these shares of the way from the origin to the unexpected failure.
_ON_THE_WAY = np.linspace(0.3, 0.8, 11)
_NEAREST = 0.5  # A plane that seems nearer than this share of the radius is taken to be misjudged.


class Plane(NamedTuple):
    """The boundary of a failure region, by its unit normal and its distance from the origin."""

    normal: Array
    distance: float


def _plane_at(seen: Observed, start: Array) -> Plane | None:
    """Return the limit state as the runs beside ``start`` extrapolate it, if they show a slope."""
    near = np.linalg.norm(seen.u - start, axis=1) < 2 * STEP
    u, excess = seen.u[near], seen.excess[near]
    if len(u) < 2 or not (np.abs(excess) < UNBOUNDED / 2).all():
        return None
    slopes = np.linalg.lstsq(u - u.mean(0), excess - excess.mean())[0]
    if not (size := np.linalg.norm(slopes)):
        return None
    return Plane(slopes / size, float((slopes @ u.mean(0) - excess.mean()) / size))


def _tangent_plane(seen: Observed, row: int) -> Plane | None:
    """Return the limit state as a run's own gradient extrapolates it, if it has one."""
    if (slopes := seen.slopes(row)) is None:
        return None
    size = np.linalg.norm(slopes)
    return Plane(slopes / size, float((slopes @ seen.u[row] - seen.excess[row]) / size))


def _on_the_way(belief: BeliefState, seen: Observed, start: Array) -> Array:
    """Return the first point on the way to ``start`` that is predicted to fail, as a row.

    If none is, the last point is returned. There is no row if that way has a follow-up run already.
    """
    way = np.outer(_ON_THE_WAY, start)
    own = seen.u[[run.check == FOLLOW_UP for run in seen.runs]]
    if (cdist(way, own) < 2 * STEP).any():
        return way[:0]
    failing = belief.target.loss(way) >= belief.population.threshold
    return way[[int(failing.argmax()) if failing.any() else -1]]


def traced_planes(belief: BeliefState, node: Surrogate) -> list[Plane]:
    """Return the plane at each unexpected failure that has its simplex of runs, or a gradient."""
    seen = Observed(belief, node)
    is_start = seen.surprising & np.array([run.check != FollowUp.name for run in seen.runs], bool)
    rows = np.flatnonzero(is_start).tolist()
    return list(filter(None, (_tangent_plane(seen, i) or _plane_at(seen, seen.u[i]) for i in rows)))


class FollowUp(Check):
    name = FOLLOW_UP
    purpose = (
        "An earlier run failed where no failure was expected, and this run helps to find how far "
        "that failure region extends."
    )

    def _radius(self, belief: BeliefState) -> float:
        """Return the radius within which to follow up, which is at least that of the scope.

        An unexpected failure inflates the mean probability, and so shrinks the scope. The
        probability under the median prediction is less affected, so it is used too.
        """
        population = belief.population
        at_median = population.weights @ (population.margins.eta < 0)
        if not at_median:
            return self.scope.radius
        return max(self.scope.radius, radius_for(NEGLIGIBLE * at_median))

    def _starts(self, seen: Observed) -> Array:
        return seen.surprising | seen.unforeseen_corners

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        def untried(u: Array, within: float) -> list[Experiment]:
            x = node.clip(belief.view.inputs_of(node, u))
            x = x[np.isfinite(x).all(1)]
            x = x[belief.gaps_to_tried(node, x, pending) > within]
            return [self._request(belief, node.simulator, each) for each in x]

        seen, radius = Observed(belief, node), self._radius(belief)
        axes = belief.scores(node).directions.basis
        known = [c for c in belief.population.design_points if c @ c < (radius + FRINGE) ** 2]
        traced: list[Array] = []
        for row in np.flatnonzero(self._starts(seen)).tolist():
            start = seen.u[row]
            if any(np.linalg.norm(start - other) < 2 * STEP for other in traced):
                continue
            simplex = start - STEP * np.copysign(1, axes @ start)[:, None] * axes
            is_explained = any(start @ c > c @ c - FRINGE * np.linalg.norm(c) for c in known)
            if is_explained and not (seen.followed_up[row] or seen.outlying[row]):
                continue
            if not seen.surprising[row] and seen.passes_cross_validation(row):
                continue
            tangent = _tangent_plane(seen, row)
            if not (tangent or seen.followed_up[row]):
                at_once = seen.outlying[row] and len(simplex) <= CHEAP_SIMPLEX
                if not at_once and (on_the_way := untried(_on_the_way(belief, seen, start), STEP)):
                    yield from on_the_way
                    return
            traced.append(start)
            if not tangent and (missing := untried(simplex, STEP / 2)):
                yield from missing
                return
            if plane := tangent or _plane_at(seen, start):
                # Curvature makes the plane's distance unreliable, but its normal is still right.
                depth = np.clip(plane.distance, _NEAREST * radius, radius) + FRINGE
                along = _ALONG[-1:] if tangent else _ALONG
                yield from untried(start + np.outer(along, depth * plane.normal - start), FRINGE)
                # A nearer plane explains no other surprise until the surrogate has learned it.
                if plane.distance > radius + FRINGE:
                    known.append(plane.distance * plane.normal)


class UrgentFollowUp(FollowUp):
    """The follow-up that cannot wait until the surrogate has more runs.

    It leaves out the corners of the initial design that a better surrogate may yet explain.
    """

    def _starts(self, seen: Observed) -> Array:
        is_probe = np.array([run.reason == "probe" for run in seen.runs], bool)
        return seen.surprising & (is_probe | seen.followed_up | seen.outlying)
