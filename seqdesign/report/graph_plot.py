"""The model's graph."""

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from seqdesign.model.model import Model
from seqdesign.report.canvas import GREY, axes, plain

_STYLES = {
    "random": ("#cfe3f5", "round,pad=0.4,rounding_size=0.9"),
    "field": ("#a9cdee", "round,pad=0.4,rounding_size=0.9"),
    "constant": ("#ffffff", "square,pad=0.3"),
    "parameter": ("#fbd9a8", "round,pad=0.4,rounding_size=0.9"),
    "design_variable": ("#e2d5f0", "square,pad=0.4"),
    "function": ("#eeeeee", "square,pad=0.4"),
    "surrogate": ("#f4b6ae", "square,pad=0.5"),
    "output": ("#fbe0dc", "square,pad=0.4"),
    "measurement": ("#c6e6d2", "round4,pad=0.4"),
}
_OTHER_STYLE = ("#ffffff", "square,pad=0.4")


def columns_of(dag: nx.DiGraph) -> list[list[str]]:
    """Layers from left to right, each input just before its first use, ordered to cross little."""
    depth = {name: i for i, layer in enumerate(nx.topological_generations(dag)) for name in layer}
    for name in reversed(list(nx.topological_sort(dag))):
        depth[name] = min((depth[child] - 1 for child in dag.successors(name)), default=depth[name])
    columns = [[name for name in dag if depth[name] == i] for i in range(max(depth.values()) + 1)]
    for column in (columns + columns[::-1]) * 2:
        height = {name: (i + 0.5) / len(c) for c in columns for i, name in enumerate(c)}
        column.sort(
            key=lambda name: np.mean([height[k] for k in (name, *nx.all_neighbors(dag, name))])
        )
    return columns


def graph(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the nodes, coloured by kind, with arrows from parents to children.

    Args:
        model: any model.
        ax: to draw on; by default a new figure's.

    Returns:
        The axes.
    """
    dag = model.graph
    columns = columns_of(dag) if len(dag) else [[]]
    tallest = max(map(len, columns))
    ax = axes(ax, (max(6.4, 1.9 * len(columns)), max(3.0, 0.42 * tallest + 1)))
    place = {
        name: (x, -(i + 0.5) / len(c)) for x, c in enumerate(columns) for i, name in enumerate(c)
    }
    styles = {kind: _STYLES.get(kind, _OTHER_STYLE) for _, kind in dag.nodes(data="kind")}
    labels = {}
    for name, kind in dag.nodes(data="kind"):
        colour, shape = styles[kind]
        box = {"facecolor": colour, "boxstyle": shape, "edgecolor": GREY}
        labels[name] = ax.text(
            *place[name],
            plain(name).center(4),
            ha="center",
            va="center",
            size=9,
            bbox=box,
            zorder=3,
        )
    for parent, child in dag.edges:
        long = place[child][0] - place[parent][0] > 1
        arrow = {
            "arrowstyle": "-|>",
            "color": GREY,
            "linestyle": "--" if dag.nodes[child]["kind"] == "measurement" else "-",
            "connectionstyle": f"arc3,rad={0.15 * long}",
            "patchA": labels[parent].get_bbox_patch(),
            "patchB": labels[child].get_bbox_patch(),
        }
        ax.annotate("", place[child], place[parent], arrowprops=arrow, zorder=4 - 2 * long)
    handles = [
        Patch(facecolor=colour, edgecolor=GREY, label=kind.replace("_", " "))
        for kind, (colour, _) in styles.items()
    ]
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=6,
        frameon=False,
        fontsize=9,
    )
    ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(-1, 0))
    ax.set_axis_off()
    return ax
