"""What the pictures share."""

from matplotlib.axes import Axes

from seqdesign.graph.graph import Graph

BLUE, ORANGE, RED, GREY = "#1f66a8", "#e08214", "#c0392b", "#777777"


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def titled(graph: Graph, name: str) -> str:
    """Return a node's name and its unit, for an axis."""
    unit = graph.nodes[name].label("unit") if name in graph.nodes else ""
    return plain(f"{name} ({unit})" if unit else name)


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def legend_above(ax: Axes, columns: int = 3) -> None:
    """Put the legend above the axes, for a picture that may have no empty corner."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize=9)
