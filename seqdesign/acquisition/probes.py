"""The runs that try to refute an answer before it is trusted, and what they then guarantee."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.calibrating import owed_checks
from seqdesign.acquisition.cover import Flanks, cover_of
from seqdesign.acquisition.follow_up import GROSSLY, FollowUp
from seqdesign.acquisition.repeats import repeats_before_a_stop
from seqdesign.acquisition.scenarios import untried_scenarios
from seqdesign.acquisition.spot_checks import SpotChecks
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.margins import direction_at
from seqdesign.sampling.reach import MISSED

_NEAR, _NEAR_OPPOSITE = 0.25, 0.42  # in radii: a run so near to a point checks it
# Once a probe has grossly refuted the surrogate, a run that checks a design point must be nearer.
# Between a safe run and a distant failure, a GP may have put the limit anywhere.
_CLOSELY = 0.2  # standard deviations
_MOST_CHECKED = 4  # design points: more lie on one surface
_COARSELY = 0.5  # of the directions, which a simulator may leave to a cheaper model that tracks it


class Scope(NamedTuple):
    """The question that probes are placed for.

    Attributes:
        radius: of the ball in which a failure region would matter.
        cover: whether a hidden region could change the answer.
        strict: whether the simulator must be searched itself, and not through a cheaper model.
        flanks: as for ``Cover``.
    """

    radius: float
    cover: bool = True
    strict: bool = False
    flanks: Flanks = ()


class Guarantee(NamedTuple):
    """What the runs would have found.

    Attributes:
        covered: the share of directions in which a region at ``radius`` holds a run.
        reach: the distance for which the simulators' own runs do so in nearly all directions.
        curvature: that such a region may have.
        cheaper: whether some of those runs were of a cheaper model.
    """

    radius: float
    covered: float
    reach: float
    curvature: float
    cheaper: bool

    def __str__(self) -> str:
        bent = f", or a curve of radius {1 / self.curvature:g} or more," if self.curvature else ""
        share = math.floor(100 * min(self.covered, 1 - MISSED) + 1e-9)
        return (
            f"A failure region behind a plane{bent} within {self.radius:.2f} standard deviations "
            f"(a probability over {ndtr(-self.radius):.1e}) would have held a run"
            f"{' of the cheaper model' * self.cheaper}, however steeply it sets in, in {share}% of "
            "all directions."
        )


def _searched(belief: BeliefState, node: Surrogate, scope: Scope) -> Solver:
    """A cheaper model that tracks the simulator does the search for it."""
    if scope.strict or not node.cheaper or node.crash_fails or len(belief.failed(node.source(-1))):
        return node.simulator
    predictors = (belief.state.predictor(name) for name in belief.view.major(node))
    return node.source(-1) if all(p.tracks_cheaper() for p in predictors) else node.simulator


def _decided_by(belief: BeliefState, node: Surrogate, u: Array) -> Array:
    """Those of the points at which a surrogate's error moves the loss."""
    view = belief.view
    if len(view.surrogates) == 1 or not len(u):
        return u
    direction = direction_at(belief.target, u, np.zeros((len(u), view.layout.e_size)))
    return u[direction[:, [view.layout.e_column(k) for k in view.emulated[node]]].any(1)]


def _offsets(centres: Array, runs: Array, in_pieces: bool) -> Array:
    """Return each run's distance from each design point, or from its tangent plane.

    Pieces account for the result that refuted the surrogate, so their tangent planes are trusted.
    One smooth GP has bent itself to that result, and may have the plane wrong too.
    """
    if not in_pieces:
        return cdist(centres, runs)
    lengths = np.linalg.norm(centres, axis=1, keepdims=True)
    return np.abs(centres @ runs.T / (lengths + TINY) - lengths)


def _checks(
    belief: BeliefState, solver: Solver, radius: float, pending: Sequence[Experiment]
) -> Iterator[Array]:
    """Near each design point that matters; and opposite the first, as a load can act both ways."""
    node, centres = solver.node, belief.population.design_points
    lengths = np.linalg.norm(centres, axis=1)
    opposite = -radius * (centres[lengths > 0] / lengths[lengths > 0, None])[:1]
    inside = _decided_by(belief, node, centres[lengths < radius])[:_MOST_CHECKED]
    explored, locate = belief.explored(solver, pending), belief.scores(node).locate
    probes = (run for run in belief.runs_at_design(solver) if run.reason == "probe")
    closely = _CLOSELY if any(belief.refuted_by(run, GROSSLY) for run in probes) else math.inf
    predictors = [belief.state.predictor(name) for name in belief.view.major(node)]
    in_pieces = any(p.findings.kinked or p.boundaries for p in predictors)
    for u, near, within in ((inside, _NEAR, closely), (opposite, _NEAR_OPPOSITE, math.inf)):
        if len(u):
            x = node.clip(belief.view.inputs_of(node, u))
            apart = belief.region(node, radius).distances(x, explored) / near
            offsets = _offsets(locate(np.nan_to_num(x)), locate(explored), in_pieces) / within
            gaps = np.maximum(apart, offsets).min(1, initial=np.inf)
            gaps = np.nan_to_num(gaps) * ~belief.crashes(solver, x)
            if gaps.max() > 1:
                yield x[gaps.argmax()]


def owed_follow_ups(
    belief: BeliefState, pending: Sequence[Experiment], scope: Scope
) -> Iterator[Experiment]:
    """The runs that settle a doubt about the surrogates, which come before any for gain."""
    belief = belief.joint
    for node in belief.view.surrogates if belief.engine.guards else ():
        for x in FollowUp(belief, node, scope.radius, pending).owed():
            yield belief.request(node.simulator, x, "probe")


def owed_probes(
    belief: BeliefState, pending: Sequence[Experiment], scope: Scope
) -> Iterator[Experiment]:
    """The parameters are probed like the inputs, as far out as they could make the event."""
    yield from owed_follow_ups(belief, pending, scope)
    yield from repeats_before_a_stop(belief, pending)
    yield from owed_checks(belief, pending)
    belief, radius = belief.joint, scope.radius
    for node in belief.view.surrogates if belief.engine.guards else ():
        for x in untried_scenarios(belief, node, radius, pending):
            yield belief.request(node.simulator, x, "probe")
        searched = _searched(belief, node, scope)
        for solver, missed in ({node.simulator: _COARSELY} | {searched: MISSED}).items():
            for x in _checks(belief, solver, radius, pending):
                yield belief.request(solver, x, "probe")
            cover = cover_of(belief, solver, radius, pending, scope.flanks) if scope.cover else None
            if cover and (far := cover.next(missed)) is not None:
                yield belief.request(solver, far, "probe")
        for x in SpotChecks(belief, node, pending).owed(radius):
            yield belief.request(node.simulator, x, "probe")


def guarantee(belief: BeliefState, scope: Scope) -> Guarantee:
    """The weakest over the simulators."""
    belief = belief.joint
    own = {n.simulator: cover_of(belief, n.simulator, scope.radius) for n in belief.view.surrogates}
    solvers = [_searched(belief, node, scope) for node in belief.view.surrogates]
    covers = [own.get(solver) or cover_of(belief, solver, scope.radius) for solver in solvers]
    return Guarantee(
        scope.radius,
        min(cover.covered for cover in covers),
        min(cover.reach for cover in own.values()),
        min(cover.directions.curvature for cover in covers),
        any(solver.cheaper is not None for solver in solvers),
    )
