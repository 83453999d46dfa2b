"""Design points by the improved Hasofer-Lind-Rackwitz-Fiessler method, from many starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqdesign.probability.streams import unit_vectors
from seqdesign.probability.tensors import Array

# Takes n x d points and, for each, the index of the start it descends from.
Margin = Callable[[Array, Array], Array]

_LONGEST_STEP = 4.0
_FRACTIONS = np.array([1.0, 0.35, 0.1, 0.02])


class DesignPoints(NamedTuple):
    points: Array
    gradients: Array
    offsets: Array  # the distance still to go to the limit state; infinite if it was lost


def spread_starts(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin, then opposite pairs along random orthogonal axes, three units out."""
    axes = np.zeros((0, dimension))
    while 2 * len(axes) < count - 1:
        frame = unit_vectors(min(dimension, count), dimension, rng)
        axes = np.vstack([axes, np.linalg.qr(frame.T)[0].T])
    pairs = 3.0 * np.stack([axes, -axes], 1).reshape(-1, dimension)
    return np.vstack([np.zeros(dimension), pairs])[:count]


def search(
    margin: Margin,
    starts: Array,
    *,
    iterations: int,
    tolerance: float,
    step: float,
    reach: float,
    cheap: bool = False,
) -> DesignPoints:
    """Find the points nearest the origin at which ``margin`` is zero.

    Args:
        step: of the forward differences.
        reach: a search that goes this far from the origin is given up.
        cheap: try every step length at once, in place of one after another.
    """
    u, (count, d) = starts.copy(), starts.shape
    active = np.arange(count)
    g, gradients, offsets = margin(u, active).copy(), np.zeros_like(u), np.full(count, np.inf)
    for _ in range(iterations):
        if not len(active):
            break
        shifted = (u[active, None] + step * np.eye(d)).reshape(-1, d)
        with np.errstate(all="ignore"):
            slopes = (margin(shifted, active.repeat(d)).reshape(-1, d) - g[active, None]) / step
            size = np.linalg.norm(slopes, axis=1)
        usable = np.isfinite(size) & (size > 0)
        offsets[active[~usable]] = np.inf
        active, slopes, size = active[usable], slopes[usable], size[usable]
        gradients[active], normal, here = slopes, slopes / size[:, None], u[active]
        target = ((normal * here).sum(1) - g[active] / size)[:, None] * normal
        length = np.linalg.norm(target - here, axis=1)
        move = (target - here) * (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
        # Zhang and Der Kiureghian's merit function; this penalty makes `move` a descent.
        penalty = (2 * np.linalg.norm([here, here + move], axis=2).max(0) + 1) / size
        merit = 0.5 * (here**2).sum(1) + penalty * np.abs(g[active])
        waiting = np.flatnonzero(length > tolerance)
        moved = np.zeros(len(active), bool)
        for fractions in _FRACTIONS.reshape(1 if cheap else len(_FRACTIONS), -1):
            if not len(waiting):
                break
            trials = here[waiting] + fractions[:, None, None] * move[waiting]
            values = margin(trials.reshape(-1, d), np.tile(active[waiting], len(fractions)))
            values = values.reshape(len(fractions), -1)
            better = 0.5 * (trials**2).sum(2) + penalty[waiting] * np.abs(values) < merit[waiting]
            found = better.any(0)
            first, starts_moved = (
                (better.argmax(0)[found], found.nonzero()[0]),
                active[waiting[found]],
            )
            u[starts_moved], g[starts_moved] = trials[first], values[first]
            moved[waiting[found]], waiting = True, waiting[~found]
        inside = np.linalg.norm(u[active], axis=1) < reach
        offsets[active] = np.where(inside, np.abs(g[active]) / size, np.inf)
        active = active[moved & inside]
    return DesignPoints(u, gradients, offsets)


def distinct(points: Array, separation: float = 0.7) -> list[int]:
    """Indices of the points that are apart, nearest the origin first."""
    kept: list[int] = []
    apart = np.linalg.norm(points[:, None] - points, axis=2) > separation
    for i in np.argsort(np.linalg.norm(points, axis=1), kind="stable").tolist():
        if apart[i, kept].all():
            kept.append(i)
    return kept
