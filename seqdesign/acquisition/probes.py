"""The runs that try to refute an answer before it is trusted."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from seqdesign.acquisition.belief import INITIAL_RADIUS, BeliefState
from seqdesign.acquisition.calibrating import owed_checks
from seqdesign.acquisition.cover import Cover
from seqdesign.acquisition.coverage import points_of, stretched
from seqdesign.acquisition.follow_up import FollowUp
from seqdesign.acquisition.scenarios import untried_scenarios
from seqdesign.acquisition.twins import owed_twins
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.probability.tensors import TINY, Array, among
from seqdesign.sampling.margins import margins
from seqdesign.surrogates.predictor import Predictor

# The ball that matters, in standard deviations:
_STRETCH = 0.3  # see `stretched`
_SURFACE = 0.99  # of the radius: a point this far out lies on it
_SHORTFALL = 0.45  # by which the runs may fall short of the radius
_ASTRAY = 1.5  # past the radius, at which a probe was for other inputs
_HEAVY = 0.7  # inside the radius, a region holds ten times as much as one at it
_FAIRLY_SURE, _SURE = 2.0, 8.0  # from the limit, by the GP
# Holes in the data that are probed, in radii of that ball:
_GAP, _WIDE_GAP, _LADDER_GAP, _DESIGN_POINT_GAP = 0.42, 0.6, 1.0, 0.25
_RUN_ALREADY = 0.1
# Errors of prediction, as shares of the results' range:
_EXACT, _LATEST = 1e-3, 2  # a GP is almost exact if so many of its latest were this good
_REGIME = 0.08  # a miss this large is more than a poor fit
# How many probes must pass:
_USUAL_COUNT = 11  # in few inputs: about as many as a circle has holes of _GAP
_SPARE, _LEAST_SPARE = 4, 2  # beyond one for each input; and at least, after any credit
_NEAR_INITIAL = 1.12  # times the initial runs' radius: within it they count as probes
_COVERABLE = 5  # inputs, in which a few more probes could cover the ball
_UNDONE = 2  # probes that had passed, by one that finds another regime
_OVERRUN = 2  # times the count, at which the kinds of probe that never end do
# A simulator whose probes have failed so often in a row, or in all, is probed no further. The
# first is under the count at which a run of the campaign takes the simulator to be broken.
_FAILURES_IN_A_ROW, _MOST_FAILURES = 6, 12


class Scope(NamedTuple):
    """The question that probes are placed for.

    Attributes:
        radius: of the ball in which a failure region would matter.
        cover: whether a run must also pass that radius in nearly every direction.
    """

    radius: float
    cover: bool = False


def _tells(solver: Solver, run: Experiment) -> bool:
    return run.state != "failed" or (solver.node.crash_fails and solver.cheaper is None)


def _predictors(belief: BeliefState, node: Surrogate) -> list[Predictor]:
    return [belief.state.predictor(k) for k in belief.view.major(node) if k in node.results]


def _gap(belief: BeliefState, solver: Solver) -> float:
    """The widest hole that may stay unprobed.

    A smooth dip leaves a trace far around it. So where the GP has predicted its latest results
    almost exactly, and fits the rest without effort, holes may be wider.
    """
    latest = [e for e in belief.settled_of(solver) if e.surprise is not None][-_LATEST:]
    exact = latest and max(map(belief.miss, latest)) < _EXACT
    predictors = _predictors(belief, solver.node)
    simple = exact and all(predictor.is_simple(solver.fidelity) for predictor in predictors)
    # A collapse leaves no trace around it.
    return _WIDE_GAP if simple and not solver.node.crash_fails else _GAP


def _enough(node: Surrogate, radius: float) -> int:
    """How many probes must bear the surrogate out."""
    inputs = node.dimension
    wanted = max(_USUAL_COUNT, inputs + _SPARE)
    credit = inputs + 1 if radius < _NEAR_INITIAL * INITIAL_RADIUS else 0
    return max(wanted - credit, inputs + _LEAST_SPARE)


class _Probing:
    """The probes of one solver, which leave no hole wider than ``gap``.

    One lies near each design point that matters, and one opposite the first. The others lie in
    the widest holes of the region believed safe, until those are narrow or enough have passed.
    """

    def __init__(
        self,
        belief: BeliefState,
        solver: Solver,
        gap: float,
        radius: float,
        pending: Sequence[Experiment],
    ) -> None:
        self._belief, self._solver, self._node = belief, solver, solver.node
        self._gap, self._radius = gap, radius
        self._region = belief.region(solver.node, radius, _STRETCH)
        self._runs = belief.explored(solver, pending)
        self._enough = _enough(solver.node, radius)
        own = (e for e in (*belief.settled, *pending) if e.label == solver.label)
        self._count([e for e in own if e.reason == "probe" and _tells(solver, e)])

    def _count(self, probes: Sequence[Experiment]) -> None:
        """Find how many have passed. One that refutes the GP does not count."""
        belief = self._belief
        misses = [belief.miss(e) for e in probes if belief.refuted_by(e)]
        coverable = self._node.dimension <= _COVERABLE
        regimes = sum(miss > _REGIME for miss in misses) if coverable else 0
        borne_out = points_of(self._node, (e for e in probes if not belief.refuted_by(e)))
        # Those for another goal or other inputs lie off the surface, but so do a few of this ball's
        # own. They count from just before the first on it, and no more of them than lie on it.
        outer = self._on_the_surface(borne_out)
        first = int(np.argmax(np.r_[outer, True]))
        self._stale = borne_out[: max(first - 1, 0)]
        counted = min(len(borne_out) - len(self._stale), 2 * int(outer.sum()))
        self._passed = counted - _UNDONE * min(regimes, self._enough // _UNDONE)
        # Holes inside a ball of many inputs never end.
        self._inside_too = len(borne_out) - counted < _OVERRUN * self._enough

    def _on_the_surface(self, x: Array) -> Array:
        """Which of ``x`` lie where the probes of this ball, under the present inputs, would."""
        region, radius = self._region, self._radius
        scores = self._belief.scores(self._node)

        def distances(x: Array) -> tuple[Array, Array]:
            """Along the furthest input, and in the measure in which the ball is round."""
            u = scores.stands_for(x)
            along_axes = np.abs(u @ scores.steepest.T).max(1, initial=0)
            radial = np.linalg.norm(u, axis=1) / stretched(self._node, _STRETCH)
            return along_axes, np.maximum(along_axes, radial)

        # Computed inputs are located only roughly, so measure the ball's surface in the same way.
        _, surface = distances(region.x[region.radii >= _SURFACE * min(radius, region.radii.max())])
        along_axes, distance = distances(x)
        near = min(radius, np.median(surface)) - _SHORTFALL
        far = max(radius, surface.max()) + _ASTRAY
        return (distance > near) & (along_axes < far)

    def _by_design_points(self) -> Iterator[Array]:
        belief, radius = self._belief, self._radius
        centres = belief.population.design_points
        lengths = np.linalg.norm(centres, axis=1)
        # A load or an offset can act both ways, so the far side is tried early.
        opposite = -radius * (centres[lengths > 0] / lengths[lengths > 0, None])[:1]
        for u, allowed in ((centres[lengths < radius], _DESIGN_POINT_GAP), (opposite, self._gap)):
            if len(u):
                x = self._node.clip(belief.view.inputs_of(self._node, u))
                gaps = np.nan_to_num(self._region.gaps(x, self._runs))
                gaps *= ~belief.crashes(self._solver, x)
                if gaps.max() > allowed:
                    yield x[gaps.argmax()]

    def _in_holes(self) -> Iterator[Array]:
        belief, region, radius = self._belief, self._region, self._radius
        threshold = belief.population.threshold
        loss, (eta, *_) = margins(belief.target, threshold, region.u)
        origin_fails = eta[0] < 0
        eligible = ((eta > 0) | origin_fails) & ~belief.crashes(self._solver, region.x)
        surface = region.radii > _SURFACE * radius
        current = self._runs[~among(self._runs, self._stale)]
        gaps = np.where(surface, region.gaps(region.x, current), region.gaps(region.x, self._runs))
        # Look closer where a find would weigh most and the GP is only fairly sure.
        heavy = np.linalg.norm(region.u, axis=1) < radius - _HEAVY
        closer = heavy & (eta > _FAIRLY_SURE) & (eta < _SURE)
        holes = eligible & (gaps > np.where(closer, self._gap / 2, self._gap))
        holes &= self._inside_too | surface
        if holes.any():
            yield region.x[region.emptiest(current, holes)]
        elif self._gap == _GAP:
            # A run inside the ball can be near its surface, and still short of a plane there.
            short = radius - _SHORTFALL - region.reached(self._runs)
            short *= eligible & surface & (gaps > _RUN_ALREADY)
            margin = np.nan_to_num(np.abs(threshold - loss))
            if short.max() > 0:
                yield region.x[np.argmax(short / (margin + np.median(margin) + TINY))]

    def owed(self) -> Iterator[Array]:
        if self._passed < _OVERRUN * self._enough:
            yield from self._by_design_points()
        if self._passed < self._enough:
            yield from self._in_holes()


def _gaps(belief: BeliefState, node: Surrogate) -> list[tuple[Solver, float]]:
    """A cheaper model that tracks the simulator does the fine search for it."""
    tracks = node.cheaper and all(p.tracks_cheaper() for p in _predictors(belief, node))
    if not tracks or node.crash_fails or len(belief.failed(node.source(-1))):
        return [(node.simulator, _gap(belief, node.simulator))]
    cheaper = node.source(-1)
    return [(cheaper, _gap(belief, cheaper)), (node.simulator, _LADDER_GAP)]


def owed_probes(
    belief: BeliefState, pending: Sequence[Experiment], scope: Scope
) -> Iterator[Experiment]:
    """The parameters are probed like the inputs, as far out as they could make the event."""
    yield from owed_twins(belief, pending)
    yield from owed_checks(belief, pending)
    belief = belief.joint
    for node in belief.view.surrogates if belief.engine.guards else ():
        for x in FollowUp(belief, node, scope.radius, pending).owed() if scope.cover else ():
            yield belief.request(node.simulator, x, "probe")
        for x in untried_scenarios(belief, node, scope.radius, pending):
            yield belief.request(node.simulator, x, "probe")
        if scope.cover and (corner := Cover(belief, node, scope.radius, pending).next()):
            yield corner
        for solver, gap in _gaps(belief, node):
            for x in _Probing(belief, solver, gap, scope.radius, pending).owed():
                yield belief.request(solver, x, "probe")


def possible_probes(
    belief: BeliefState, pending: Sequence[Experiment], scope: Scope
) -> Iterator[Experiment]:
    """The owed probes, but for those of a simulator that keeps crashing at them."""
    for probe in owed_probes(belief, pending, scope):
        earlier = (e for e in belief.settled if (e.label, e.reason) == (probe.label, "probe"))
        failed = [not _tells(belief.state.graph.source_of(probe), e) for e in earlier]
        if sum(failed[-_FAILURES_IN_A_ROW:]) < _FAILURES_IN_A_ROW and sum(failed) < _MOST_FAILURES:
            yield probe


def reach_of_runs(belief: BeliefState, radius: float) -> float:
    """How far every simulator's runs go, in the directions in which ``radius`` can be reached."""
    return min(Cover(belief.joint, node, radius).reach for node in belief.view.surrogates)
