"""Pictures of a service life, and of a plan of inspections."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes

from seqdesign.lifetime.plan import InspectionPlan
from seqdesign.lifetime.result import ServiceLife
from seqdesign.report.canvas import BLUE, GREY, ORANGE, RED, axes, legend_above, plain
from seqdesign.sampling.estimate import Estimate

_DECADES = 7  # The axis of probabilities spans at most this many decades.
_LINES = ("--", ":", "-.")  # Each inspection tool takes the next of these styles.


def _curve(ax: Axes, curve: Mapping[float, Estimate], colour: str, label: str) -> None:
    low, high = np.transpose([estimate.interval() for estimate in curve.values()])
    ax.fill_between(list(curve), low, high, color=colour, alpha=0.25, linewidth=0)
    values = [estimate.value for estimate in curve.values()]
    ax.plot(list(curve), values, "o-", color=colour, markersize=2.5, label=label)


def _finish(ax: Axes, visits: Iterable[tuple[float, str]], over: str, unit: str) -> Axes:
    tools: list[str] = []
    for time, name in visits:
        label = None if name in tools else plain(f"inspection: {name}")
        tools += [name] * (name not in tools)
        style = _LINES[tools.index(name) % len(_LINES)]
        ax.axvline(time, color=ORANGE, linestyle=style, linewidth=1, label=label, zorder=0)
    ax.set_yscale("log", nonpositive="mask")
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, top / 10**_DECADES), top)
    ax.set_xlabel(plain(f"{over} ({unit})" if unit else over))
    legend_above(ax, columns=2)
    return ax


def service_life(life: ServiceLife, *, ax: Axes | None = None) -> Axes:
    """Draw both curves of a life with their 95% intervals, and mark the past inspections.

    Args:
        life: what ``service_life`` returned.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = axes(ax)
    _curve(ax, life.per_period, BLUE, "fails in that period")
    _curve(ax, life.cumulative, GREY, "has failed by then")
    ax.set_ylabel("probability")
    return _finish(ax, life.inspections, life.over, life.unit)


def inspection_plan(plan: InspectionPlan, *, ax: Axes | None = None) -> Axes:
    """Draw each period's probability with the plan and without it, and mark the inspections.

    Args:
        plan: what ``plan_inspections`` returned.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, without = axes(ax), plan.per_period_without
    _curve(ax, plan.per_period, BLUE, "with the plan")
    ax.plot(list(without), list(without.values()), color=GREY, label="with no inspection")
    if plan.at_most is not None:
        ax.axhline(plan.at_most, color=RED, linewidth=1, label="limit")
    ax.set_ylabel("probability of failure in the period")
    return _finish(ax, plan.schedule, plan.over, plan.unit)
