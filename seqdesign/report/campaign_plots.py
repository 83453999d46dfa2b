"""Pictures of a campaign."""

import contextlib
import textwrap

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from seqdesign.campaign.campaign import Campaign, loop_of
from seqdesign.campaign.stopping import targets_of
from seqdesign.errors import InputError, check_choice
from seqdesign.experiment import describe_inputs
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor
from seqdesign.report.canvas import BLUE, GREY, ORANGE, RED, axes, legend_above, plain, titled
from seqdesign.sampling.quantities import Failure
from seqdesign.surrogates.labels import usable

_MOST_SHOWN = 400  # At most this many uncertain samples are drawn.
_FAINTEST = 1e-3  # A sample is left out if its uncertainty is under this share of the largest.
_DECADES = 6  # So many decades are shown below the top of the last interval.
_LOG_MARGIN = 1.3  # A logarithmic axis goes this factor beyond what it shows.
_MOST_HELD = 8  # The values of at most this many fixed inputs are listed.
_LINE = 60  # the characters in a line of that list
_MOST_STEPS = 40  # The criteria are drawn at so many steps, since each is worked out afresh.
_GRID = 120  # the points along an axis
_MARGIN = 0.05  # the share of an axis that is left around what is shown


def convergence(
    campaign: Campaign, *, against: str = "experiments", ax: Axes | None = None
) -> Axes:
    """Draw the estimate and its 95% interval as the campaign went on.

    Args:
        campaign: a campaign with at least one estimate.
        against: ``"experiments"`` or ``"cost"``.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    check_choice("against", against, ("experiments", "cost"))
    if not (rows := [row for row in campaign.history if row["value"] is not None]):
        raise InputError("The campaign has no estimate yet. Run it, or call estimate().")
    ax = axes(ax)
    x = [row[against] for row in rows]
    values = np.array([row["value"] for row in rows])
    low, high = np.array([row["interval"] for row in rows], dtype=float).T
    ax.fill_between(x, low, high, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
    ax.plot(x, values, color=BLUE, marker=".", label="estimate")
    targets = targets_of(loop_of(campaign).stop)
    for target in targets:
        ax.axhline(target, color=RED, linestyle="--", linewidth=1, label=f"target {target:g}")
    if isinstance(loop_of(campaign).prior.quantity, Failure) and high[-1] > 0:
        shown = np.array([*values, *low, *high, *targets])
        shown = shown[shown > high[-1] / 10**_DECADES]
        bottom = shown.min() / _LOG_MARGIN
        ax.set(yscale="log", ylim=(bottom, shown.max() * _LOG_MARGIN))
        if len(deeper := np.compress(low < bottom, x)):
            feet = np.full(len(deeper), bottom)
            ax.plot(
                deeper, feet, "v", color=BLUE, ms=4, clip_on=False, label="goes on towards zero"
            )
    ax.xaxis.set_major_locator(MaxNLocator(integer=against == "experiments"))
    ax.set(xlabel=against, ylabel=plain(loop_of(campaign).prior.quantity))
    legend_above(ax, columns=4)
    return ax


def criteria(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """Draw the measures of residual uncertainty H1, H2 and H3 as the campaign went on.

    Their square roots are drawn, which are comparable with the estimate. See ``Campaign.criteria``.

    Args:
        campaign: a campaign whose initial runs are done.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    last = campaign.criteria()
    first = min((row["experiments"] for row in campaign.history), default=last["experiments"])
    steps = np.unique(np.linspace(first, last["experiments"], _MOST_STEPS).round().astype(int))
    rows = []
    for step in steps[:-1].tolist():
        with contextlib.suppress(InputError):  # An early step may lack some initial runs.
            rows.append(campaign.criteria(after=step))
    rows.append(last)
    ax, x = axes(ax), [row["experiments"] for row in rows]
    for name, colour in (("H1", BLUE), ("H2", ORANGE), ("H3", RED)):
        roots = [row[name] ** 0.5 for row in rows]
        ax.plot(x, roots, color=colour, marker=".", label=f"root of {name}")
    ax.plot(x, [abs(row["value"]) for row in rows], "--", color=GREY, label="estimate")
    ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="experiments", ylabel=plain(loop_of(campaign).prior.quantity))
    legend_above(ax, columns=4)
    return ax


def acquisition(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """Draw what the best experiment of each kind would buy now, for its cost.

    Args:
        campaign: a campaign whose initial runs are done.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    rows = campaign.value_of_information()[::-1]
    ax = axes(ax, (6.4, 3.0))
    bars = ax.barh(
        [plain(row["label"]) for row in rows],
        [100 * row["gain_per_cost"] for row in rows],
        color=BLUE,
    )
    ax.bar_label(bars, [f"{row['gain']:.1%} for {row['cost']:g}" for row in rows], padding=4)
    ax.set(xlabel="uncertainty removed per unit of cost (%)", xmargin=0.3)
    return ax


@torch.no_grad()
def surrogate(
    campaign: Campaign, name: str, *, inputs: list[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a surrogate over one or two inputs, with its runs and the uncertain samples.

    Other inputs are held at the middle of the event. The limit state is drawn where the
    surrogate is the quantity's own node; elsewhere the samples that may be safe or failed trace it.

    Args:
        campaign: a campaign whose initial runs are done.
        name: the name of the surrogate, or of one of its outputs.
        inputs: one or two of its inputs, or of a field's modes such as ``"soil mode 1"``. The
            default is the first two.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    belief = loop_of(campaign).policy().belief
    node = belief.state.simulator_of(name)
    names = node.signature.columns
    inputs = list(names[:2]) if inputs is None else inputs
    drawable = len(inputs) in (1, 2) and {*inputs} <= {*names}
    if node not in belief.view.surrogates or not drawable:
        raise InputError(f"Choose a surrogate that the quantity uses, and one or two of {names}.")
    ax = axes(ax, (6.4, 4.8))
    population = belief.population
    columns = [names.index(k) for k in inputs]
    x = np.nan_to_num(belief.view.inputs_of(node, population.u))
    runs = belief.points(node.simulator)
    centre = np.average(x, axis=0, weights=population.event_weights + TINY)
    stds = population.point_stds
    largest = np.argsort(-stds)[:_MOST_SHOWN]
    doubtful = x[largest[stds[largest] > _FAINTEST * stds.max()]]
    seen = np.vstack([runs, doubtful, belief.region(node).x])[:, columns]
    margin = _MARGIN * np.ptp(seen, axis=0)
    grid = np.meshgrid(*np.linspace(seen.min(0) - margin, seen.max(0) + margin, _GRID).T)
    points = np.tile(centre, (*grid[0].shape, 1))
    points[..., columns] = np.stack(grid, -1)
    at = as_tensor(points, belief.state.graph.device)
    predicted = belief.state.predictor(name).predict(at)
    median, std = map(np.ma.masked_invalid, map(as_array, predicted))
    if node.crash_fails and name != node.crash_name:
        collapsed = belief.state.predictor(node.crash_name).median(at)
        median = np.ma.masked_where(as_array(collapsed) > 0, median)
    crashed = belief.crashed(node.simulator)[:, columns]
    threshold = belief.target.measure.sign * population.threshold
    limit = threshold if name == loop_of(campaign).prior.quantity.node else None
    if len(inputs) == 1:
        _curve(ax, grid[0], median, std, limit)
        ax.plot(
            doubtful[:, columns[0]],
            np.full(len(doubtful), 0.03),
            "|",
            color=ORANGE,
            transform=ax.get_xaxis_transform(),
            label="samples in doubt",
        )
        for i, position in enumerate(crashed[:, 0]):
            ax.axvline(position, color=RED, linewidth=0.6, linestyle=":", label="crashes" * (not i))
        results = belief.state.evidence.best_runs(name)
        ax.plot(results.x[:, columns[0]], results.y, "o", color="k", markersize=4, label="runs")
    else:
        fidelities = belief.state.evidence.runs_of(name).values()
        values = np.concatenate([own.y[usable(own)] for own in fidelities])
        # Far corners of the picture would swamp the runs' own range.
        steps = MaxNLocator(12).tick_values(values.min(), values.max()) if len(values) else 1
        shading = ax.contourf(*grid, median, steps, cmap="Blues", alpha=0.6, extend="both")
        if np.ma.is_masked(median):
            ax.contourf(*grid, median.mask, [0.5, 1.5], colors=GREY, alpha=0.3)
            ax.fill([], [], color=GREY, alpha=0.3, label="collapse")
        ax.figure.colorbar(shading, label=titled(belief.state.graph, name))
        ax.plot(*doubtful[:, columns].T, ".", color=ORANGE, markersize=3, label="samples in doubt")
        if limit is not None and median.min() < limit < median.max():
            ax.contour(*grid, median, [limit], colors=RED, linewidths=1.2, linestyles="solid")
            ax.plot([], [], color=RED, label="limit state")
        if len(crashed):
            ax.plot(*crashed.T, "x", color=RED, markersize=5, label="crashes")
        ax.plot(*runs[:, columns].T, "o", color="k", markersize=4, label="runs")
    across, up = (titled(belief.state.graph, k) for k in [*inputs, name][:2])
    held = {k: value for k, value in zip(names, centre, strict=True) if k not in inputs}
    ax.set(xlabel="\n".join([across, *_held_at(held)]), ylabel=up)
    legend_above(ax)
    return ax


def _held_at(held: dict[str, float]) -> list[str]:
    """Return lines that give the values of the inputs that a picture does not show."""
    if not held:
        return []
    listed = describe_inputs(dict(list(held.items())[:_MOST_HELD]), ".4g")
    rest = f", and {len(held) - _MOST_HELD} more" * (len(held) > _MOST_HELD)
    return textwrap.wrap(plain(f"held at the middle of the event: {listed}{rest}"), _LINE)


def _curve(ax: Axes, x: Array, median: Array, std: Array, limit: float | None) -> None:
    ax.fill_between(
        x,
        median - 2 * std,
        median + 2 * std,
        color=BLUE,
        alpha=0.18,
        linewidth=0,
        label="two standard deviations",
    )
    ax.plot(x, median, color=BLUE, label="surrogate")
    if limit is not None:
        ax.axhline(limit, color=GREY, linestyle="--", linewidth=1, label="limit")
