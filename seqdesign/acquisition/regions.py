"""A ball about the median inputs, and distances between runs in units of its reach.

A GP can be sure of a region that it has never seen, so runs that fill space go by distance alone.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.graph.nodes import DesignVariable, Surrogate
from seqdesign.inference.view import View
from seqdesign.probability.streams import sobol_normal, stream, unit_vectors
from seqdesign.probability.tensors import TINY, Array

_CANDIDATES = 600  # points of a ball: more would only move a run by less than its gap
_ON_THE_SURFACE, _INNERMOST = 0.7, 0.2  # their share there; the least radius of the others
# Distances:
_LEAST_REACH = 0.02  # of an input's range: its scale on a side to which it hardly moves
_CONSTANT = 1e-6  # relative: the scale of an input that does not move at all
_TYPICAL = 0.6  # the quantile of the points' radii that is the unit, and lies on the surface
_CROWDING = 6.0  # the power by which a run's influence falls: nearly the nearest alone counts
_TOUCHING = 1e-9  # in place of a distance of zero
_SAME_DESIGN = 0.005  # of an input's range over the designs, as a lab may round what was asked
_DESIGNS = 64  # to find that range


@dataclass(frozen=True, eq=False)
class Region:
    """Points of a ball in standard normal space, and the inputs ``x`` they give a surrogate.

    The first is the centre. Distances are in units of the ball's reach along each input.

    Attributes:
        spans: of each input that the design alone sets, its range over the designs; otherwise 0.
    """

    u: Array
    x: Array
    spans: Array

    def at_design(self, x: Array) -> Array:
        """Which of ``x`` belong to the present design. Only a GP says what the others mean here."""
        apart = np.abs(x - self.x[0]) > _SAME_DESIGN * self.spans
        return ~np.asarray((apart & (self.spans > 0)).any(1))

    def scaled(self, x: Array) -> Array:
        centre = self.x[0]
        offsets = x - centre
        reach = np.where(offsets > 0, self.x.max(0) - centre, centre - self.x.min(0))
        full = np.ptp(self.x, axis=0)
        reach = np.maximum(reach, _LEAST_REACH * full)
        fixed = np.where(self.spans > 0, self.spans / 2, _CONSTANT * np.abs(centre) + TINY)
        return offsets / np.where(full > 0, reach, fixed)

    def distances(self, a: Array, b: Array) -> Array:
        typical = np.quantile(np.linalg.norm(self.scaled(self.x), axis=1), _TYPICAL) or 1.0
        return cdist(self.scaled(a), self.scaled(b)) / typical

    def gaps(self, x: Array, data: Array) -> Array:
        """The distance from each of ``x`` to the nearest of ``data``."""
        return self.distances(x, data).min(1, initial=np.inf)

    def emptiest(self, data: Array, allowed: Array) -> int:
        """The allowed point that ``data`` crowd the least; the centre if there are none."""
        crowding = (self.distances(self.x, data).clip(min=_TOUCHING) ** -_CROWDING).sum(1)
        return int(np.argmin(np.where(allowed, crowding, np.inf)))


def _design_spans(view: View, node: Surrogate) -> Array:
    graph, spans = view.graph, np.zeros(node.dimension)
    variables = graph.names(DesignVariable)
    for column, parent in enumerate(node.signature.owners if variables else ()):
        own = View(view.state, [parent.name], free=view.free)
        if not (own.layout.aleatory or own.layout.epistemic or parent.vector_size):
            every = View(view.state, [parent.name], free=variables)
            u = sobol_normal(_DESIGNS, every.layout.u_size, stream(0, "designs"))
            values = every.output(u)
            spans[column] = np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else 0
    return spans


def ball(view: View, node: Surrogate, radius: float, rng: np.random.Generator) -> Region:
    """Cover the ball of ``radius`` in the inputs that ``node`` depends on, mostly its surface.

    ``Region.u`` has the columns of ``view.joined()``, with zeros for the other inputs.
    """
    own = view.feeding(node)
    size = own.layout.u_size
    inputs = partial(own.inputs_of, node)
    directions = unit_vectors(_CANDIDATES, size, rng) if size else np.zeros((1, 0))
    if size > node.dimension:  # many inputs merge into few: go the ways that move those few
        moved = np.nan_to_num(inputs(directions) - inputs(-directions), posinf=0, neginf=0)
        slopes = np.linalg.lstsq(directions, moved / (moved.std(0) + TINY))[0]
        span = np.linalg.svd(slopes, full_matrices=False)[0]
        directions[::2] = unit_vectors(len(directions[::2]), span.shape[1], rng) @ span.T
    outer = rng.random(len(directions)) < _ON_THE_SURFACE
    radii = np.where(outer, 1.0, rng.uniform(_INNERMOST, 1, len(directions)))
    points = np.vstack([np.zeros(size), radius * radii[:, None] * directions])
    x = inputs(points)
    layout = view.layout.joined()
    u = np.zeros((len(points), layout.u_size))
    u[:, [layout.u_column(name) for name in own.layout.aleatory]] = points
    finite = np.asarray(np.isfinite(x).all(1))
    if not finite[0]:
        own.values(points[:1])  # raises the error that names the node
    return Region(u[finite], node.clip(x[finite]), _design_spans(view, node))
