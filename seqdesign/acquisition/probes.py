"""The runs that try to refute an answer before it is trusted."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from seqdesign.acquisition.knowledge import INITIAL_RADIUS, Knowledge
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.sampling.margins import margins

MAX_RADIUS = 8.0
_STRETCH = 0.3  # see `ball`
# Holes in the data that are probed, in radii of the ball that matters:
_GAP, _WIDE_GAP, _LADDER_GAP, _DESIGN_POINT_GAP = 0.42, 0.6, 1.0, 0.25
_EXACT = 1e-3  # of the results' range: a prediction this good is almost exact
_SHORTFALL = 0.45  # standard deviations by which the runs may fall short of the radius
_REGIME = 0.08  # of the results' range: a miss this large is more than a poor fit
_COVERABLE = 5  # inputs
_SURE = 8.0  # standard deviations from the limit


def radius_that_matters(known: Knowledge, floor: float) -> float:
    """A plane beyond this radius adds under half of ``floor``, or a tenth of the estimate."""
    probability = 0.5 * floor or max(0.1 * known.survey.event_weights.sum(), 1e-300)
    return float(np.clip(-ndtri(min(probability, 0.5)), 2.5, MAX_RADIUS))


def _miss(known: Knowledge, node: Surrogate, experiment: Experiment) -> float:
    """The error of a prediction, as a share of the range of that simulator's results."""
    error = (experiment.surprise or 0) * (experiment.predicted_std or 0)
    return error / (
        float(np.ptp(known.model._runs[node.name][node.rung(experiment.fidelity)].y)) or 1.0
    )


def refutes(known: Knowledge, node: Surrogate, experiment: Experiment) -> bool:
    """Whether a result was outside its predicted range, and by enough to matter."""
    return (experiment.surprise or 0) >= 3 and _miss(known, node, experiment) >= 10 * _EXACT


def _gap(known: Knowledge, node: Surrogate, rung: int) -> float:
    """The widest hole that may stay unprobed.

    A smooth dip leaves a trace far around it. So where the GP has predicted its latest results
    almost exactly, and fits the rest without effort, holes may be wider.
    """
    latest = [e for e in known.settled if e.label == node.label(rung) and e.surprise is not None]
    exact = latest and max(_miss(known, node, e) for e in latest[-2:]) < _EXACT
    return _WIDE_GAP if exact and known.model._emulator(node.name).is_simple(rung) else _GAP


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
        e for e in (*known.settled, *pending) if (e.label, e.reason) == (node.label(rung), "probe")
    ]
    # A probe that refutes the GP does not count. One that finds another regime also undoes two
    # that did, where a few more could cover the ball.
    misses = [_miss(known, node, e) for e in earlier if refutes(known, node, e)]
    regimes = sum(miss > _REGIME for miss in misses) if d <= _COVERABLE else 0
    passed = len(earlier) - len(misses) - 2 * min(regimes, enough // 2)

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
        gaps = region.gaps(region.x, data)
        holes = open_ & (gaps > np.where(heavy & (eta > 2) & (eta < _SURE), gap / 2, gap))
        if holes.any():
            yield known.request(node, rung, region.x[region.emptiest(data, holes)], "probe")
        elif gap == _GAP:
            # A run inside the ball can be near its surface, and still short of a plane there.
            short = (radius - _SHORTFALL - region.reached(data)) * (
                open_ & (region.radii > 0.99 * radius) & (gaps > 0.1)
            )
            margin = np.nan_to_num(np.abs(survey.threshold - loss))
            if short.max() > 0:
                urgency = short / (margin + np.median(margin) + 1e-300)
                yield known.request(node, rung, region.x[urgency.argmax()], "probe")


def owed_probes(
    known: Knowledge, pending: Sequence[Experiment], floor: float
) -> Iterator[Experiment]:
    """``floor`` is a probability below which the goal does not care, or 0."""
    for node in known.view.surrogates if known.engine.guards else ():
        radius, gaps = radius_that_matters(known, floor), {node.top: _gap(known, node, node.top)}
        if known.model._emulator(node.name).tracks_cheaper():  # then that does the fine search
            gaps = {node.top - 1: _gap(known, node, node.top - 1), node.top: _LADDER_GAP}
        for rung, gap in gaps.items():
            yield from _probes_of(known, node, rung, gap, radius, pending)
