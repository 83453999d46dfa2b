"""Pictures of a design search, and of a sweep."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from seqdesign.optimization.curve import Sweep
from seqdesign.optimization.optimum import Optimum
from seqdesign.report.canvas import BLUE, GREY, RED, axes, plain
from seqdesign.sampling.quantities import Failure

_LOGARITHMIC = 30  # The axis is logarithmic if the probabilities span this ratio.
_DECADES = 12  # Such an axis spans at most this many decades.


def sweep(curve: Sweep, *, ax: Axes | None = None) -> Axes:
    """Draw the estimate at each value, and the band of their 95% intervals.

    Args:
        curve: what ``sweep`` returned.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, order = axes(ax), np.argsort(curve.values)
    x, estimates = np.array(curve.values)[order], [curve[i] for i in order]
    values = np.array([estimate.value for estimate in estimates])
    low, high = np.transpose([estimate.interval() for estimate in estimates])
    warned = np.array([bool(estimate.warnings) for estimate in estimates])
    ax.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(x, values, "o-", color=BLUE, markersize=3, label="estimate")
    if isinstance(curve[0].quantity, Failure):
        if (unseen := np.array([estimate.unexplored for estimate in estimates])).any():
            ax.plot(
                x, (high + unseen).clip(max=1), ":", color=GREY, label="if all that is unseen fails"
            )
        if len(seen := values[values > 0]) and seen.max() > _LOGARITHMIC * seen.min():
            ax.set_yscale("log")
            bottom, top = ax.get_ylim()
            ax.set_ylim(max(bottom, seen.min() / _LOGARITHMIC, top / 10**_DECADES), min(top, 1.5))
    if warned.any():
        ax.plot(x[warned], values[warned], "x", color=RED, label="has a warning")
    title = f"{curve.over} ({curve.unit})" if curve.unit else curve.over
    ax.set(xlabel=plain(title), ylabel=plain(curve[0].quantity).split(" (")[0])
    ax.legend(frameon=False)
    return ax


def optimization(optimum: Optimum, *, ax: Axes | None = None) -> Axes:
    """Draw the objective at each design tried, the best so far, and the final check.

    Args:
        optimum: what ``minimize`` returned.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax, index = axes(ax), np.arange(1, len(optimum.history) + 1)
    values = np.array([row["value"] for row in optimum.history], dtype=float)
    feasible = np.array([row["feasible"] for row in optimum.history])
    ax.plot(index[feasible], values[feasible], "o", color=BLUE, markersize=4, label="design")
    if not feasible.all():
        ax.plot(index[~feasible], values[~feasible], "x", color=GREY, label="infeasible")
    ax.step(
        index,
        np.fmin.accumulate(np.where(feasible, values, np.nan)),
        where="post",
        color=BLUE,
        label="best so far",
    )
    value, (low, high) = optimum.estimate.value, optimum.estimate.interval()
    ax.errorbar(
        len(index) + 1,
        value,
        [[value - low], [high - value]],
        fmt="s",
        color=RED,
        capsize=3,
        label="fresh check",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="designs tried", ylabel=plain(optimum.estimate.quantity).split(" (")[0])
    ax.set_yscale(
        "log" if isinstance(optimum.estimate.quantity, Failure) and value > 0 else "linear"
    )
    ax.legend(frameon=False)
    return ax
