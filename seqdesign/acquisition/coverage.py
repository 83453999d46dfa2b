"""Where a surrogate has no data, whatever its GP believes.

A GP can be sure of a region it has never seen. The initial design and the probes that try to
refute an answer therefore go by distance alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.model.nodes import Surrogate
from seqdesign.model.view import View
from seqdesign.probability.streams import unit_vectors
from seqdesign.probability.tensors import Array

_CANDIDATES = 600


@dataclass(frozen=True, eq=False)
class Region:
    """Points of a ball in standard normal space, and the inputs ``x`` they give a surrogate.

    The first is the centre. Distances are in units of the ball's reach along each input.
    """

    u: Array
    x: Array
    radii: Array

    def scaled(self, x: Array) -> Array:
        offsets, centre = x - self.x[0], self.x[0]
        reach = np.where(offsets > 0, self.x.max(0) - centre, centre - self.x.min(0))
        full = np.ptp(self.x, axis=0)
        return offsets / np.where(
            full > 0, np.maximum(reach, 0.02 * full), 1e-6 * np.abs(centre) + 1e-300
        )

    def distances(self, a: Array, b: Array) -> Array:
        typical = np.quantile(np.linalg.norm(self.scaled(self.x), axis=1), 0.6) or 1.0
        return cdist(self.scaled(a), self.scaled(b)) / typical

    def gaps(self, x: Array, data: Array) -> Array:
        """The distance from each of ``x`` to the nearest of ``data``."""
        return self.distances(x, data).min(1, initial=np.inf)

    def reached(self, data: Array) -> Array:
        """How far out ``data`` go in the direction of each point, as a radius.

        A failure region beyond a plane that is any further out would hold none of them.
        """
        points = self.scaled(self.x)
        squared = (points**2).sum(1).clip(min=1e-12)
        return self.radii * (points @ self.scaled(data).T).max(1, initial=0) / squared

    def emptiest(self, data: Array, allowed: Array) -> int:
        """The allowed point that ``data`` crowd the least; the centre if there are none."""
        crowding = (self.distances(self.x, data).clip(min=1e-9) ** -6.0).sum(1)
        return int(np.argmin(np.where(allowed, crowding, np.inf)))

    def crashes(self, x: Array, succeeded: Array, failed: Array) -> Array:
        """Which of ``x`` are nearer to a failed run than to a successful one."""
        if not len(failed):
            return np.zeros(len(x), bool)
        return self.gaps(x, failed) <= np.minimum(self.gaps(x, succeeded), 0.8)


def ball(
    view: View, node: Surrogate, radius: float, stretch: float, rng: np.random.Generator
) -> Region:
    """Cover the ball of ``radius`` in the inputs that ``node`` depends on, mostly its surface.

    ``Region.u`` has the columns of ``view.joined()``, with zeros for the other inputs. With
    ``stretch`` the ball grows by that power of the count of inputs, from two on.
    """
    own, columns = view.feeding(node), view.joined().layout.aleatory
    size, inputs = own.layout.u_size, partial(own.inputs_of, node)
    directions = unit_vectors(_CANDIDATES, size, rng) if size else np.zeros((1, 0))
    if size > len(node.inputs):  # many inputs merge into few: go the ways that move those few
        moved = np.nan_to_num(inputs(directions) - inputs(-directions), posinf=0, neginf=0)
        slopes = np.linalg.lstsq(directions, moved / (moved.std(0) + 1e-300))[0]
        span = np.linalg.svd(slopes, full_matrices=False)[0]
        directions[::2] = unit_vectors(len(directions[::2]), span.shape[1], rng) @ span.T
    radii = np.where(rng.random(len(directions)) < 0.7, 1.0, rng.uniform(0.2, 1, len(directions)))
    # Among many inputs, a point on the sphere has gone only a little way in any one direction.
    # Go further out, but no input further than the radius.
    radii *= np.minimum(
        max(len(node.inputs) / 2, 1) ** stretch, 1 / np.abs(directions).max(1, initial=1e-9)
    )
    points = np.vstack([np.zeros(size), radius * radii[:, None] * directions])
    x = inputs(points)
    u = np.zeros((len(points), len(columns)))
    u[:, [columns.index(name) for name in own.layout.aleatory]] = points
    finite = np.asarray(np.isfinite(x).all(1))
    if not finite[0]:
        own.values(points[:1])  # raises the error that names the node
    return Region(u[finite], node.clip(x[finite]), np.linalg.norm(points[finite], axis=1))


def among(points: Array, others: Array) -> Array:
    """Which of ``points`` are rows of ``others`` too."""
    return np.asarray((points[:, None] == others).all(2).any(1))


def points_of(node: Surrogate, inputs: Sequence[dict[str, float]]) -> Array:
    rows = [[point[name] for name in node.inputs] for point in inputs]
    return np.array(rows, dtype=float).reshape(-1, len(node.inputs))
