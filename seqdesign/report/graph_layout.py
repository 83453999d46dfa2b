"""A DAG in columns, after Sugiyama, Tagawa and Toda (1981). Lengths are in points.

An edge that skips a column gets a place of its own there, and bends only between columns. So it
cannot pass through a node.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

BOX_HEIGHT = 18.0
_ROW, _LANE = 27.0, 9.0  # the height that a node takes, and that a passing edge does
_GAP = 42.0  # the gap between columns
_SWEEPS = 4  # The columns are sorted this many times in each direction.


class Lane(NamedTuple):
    """Where the edges from ``parent`` pass through a column."""

    parent: str
    column: int


Place = str | Lane
Point = tuple[float, float]


def _depths(dag: nx.DiGraph) -> dict[str, int]:
    """Return each node's column. An input is placed just before its first use."""
    depth = {name: i for i, layer in enumerate(nx.topological_generations(dag)) for name in layer}
    for name in reversed(list(nx.topological_sort(dag))):
        depth[name] = min((depth[child] - 1 for child in dag.successors(name)), default=depth[name])
    return depth


def _untangle(columns: list[list[Place]], links: nx.Graph) -> None:
    """Sort each column by the mean height of what it is linked to."""
    for column in (columns + columns[::-1]) * _SWEEPS:
        height = {place: (i + 0.5) / len(c) for c in columns for i, place in enumerate(c)}
        column.sort(key=lambda place: np.mean([height[k] for k in (place, *links[place])]))


class GraphLayout:
    """The places of a graph's nodes, and the routes of its edges.

    Args:
        widths: the width of each node's box.

    Attributes:
        centres: the centres of the boxes, with the origin halfway up the left side.
        routes: for each edge, pairs of points between which it is level and then bends in turn.
    """

    def __init__(self, dag: nx.DiGraph, widths: Mapping[str, float]) -> None:
        depth = _depths(dag)
        paths: dict[tuple[str, str], list[Place]] = {
            (a, b): [a, *(Lane(a, i) for i in range(depth[a] + 1, depth[b])), b]
            for a, b in dag.edges
        }
        links = nx.Graph()
        links.add_nodes_from(dag)
        for path in paths.values():
            links.add_edges_from(pairwise(path))
        columns: list[list[Place]] = [[] for _ in range(max(depth.values(), default=0) + 1)]
        for place in links:
            columns[place.column if isinstance(place, Lane) else depth[place]].append(place)
        _untangle(columns, links)

        self.centres: dict[Place, Point] = {}
        self._half_widths: dict[Place, float] = {}
        self.width, self.height = -_GAP, _ROW
        for column in columns:
            width = max((widths[k] for k in column if isinstance(k, str)), default=0.0)
            heights = np.array([_LANE if isinstance(k, Lane) else _ROW for k in column])
            middles = heights.sum() / 2 - np.cumsum(heights) + heights / 2
            for place, y in zip(column, middles.tolist(), strict=True):
                self.centres[place] = self.width + _GAP + width / 2, y
                self._half_widths[place] = width / 2
            self.width += _GAP + width
            self.height = max(self.height, float(heights.sum()))
        self.routes = {edge: self._route(path, widths) for edge, path in paths.items()}

    def _route(self, path: list[Place], widths: Mapping[str, float]) -> list[tuple[Point, Point]]:
        """Return an edge's level stretches: at the parent, in each lane, and at the child."""
        stretches = []
        for place in path:
            (x, y), half = self.centres[place], self._half_widths[place]
            start = x + widths[str(place)] / 2 if place == path[0] else x - half
            end = x - widths[str(place)] / 2 if place == path[-1] else x + half
            stretches.append(((start, y), (end, y)))
        return stretches
