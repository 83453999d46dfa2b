"""Pictures of which inputs matter."""

import numpy as np
from matplotlib.axes import Axes

from seqdesign import wording
from seqdesign.errors import InputError
from seqdesign.estimators.sobol_result import SobolIndices
from seqdesign.report.canvas import BLUE, GREY, ORANGE, axes, legend_above, plain
from seqdesign.sampling.estimate import Estimate

_MOST_INPUTS, _MOST_POINTS = 12, 4  # No more than these are drawn.
_COLOURS = (BLUE, ORANGE, "#4d9a6a", "#8e6bb0")
_GROUP = 0.8  # An input's bars fill this share of its room.
_INCHES_A_BAR, _INCHES_AROUND = 0.26, 1.3


def height_for(inputs: int, bars: int) -> float:
    """Return the height in inches of a figure with so many inputs and bars for each."""
    return (
        _INCHES_AROUND + _INCHES_A_BAR * min(inputs, _MOST_INPUTS) * min(bars, _MOST_POINTS) ** 0.7
    )


def _rows(inputs: int, bar: int, bars: int) -> np.ndarray:
    return np.arange(inputs) + _GROUP * ((bar + 0.5) / bars - 0.5)


def design_points(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw each input's signed importance, and its value, at the main design points.

    Args:
        estimate: an estimate that has ``design_points``.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    if not (points := estimate.design_points[:_MOST_POINTS]):
        raise InputError("This estimate met too few failures for a design point. Use more samples.")
    weight = {k: sum(p.share * p.alpha[k] ** 2 for p in points) for k in points[0].alpha}
    names = sorted(weight, key=lambda name: -weight[name])[:_MOST_INPUTS]
    ax = axes(ax, (6.4, height_for(len(names), len(points))))
    for i, (point, colour) in enumerate(zip(points, _COLOURS, strict=False)):
        bars = ax.barh(
            _rows(len(names), i, len(points)),
            [point.alpha[name] for name in names],
            _GROUP / len(points),
            color=colour,
            label=f"index {point.reliability_index:.2f}, share {point.share:.0%}",
        )
        values = [f"at {wording.design_value(point.inputs.get(name))}" for name in names]
        ax.bar_label(bars, values, padding=3, fontsize=8)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(names)), map(plain, names))
    ax.set(xlim=(-1.4, 1.4), xticks=[-1, -0.5, 0, 0.5, 1], ylim=(len(names) - 0.5, -0.5))
    ax.set_xlabel("alpha: negative for a load, positive for a resistance")
    legend_above(ax, columns=2)
    return ax


def sobol_indices(indices: SobolIndices, *, ax: Axes | None = None) -> Axes:
    """Draw the first-order and the total indices, with their intervals.

    Args:
        indices: what ``sobol_indices`` returned.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    names = sorted(indices.total, key=lambda name: -indices.total[name])[:_MOST_INPUTS]
    ax = axes(ax, (6.4, height_for(len(names), 2)))
    kinds = [
        ("first order", indices.first, indices.first_interval),
        ("total", indices.total, indices.total_interval),
    ]
    for i, (label, values, intervals) in enumerate(kinds):
        ax.barh(
            _rows(len(names), i, len(kinds)),
            [values[name] for name in names],
            _GROUP / len(kinds),
            xerr=np.abs([np.subtract(intervals[name], values[name]) for name in names]).T,
            color=_COLOURS[i],
            label=label,
        )
    ax.set_yticks(range(len(names)), map(plain, names))
    ax.set(xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    ax.set_xlabel(f"share of the variance of {plain(indices.node)}")
    legend_above(ax)
    return ax
