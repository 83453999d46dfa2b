"""The difficulties that a generated problem can have. Each one changes a draft.

The sizes are drawn from ranges that real solvers show. Margins are in standard deviations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import seqdesign as sd
from benchmarks.scorecard.draft import Array, Draft, Mode, Point, Shift

Feature = Callable[[Draft], None]

# Further failure modes


def hidden_mode(draft: Draft) -> None:
    """A mode that is about as likely, and so steep that it leaves no trace near the origin."""
    distance = draft.distance + draft.rng.uniform(-0.5, 0.1)
    steepness = 5 * 20 ** draft.rng.random()
    draft.modes.append(Mode(draft.new_variable(), distance, steepness))


def jump(draft: Draft) -> None:
    """The margin drops where another variable passes a value, as when a bolt slips."""
    variable, edge = draft.new_variable(), draft.rng.uniform(1.3, 2)
    height = draft.rng.uniform(1, 1.6)

    def drop(point: Point) -> Array:
        return -height * (point.v[variable] > edge)

    draft.shifts.append(Shift(drop, [0.0, -height], [ndtr(edge), ndtr(-edge)]))


# Discrete inputs


def count(draft: Draft) -> None:
    """A Poisson count of loads, each of which takes the same from the margin."""
    law, each = stats.poisson(draft.rng.uniform(0.5, 3)), draft.rng.uniform(0.15, 0.3)
    draft.model.random("count", law)
    draft.further_inputs.append("count")

    def effect(loads: Array) -> Array:
        return each * (law.mean() - loads)

    loads = np.arange(law.isf(1e-9))
    draft.shifts.append(Shift(lambda p: effect(p.inputs["count"]), effect(loads), law.pmf(loads)))


def scenarios(draft: Draft) -> None:
    """Three listed cases, of which a rare one is much weaker."""
    rare = draft.rng.uniform(0.01, 0.05)
    order = draft.rng.permutation(3)
    chances = np.array([rare, 0.4, 0.6 - rare])[order]
    effects = np.array([-draft.rng.uniform(0.8, 1.4), draft.rng.uniform(-0.2, 0.2), 0])[order]
    draft.model.random("case", sd.Discrete([0, 1, 2], chances.tolist()))
    draft.further_inputs.append("case")
    draft.shifts.append(Shift(lambda p: effects[p.inputs["case"].astype(int)], effects, chances))


# Unknown parameters. The truth is the probability at a value that is drawn from the prior.

_TEST_COST = 2  # in runs of the simulator


def parameter(draft: Draft, through_a_simulator: bool = False) -> None:
    """A parameter moves the margin, and a test reads it directly or through a second simulator."""
    rng, model = draft.rng, draft.model
    nature, effect, noise = rng.normal(), rng.uniform(0.15, 0.3), rng.uniform(0.05, 0.1)
    model.parameter("theta", sd.Normal(mean=0, std=1))
    draft.further_inputs.append("theta")
    draft.shifts.append(Shift(lambda p: effect * p.inputs["theta"], [effect * nature], [1.0]))

    def gauge(theta: Array) -> Array:
        return 3 * np.sinh(theta / 3) if through_a_simulator else theta

    if through_a_simulator:
        model.surrogate("gauge", gauge)
    model.measurement(
        "test",
        of="gauge" if through_a_simulator else "theta",
        noise_std=noise,
        cost=_TEST_COST,
        run=partial(rng.spawn(1)[0].normal, gauge(nature), noise),
    )


# What the simulator reports


def _mesh_error(point: Point) -> Array:
    """Return standard normal numbers that are the same at the same point."""
    return ndtri((1e7 * point.v.sum(0) % 1).clip(1e-6, 1 - 1e-6))


def noise(draft: Draft, declared: bool = False) -> None:
    size = draft.rng.uniform(0.01, 0.03)
    draft.reports.append(lambda margin, point: margin + size * _mesh_error(point))
    if declared:
        draft.options["noise_std"] = size


def rounding(draft: Draft) -> None:
    step = draft.rng.choice([0.02, 0.05, 0.1, 0.2])
    draft.reports.append(lambda margin, _: step * np.round(margin / step))


def collapse(draft: Draft, result: Any) -> None:
    """In a region of its own the structure collapses, and the simulator gives ``result``."""
    mode = Mode(draft.new_variable(), draft.distance + draft.rng.uniform(-0.1, 0.4), 1.0)
    draft.collapses.append(mode)

    def report(margin: Array, point: Point) -> Array:
        pairs = zip(margin, mode.margin(point), strict=True)
        return [value if standing > 0 else result for value, standing in pairs]

    draft.reports.append(report)


def crash(draft: Draft) -> None:
    collapse(draft, np.nan)
    draft.options["on_crash"] = "failure"


def runaway(draft: Draft) -> None:
    """The response grows without bound a little past the limit, as a buckling sway does."""
    gap = draft.rng.uniform(0.3, 1)

    def report(margin: Array, _: Point) -> Array:
        left = margin + gap
        return np.where(left > 0, 1 / gap - 1 / left.clip(min=1e-300), -np.inf)

    draft.reports.append(report)


def ruin(draft: Draft) -> None:
    """Past the limit the solver converges on the ruined structure, and gives huge results."""
    gap = draft.rng.uniform(0.3, 1)

    def report(margin: Array, point: Point) -> Array:
        return np.where(margin > -gap, margin, -500 * np.exp(0.3 * _mesh_error(point)))

    draft.reports.append(report)


def pass_or_fail(draft: Draft) -> None:
    draft.reports.append(lambda margin, _: np.where(margin > 0, 1.0, -1.0))


def bent(draft: Draft) -> None:
    """The result is a mildly curved function of the margin, as a stress is of a log strength."""
    bend = draft.rng.choice([-1, 1]) * draft.rng.uniform(0.1, 0.3)
    draft.reports.append(lambda margin, _: np.expm1(bend * margin) / bend)


# They are applied in this order, so that a collapse overrides noise, and noise follows a bend.
FEATURES: dict[str, Feature] = {
    "hidden mode": hidden_mode,
    "jump": jump,
    "count": count,
    "scenarios": scenarios,
    "parameter": parameter,
    "simulated gauge": partial(parameter, through_a_simulator=True),
    "bent": bent,
    "noise": noise,
    "declared noise": partial(noise, declared=True),
    "rounding": rounding,
    "runaway": runaway,
    "ruin": ruin,
    "pass or fail": pass_or_fail,
    "crash": crash,
    "infinity": partial(collapse, result=-np.inf),
    "censored": partial(collapse, result=sd.Censored(below=-1)),
    "marker": partial(collapse, result=-1e10),
}
