"""The model's graph."""

import warnings
from itertools import pairwise

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from seqdesign.model.model import Model
from seqdesign.report.canvas import GREY, axes, plain
from seqdesign.report.graph_layout import BOX_HEIGHT, GraphLayout, Point

_COLOURS = {
    "random": "#cfe3f5",
    "field": "#a9cdee",
    "parameter": "#fbd9a8",
    "design_variable": "#e2d5f0",
    "time": "#fff3b0",
    "function": "#eeeeee",
    "surrogate": "#f4b6ae",
    "output": "#fbe0dc",
    "measurement": "#c6e6d2",
}
_UNCERTAIN = ("random", "field", "parameter")  # These are round, as in a Bayesian network.
# In points:
_TEXT, _PADDING, _HEAD, _EDGE = 9.0, 16.0, 5.0, 4.0
_INCH = 72.0
_NARROWEST, _LEGEND = 6.4, 0.7  # inches


def _widths(dag: nx.DiGraph) -> dict[str, float]:
    font = FontProperties(size=_TEXT)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # drawing the name says so again
        sizes = {k: text_to_path.get_text_width_height_descent(k, font, False) for k in dag}
    return {name: _PADDING + size[0] for name, size in sizes.items()}


def natural_size(model: Model) -> tuple[float, float]:
    """Return the size in inches of a figure on which no name has to shrink."""
    layout = GraphLayout(model.graph, _widths(model.graph))
    return max(_NARROWEST, layout.width / _INCH + _LEGEND), layout.height / _INCH + _LEGEND


def _curve(stretches: list[tuple[Point, Point]]) -> Path:
    points, codes = [*stretches[0]], [Path.MOVETO, Path.LINETO]
    for (_, (x0, y0)), ((x1, y1), end) in pairwise(stretches):
        x1 -= _HEAD  # so that an arrow's head is level
        points += [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1), (x1, y1), end]
        codes += [Path.CURVE4] * 3 + [Path.LINETO]
    return Path(points, codes)


def _scale(ax: Axes, width: float, height: float) -> float:
    """Return the factor by which a drawing of that size must shrink."""
    box = ax.get_position().transformed(ax.figure.transSubfigure)
    points_a_pixel = _INCH / ax.figure.dpi
    return float(min(1.0, box.width * points_a_pixel / width, box.height * points_a_pixel / height))


def graph(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the nodes, coloured by kind, with arrows from parents to children.

    Args:
        model: any model.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    dag = model.graph
    widths, kinds = _widths(dag), dict(dag.nodes(data="kind"))
    layout = GraphLayout(dag, widths)
    ax = axes(ax, natural_size(model))
    colours = {kind: _COLOURS.get(kind, "#ffffff") for kind in kinds.values()}
    # A name fills its box from side to side, but only half of its height.
    text_size = _TEXT * _scale(ax, layout.width + 2 * _EDGE, layout.height / 2)
    for name, kind in kinds.items():
        x, y = layout.centres[name]
        corner = x - widths[name] / 2, y - BOX_HEIGHT / 2
        shape = f"round,pad=0,rounding_size={BOX_HEIGHT / 2 if kind in _UNCERTAIN else 1}"
        box = FancyBboxPatch(corner, widths[name], BOX_HEIGHT, shape, fc=colours[kind], ec=GREY)
        ax.add_patch(box)
        ax.text(x, y, plain(name), ha="center", va="center", size=text_size)
    for (_, child), stretches in layout.routes.items():
        dashes = "--" if kinds[child] == "measurement" else "-"
        ax.add_patch(PathPatch(_curve(stretches), fill=False, ec=GREY, ls=dashes, lw=0.8))
        x, y = stretches[-1][1]
        ax.fill([x - _HEAD, x, x - _HEAD], [y - _HEAD / 2, y, y + _HEAD / 2], color=GREY, lw=0)
    handles = [Patch(fc=c, ec=GREY, label=kind.replace("_", " ")) for kind, c in colours.items()]
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=5,
        frameon=False,
        fontsize=9,
    )
    ax.set(xlim=(-_EDGE, layout.width + _EDGE), ylim=(-layout.height / 2, layout.height / 2))
    ax.set_axis_off()
    return ax
