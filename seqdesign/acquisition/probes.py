"""The runs that try to refute an answer before it is trusted."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from seqdesign.acquisition.cover import Cover
from seqdesign.acquisition.coverage import Region, among, points_of
from seqdesign.acquisition.knowledge import INITIAL_RADIUS, Knowledge
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling.margins import margins

_STRETCH = 0.3  # see `ball`
# Holes in the data that are probed, in radii of the ball that matters:
_GAP, _WIDE_GAP, _LADDER_GAP, _DESIGN_POINT_GAP = 0.42, 0.6, 1.0, 0.25
_EXACT = 1e-3  # of the results' range: a prediction this good is almost exact
_SHORTFALL = 0.45  # standard deviations by which the runs may fall short of the radius
_REGIME = 0.08  # of the results' range: a miss this large is more than a poor fit
_COVERABLE = 5  # inputs
_SURE = 8.0  # standard deviations from the limit
_ASTRAY = 1.5  # standard deviations past the radius, at which a probe was for other inputs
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


def _gap(known: Knowledge, node: Surrogate, rung: int) -> float:
    """The widest hole that may stay unprobed.

    A smooth dip leaves a trace far around it. So where the GP has predicted its latest results
    almost exactly, and fits the rest without effort, holes may be wider.
    """
    latest = [
        e for e in known.settled if e.label == node.sources[rung].label and e.surprise is not None
    ]
    exact = latest and max(known.miss(e) for e in latest[-2:]) < _EXACT
    return _WIDE_GAP if exact and known.model.predictor(node.name).is_simple(rung) else _GAP


def _on_the_surface(
    known: Knowledge, node: Surrogate, region: Region, radius: float, x: Array
) -> Array:
    """Which of ``x`` lie where the probes of this ball, under the present inputs, would."""
    scores, stretch = known.scores(node), max(len(node.inputs) / 2, 1) ** _STRETCH

    def distances(x: Array) -> tuple[Array, Array]:
        """Along the furthest input, and in the measure in which the ball is round."""
        u = scores.stands_for(x)
        along_axes = np.abs(u @ scores.steepest.T).max(1, initial=0)
        return along_axes, np.maximum(along_axes, np.linalg.norm(u, axis=1) / stretch)

    # Computed inputs are located only roughly, so measure the ball's own surface in the same way.
    _, surface = distances(region.x[region.radii >= 0.99 * min(radius, region.radii.max())])
    along_axes, distance = distances(x)
    near, far = min(radius, np.median(surface)), max(radius, surface.max())
    return (distance > near - _SHORTFALL) & (along_axes < far + _ASTRAY)


def _probes_of(
    known: Knowledge,
    node: Surrogate,
    rung: int,
    gap: float,
    radius: float,
    pending: Sequence[Experiment],
) -> Iterator[Experiment]:
    """One lies near each design point that matters, and one opposite the first. The others lie in
    the widest holes of the region believed safe, until those are narrow or enough have passed.
    """
    view, survey, d = known.view, known.survey, len(node.inputs)
    region, data = known.region(node, radius, _STRETCH), known.data(node, rung, pending)
    credit = d + 1 if radius < 1.12 * INITIAL_RADIUS else 0  # the initial runs lie there too
    enough = max(max(11, d + 4) - credit, d + 2)
    earlier = [
        e
        for e in (*known.settled, *pending)
        if (e.label, e.reason) == (node.sources[rung].label, "probe") and e.state != "failed"
    ]
    # A probe that refutes the GP does not count. One that finds another regime also undoes two
    # that did, where a few more could cover the ball.
    misses = [known.miss(e) for e in earlier if known.refuted_by(e)]
    regimes = sum(miss > _REGIME for miss in misses) if d <= _COVERABLE else 0
    borne_out = points_of(node, [e.inputs for e in earlier if not known.refuted_by(e)])
    # Those for another goal or other inputs lie off the surface, but so do a few of this ball's
    # own. They count from just before the first on it, and no more of them than lie on it.
    outer = _on_the_surface(known, node, region, radius, borne_out)
    stale = borne_out[: max(int(np.argmax(np.r_[outer, True])) - 1, 0)]
    counted = min(len(borne_out) - len(stale), 2 * int(outer.sum()))
    passed = counted - 2 * min(regimes, enough // 2)
    # Holes inside a ball of many inputs never end, so they get no more probes than this.
    inside_too = len(borne_out) - counted < 2 * enough

    centres, lengths = survey.design_points, np.linalg.norm(survey.design_points, axis=1)
    # A load or an offset can act both ways, so the far side is tried early.
    opposite = -radius * (centres[lengths > 0] / lengths[lengths > 0, None])[:1]
    for u, allowed in ((centres[lengths < radius], _DESIGN_POINT_GAP), (opposite, gap)):
        if len(u) and passed < 2 * enough:
            x = node.clip(view.inputs_of(node, u))
            gaps = np.nan_to_num(region.gaps(x, data)) * ~known.crashes(node, rung, x)
            if gaps.max() > allowed:
                yield known.request(node, rung, x[gaps.argmax()], "probe")
    if passed < enough:
        loss, (eta, *_) = margins(view, known.quantity._sign, survey.threshold, region.u)
        open_ = ((eta > 0) | (eta[0] < 0)) & ~known.crashes(node, rung, region.x)
        # Look closer where a find would weigh most and the GP is only fairly sure.
        heavy = np.linalg.norm(region.u, axis=1) < radius - 0.7
        surface, own = region.radii > 0.99 * radius, data[~among(data, stale)]
        gaps = np.where(surface, region.gaps(region.x, own), region.gaps(region.x, data))
        holes = open_ & (gaps > np.where(heavy & (eta > 2) & (eta < _SURE), gap / 2, gap))
        holes &= inside_too | surface
        if holes.any():
            yield known.request(node, rung, region.x[region.emptiest(own, holes)], "probe")
        elif gap == _GAP:
            # A run inside the ball can be near its surface, and still short of a plane there.
            short = (radius - _SHORTFALL - region.reached(data)) * (open_ & surface & (gaps > 0.1))
            margin = np.nan_to_num(np.abs(survey.threshold - loss))
            if short.max() > 0:
                urgency = short / (margin + np.median(margin) + 1e-300)
                yield known.request(node, rung, region.x[urgency.argmax()], "probe")


def owed_probes(
    known: Knowledge, pending: Sequence[Experiment], scope: Scope
) -> Iterator[Experiment]:
    """The parameters are probed like the inputs, as far out as they could make the event."""
    known = known.averaged
    for node in known.view.surrogates if known.engine.guards else ():
        if scope.cover and (corner := Cover(known, node, scope.radius, pending).next()):
            yield corner
        gaps = {node.simulator.fidelity: _gap(known, node, node.simulator.fidelity)}
        if known.model.predictor(node.name).tracks_cheaper():  # then that does the fine search
            gaps = {
                node.simulator.fidelity - 1: _gap(known, node, node.simulator.fidelity - 1),
                node.simulator.fidelity: _LADDER_GAP,
            }
        for rung, gap in gaps.items():
            yield from _probes_of(known, node, rung, gap, scope.radius, pending)


def possible_probes(
    known: Knowledge, pending: Sequence[Experiment], scope: Scope
) -> Iterator[Experiment]:
    """The owed probes, but for those of a simulator that keeps crashing at them."""
    for probe in owed_probes(known, pending, scope):
        earlier = (e for e in known.settled if (e.label, e.reason) == (probe.label, "probe"))
        failed = [e.state == "failed" for e in earlier]
        if sum(failed[-_FAILURES_IN_A_ROW:]) < _FAILURES_IN_A_ROW and sum(failed) < _MOST_FAILURES:
            yield probe


def reach_of_runs(known: Knowledge, radius: float) -> float:
    """How far every simulator's runs go, in the directions in which ``radius`` can be reached."""
    return min(Cover(known.averaged, node, radius).reach for node in known.view.surrogates)
