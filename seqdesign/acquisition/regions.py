"""A ball about the median inputs, and distances between runs relative to its size.

A GP can be sure of a region that it has never seen, so space-filling runs are placed by distance
alone.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.graph.nodes import DesignVariable, Surrogate
from seqdesign.inference.view import View
from seqdesign.probability.streams import sobol_normal, stream, unit_vectors
from seqdesign.probability.tensors import TINY, Array

# The number of candidate points in a ball. More would move a run by less than the gap that it
# fills.
_CANDIDATES = 600
# The share of those points that lie on the surface, and the least relative radius of the others.
_ON_THE_SURFACE, _INNERMOST = 0.7, 0.2
# The remaining numbers are for distances.
# The least scale of an input on either side of the centre, as a share of its range. It applies on a
# side to which the input hardly moves.
_LEAST_REACH = 0.02
_CONSTANT = 1e-6  # The scale of an input that does not move at all, relative to its value.
# This quantile of the points' radii is the unit of distance. It lies on the surface.
_TYPICAL = 0.6
# A run's influence falls with this power of distance, so that the nearest run dominates.
_CROWDING = 6.0
_TOUCHING = 1e-9  # Replaces a distance of zero, whose negative power would be infinite.
# A run belongs to a design if it is within this share of each input's range over the designs,
# because a lab may round what was asked for.
_SAME_DESIGN = 0.005
_DESIGNS = 64  # The number of designs that are sampled to find that range.


@dataclass(frozen=True, eq=False)
class Region:
    """Points of a ball in standard normal space, and the inputs ``x`` that they give a surrogate.

    The first point is the centre. Distances are scaled by the ball's extent along each input.

    Attributes:
        spans: for each input that the design alone sets, its range over the designs. It is 0 for
            the other inputs.
    """

    u: Array
    x: Array
    spans: Array

    def at_design(self, x: Array) -> Array:
        """Return which of ``x`` belong to the present design.

        Runs at other designs say something about this one only through a GP.
        """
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
        """Return the distance from each of ``x`` to the nearest of ``data``."""
        return self.distances(x, data).min(1, initial=np.inf)

    def emptiest(self, data: Array, allowed: Array) -> int:
        """Return the index of the allowed point that is least crowded by ``data``.

        If there are no data, that is the first allowed point, which is usually the centre.
        """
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
    """Return points in the ball of ``radius`` over a node's inputs, mostly on its surface.

    ``Region.u`` has the columns of ``view.joined()``, with zeros for the other inputs.
    """
    own = view.feeding(node)
    size = own.layout.u_size
    inputs = partial(own.inputs_of, node)
    directions = unit_vectors(_CANDIDATES, size, rng) if size else np.zeros((1, 0))
    # Many random inputs combine into few inputs of the node. Put half of the directions in the
    # subspace that changes those few.
    if size > node.dimension:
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
