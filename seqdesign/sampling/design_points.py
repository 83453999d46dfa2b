"""Design points by the improved Hasofer-Lind-Rackwitz-Fiessler method, from many starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqdesign.probability.streams import unit_vectors
from seqdesign.probability.tensors import Array

# Takes n x d points and the index of the start that each came from, and returns their margins.
Margin = Callable[[Array, Array], Array]
# Takes n x d points, and returns their margins and exact gradients. An unknown slope is NaN.
Exact = Callable[[Array], tuple[Array, Array]]

_START_RADIUS = 3.0  # the starts lie this far from the origin, about where design points do
LONGEST_STEP = 4.0  # in standard deviations; further away, a tangent plane is a poor guide
# The share of the full step that is taken is multiplied by the first after an accepted step, and by
# the second after a rejected one.
_GROW, _SHRINK = 3, 0.3
_SMALLEST_SHARE = 0.005  # a search is given up when its share of the full step falls to this
_APART = 0.7  # design points that are closer than this count as one: a unit normal covers both


class DesignPoints(NamedTuple):
    points: Array
    gradients: Array
    offsets: Array  # the distance left to the limit state; infinite if the search failed
    at_start: Array  # the margin at each start


def spread_starts(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return ``count`` starts: the origin, then opposite pairs along random orthogonal axes."""
    axes = np.zeros((0, dimension))
    while 2 * len(axes) < count - 1:
        frame = unit_vectors(min(dimension, count), dimension, rng)
        axes = np.vstack([axes, np.linalg.qr(frame.T)[0].T])
    pairs = _START_RADIUS * np.stack([axes, -axes], 1).reshape(-1, dimension)
    return np.vstack([np.zeros(dimension), pairs])[:count]


def search(
    margin: Margin,
    starts: Array,
    *,
    iterations: int,
    tolerance: float,
    step: float | Array,
    reach: float,
    cheap: bool = False,
    exact: Exact | None = None,
) -> DesignPoints:
    """Find the points nearest the origin at which ``margin`` is zero.

    Args:
        step: the step of the forward differences, either one number or one for each input.
        reach: a search that goes this far from the origin is given up.
        cheap: take the differences at a trial point before knowing if it is accepted, which
            halves the count of calls and adds to the points in them.
        exact: gives exact gradients, which replace the differences wherever they are known.
    """
    count, d = starts.shape
    u, g, gradients = starts.copy(), np.zeros(count), np.zeros((count, d))
    offsets, merit, penalty = np.full(count, np.inf), np.full(count, np.inf), np.zeros(count)
    active, move, fraction = np.arange(count), np.zeros((count, d)), np.ones(count)
    stencil = step * np.vstack([np.zeros(d), np.eye(d)])

    def around(points: Array, owners: Array, shifts: Array) -> Array:
        shifted = (points[:, None] + shifts).reshape(-1, d)
        return margin(shifted, owners.repeat(len(shifts))).reshape(-1, len(shifts))

    for iteration in range(iterations + 1):
        trials = u[active] + fraction[active, None] * move[active]
        if exact:
            at_trials, known = exact(trials)
            values = at_trials[:, None]
        else:
            values = around(trials, active, stencil if cheap else stencil[:1])
        if not iteration:
            at_start = values[:, 0]
        with np.errstate(all="ignore"):
            better = (
                0.5 * (trials**2).sum(1) + penalty[active] * np.abs(values[:, 0]) < merit[active]
            )
        fraction[active] = np.where(
            better, np.minimum(_GROW * fraction[active], 1), _SHRINK * fraction[active]
        )
        moved, here, values = active[better], trials[better], values[better]
        if exact:
            shifted = values + step * known[better]
            rows, columns = np.nonzero(~np.isfinite(known[better]))
            if len(rows):
                shifted[rows, columns] = margin(here[rows] + stencil[1:][columns], moved[rows])
            values = np.hstack([values, shifted])
        elif len(moved) and not cheap:
            values = np.hstack([values, around(here, moved, stencil[1:])])
        with np.errstate(all="ignore"):
            slopes = (values[:, 1:] - values[:, :1]).reshape(-1, d) / step
            u[moved], g[moved], gradients[moved] = here, values[:, 0], slopes
            size = np.linalg.norm(slopes, axis=1)
            normal, offset = slopes / size[:, None], g[moved] / size
            wanted = ((normal * here).sum(1) - offset)[:, None] * normal - here
            length = np.linalg.norm(wanted, axis=1)
            move[moved] = wanted * (LONGEST_STEP / np.maximum(length, LONGEST_STEP))[:, None]
            # Zhang and Der Kiureghian's merit function; this penalty makes the move a descent.
            radius = np.linalg.norm(here, axis=1)
            penalty[moved] = (
                2 * np.maximum(radius, np.linalg.norm(here + move[moved], axis=1)) + 1
            ) / size
            merit[moved] = 0.5 * radius**2 + penalty[moved] * np.abs(g[moved])
        usable = np.isfinite(length) & (radius < reach)
        offsets[moved] = np.where(usable, np.abs(offset), np.inf)
        fraction[moved[~usable | (length <= tolerance)]] = 0.0
        if not len(active := active[fraction[active] > _SMALLEST_SHARE]):
            break
    return DesignPoints(u, gradients, offsets, at_start)


def distinct(points: Array) -> list[int]:
    """Return the indices of the points without near duplicates, nearest the origin first."""
    kept: list[int] = []
    apart = np.linalg.norm(points[:, None] - points, axis=2) > _APART
    for i in np.argsort(np.linalg.norm(points, axis=1), kind="stable").tolist():
        if apart[i, kept].all():
            kept.append(i)
    return kept
