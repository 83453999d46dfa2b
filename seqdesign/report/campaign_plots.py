"""Pictures of a campaign."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from seqdesign.campaign.campaign import Campaign
from seqdesign.campaign.stopping import Decided
from seqdesign.errors import InputError, check_choice
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import Array, as_array
from seqdesign.report.canvas import BLUE, GREY, ORANGE, RED, axes, legend_above, plain
from seqdesign.sampling.quantities import Failure


def convergence(
    campaign: Campaign, *, against: str = "experiments", ax: Axes | None = None
) -> Axes:
    """The estimate and its 95% interval, against ``"experiments"`` or ``"cost"``."""
    check_choice("against", against, ("experiments", "cost"))
    if not (rows := [row for row in campaign.history if row["value"] is not None]):
        raise InputError("The campaign has no estimate yet. Run it, or call estimate().")
    ax, x, values = (
        axes(ax),
        [row[against] for row in rows],
        np.array([row["value"] for row in rows]),
    )
    low, high = np.array([row["interval"] for row in rows], dtype=float).T
    ax.fill_between(x, low, high, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
    ax.plot(x, values, color=BLUE, marker=".", label="estimate")
    targets = [goal.target for goal in campaign._stop._goals() if isinstance(goal, Decided)]
    for target in targets:
        ax.axhline(target, color=RED, linestyle="--", linewidth=1, label=f"target {target:g}")
    if isinstance(campaign.quantity, Failure) and high[-1] > 0:
        shown = [v for v in (*values, low[-1], high[-1], *targets) if v > 1e-4 * high[-1]]
        ax.set(yscale="log", ylim=(min(shown) / 3, min(max(shown) * 5, 1.2)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=against == "experiments"))
    ax.set(xlabel=against, ylabel=plain(campaign.quantity))
    ax.legend(frameon=False)
    return ax


def acquisition(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """What the best experiment of each kind would buy now, for its cost."""
    rows, ax = campaign.value_of_information()[::-1], axes(ax, (6.4, 3.0))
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
    """A surrogate over one or two inputs, with its runs and the samples whose side is in doubt.

    Other inputs are held at the middle of the event. The limit state is drawn where the
    surrogate is the quantity's own node; elsewhere the doubtful samples trace it.
    """
    known = campaign._judge().known
    node = known.model.graph.node(name, Surrogate)
    inputs = list(node.inputs[:2]) if inputs is None else inputs
    if (
        node not in known.view.surrogates
        or len(inputs) not in (1, 2)
        or not {*inputs} <= {*node.inputs}
    ):
        raise InputError(
            f"Choose a surrogate that the quantity uses, and one or two of {node.inputs}."
        )
    survey, columns, ax = known.survey, [node.inputs.index(k) for k in inputs], axes(ax, (6.4, 4.8))
    x, runs = (
        np.nan_to_num(known.view.inputs_of(node, survey.u)),
        known.data(node, node.simulator.fidelity),
    )
    centre = np.average(x, axis=0, weights=survey.event_weights + 1e-300)
    doubtful = x[np.argsort(-survey.doubts)[:400]][
        np.sort(survey.doubts)[::-1][:400] > 1e-3 * survey.doubts.max()
    ]
    seen = np.vstack([runs, doubtful, known.region(node).x])[:, columns]
    ends = zip(
        seen.min(0) - 0.05 * np.ptp(seen, axis=0),
        seen.max(0) + 0.05 * np.ptp(seen, axis=0),
        strict=True,
    )
    grid = np.meshgrid(*(np.linspace(low, high, 120) for low, high in ends))
    at = dict(zip(node.inputs, centre, strict=True)) | dict(zip(inputs, grid, strict=True))
    median, std = map(as_array, campaign.model.predict(name, at=at))
    limit = campaign.quantity._sign * survey.threshold if name == campaign.quantity.node else None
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
        results = known.model.evidence.runs_of(name).get(node.simulator.fidelity)
        ax.plot(
            runs[:, columns[0]],
            results.y if results else [],
            "o",
            color="k",
            markersize=4,
            label="runs",
        )
    else:
        values = np.concatenate([runs.y for runs in known.model.evidence.runs_of(name).values()])
        steps = MaxNLocator(12).tick_values(
            values.min(), values.max()
        )  # far corners would swamp them
        shading = ax.contourf(*grid, median, steps, cmap="Blues", alpha=0.6, extend="both")
        ax.figure.colorbar(shading, label=plain(name))
        ax.plot(*doubtful[:, columns].T, ".", color=ORANGE, markersize=3, label="samples in doubt")
        if limit is not None and median.min() < limit < median.max():
            ax.contour(*grid, median, [limit], colors=RED, linewidths=1.2, linestyles="solid")
            ax.plot([], [], color=RED, label="limit state")
        ax.plot(*runs[:, columns].T, "o", color="k", markersize=4, label="runs")
    ax.set(xlabel=plain(inputs[0]), ylabel=plain([*inputs, name][1]))
    legend_above(ax)
    return ax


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
