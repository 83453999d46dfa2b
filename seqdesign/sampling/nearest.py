"""The point of a region that is nearest the origin, from a start within the region.

A margin is positive at the origin and negative in the region.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfcx

from seqdesign.probability.tensors import Array
from seqdesign.sampling import design_points
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.sampling.weighted import effective_size

Margin = Callable[[Array], Array]

# The search along gradients. Distances are in standard deviations.
_ITERATIONS, _TOLERANCE, _STEP, _REACH = 30, 2e-3, 1e-4, 40
_ARRIVED = 0.01  # a search has succeeded if it ends within this distance of the limit state
_ALIGNED = 0.999  # the least cosine between a design point and the normal there; a corner has less
_SAME_REGION = 0.7  # with a lower cosine to its start, the search has left for another region
# The search without gradients, by an evolution strategy:
# The number of generations, and the points in each. The one in ``_ONE_IN`` that are nearest the
# origin give the centre of the next generation.
_GENERATIONS, _BROOD, _ONE_IN = 40, 192, 8
_FIRST_SPREAD, _LAST_SPREAD = 0.5, 0.003  # the stds of the first and last generations
_ALONG_A_RAY = 256  # the points tried along a ray, in a coarse pass and again in a fine one
# The fit to samples:
_REFITS, _SETTLED = 5, 0.1  # the most refits, and the move below which the point has settled
_SAMPLES_A_TERM, _FEWEST_SAMPLES = 4, 40  # the samples used for each term of a fit, and the fewest
_FOR_ANY_FIT = 2  # nothing is fitted without more than this many samples for each term of a plane
_MOST_TERMS = 300  # the most terms of a full quadratic, which is enough for 23 inputs
_ACROSS = 3.0  # a distance across the limit state counts this many times more than one along it
_ROUGHEST = 0.15  # the most scatter about a fit, in standard deviations across the limit state
_FURTHEST_MOVE = 1.5  # a fit is not trusted further than this along the limit state
_FOR_A_MEAN = 10  # the fewest effective samples of a region whose mean gives its direction
# This share of a region's samples may lie nearer than its design point, along that direction, since
# its boundary may not be a plane.
_FRONT = 0.02


def unit(points: Array) -> Array:
    return points / np.maximum(np.linalg.norm(points, axis=-1, keepdims=True), 1e-300)


def by_slopes(margin: Margin, start: Array) -> Array | None:
    """Return the nearest point by a gradient search, or None if that fails, as at a corner.

    It also fails at a jump, or if it ends in another region than that of ``start``.
    """
    found = design_points.search(
        lambda u, _: margin(u),
        start[None],
        iterations=_ITERATIONS,
        tolerance=_TOLERANCE,
        step=_STEP,
        reach=_REACH,
        cheap=True,
    )
    (point,), (gradient,), (offset,) = found.points, found.gradients, found.offsets
    if not offset < _ARRIVED or unit(point) @ unit(start) < _SAME_REGION:
        return None
    return point if -unit(gradient) @ unit(point) > _ALIGNED else None


def first_along_ray(margin: Margin, point: Array) -> Array:
    """Return where the line from the origin to a ``point`` of the region last enters the region."""
    low, high = 0.0, 1.0
    for _ in range(2):
        shares = np.linspace(low, high, _ALONG_A_RAY)
        outside = np.flatnonzero(~(margin(shares[:-1, None] * point) <= 0))
        last = outside[-1] if len(outside) else 0
        low, high = shares[last], shares[last + 1]
    return high * point


def by_trials(margin: Margin, member: Array, rng: np.random.Generator) -> Array:
    """Return the nearest point by an evolution strategy, which needs no gradient.

    It starts from a ``member`` of the region, and keeps only points within the region.
    """
    best = centre = first_along_ray(margin, member)
    for spread in np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, _GENERATIONS):
        brood = centre + spread * rng.standard_normal((_BROOD, len(centre)))
        inside = np.vstack([best, brood[margin(brood) <= 0]])
        leaders = inside[np.argsort(np.linalg.norm(inside, axis=1))[: _BROOD // _ONE_IN]]
        best, centre = leaders[0], leaders.mean(0)
    return first_along_ray(margin, best)


def _terms(offsets: Array, samples: int) -> Array:
    """Return the terms of a polynomial, as many as this number of ``samples`` can fit.

    They are those of a plane, then the squares, and then the cross products.
    """
    d = offsets.shape[1]
    terms = [np.ones((len(offsets), 1)), offsets]
    if samples >= _SAMPLES_A_TERM * (2 * d + 1):
        terms.append(offsets**2)
    if (d + 1) * (d + 2) // 2 <= min(samples // _SAMPLES_A_TERM, _MOST_TERMS):
        first, second = np.triu_indices(d, 1)
        terms.append(offsets[:, first] * offsets[:, second])
    return np.hstack(terms)


def _on_a_local_fit(points: Array, margins: Array, centre: Array) -> Array | None:
    """Return the nearest point of a polynomial that is fitted to the samples near ``centre``.

    Return None if those samples do not follow a smooth function, or if no such point is found near
    them.
    """
    terms = _terms(points[:1], len(points)).shape[1]
    offsets = points - centre
    distances = (offsets**2).sum(1) + (_ACROSS**2 - 1) * (offsets @ unit(centre)) ** 2
    near = np.argsort(distances)[: max(_SAMPLES_A_TERM * terms, _FEWEST_SAMPLES)]
    design = _terms(offsets[near], len(points))
    coefficients = np.linalg.lstsq(design, margins[near])[0]
    slope = np.linalg.norm(coefficients[1 : len(centre) + 1])
    residuals = margins[near] - design @ coefficients
    if not np.linalg.norm(residuals) < _ROUGHEST * slope * (len(near) - terms) ** 0.5:
        return None
    point = by_slopes(lambda u: _terms(u - centre, len(points)) @ coefficients, centre)
    if (
        point is None
        or np.linalg.norm(point - unit(centre) * (point @ unit(centre))) > _FURTHEST_MOVE
    ):
        return None
    return point


def by_fitting(points: Array, margins: Array, start: Array) -> Array | None:
    """Return the nearest point from samples alone, by local quadratic fits; None if they fail."""
    usable = np.abs(margins) < UNBOUNDED / 2
    if usable.sum() <= _FOR_ANY_FIT * (points.shape[1] + 1):
        return None
    centre = start
    for _ in range(_REFITS):
        if (point := _on_a_local_fit(points[usable], margins[usable], centre)) is None:
            return None
        if np.linalg.norm(point - centre) < _SETTLED:
            return point
        centre = point
    return None  # at a corner, each fit follows one side out of the region


def by_their_mean(members: Array, weights: Array) -> Array | None:
    """Return the point at which a region's samples begin, in the direction of their mean.

    This needs no margins, so it suits a corner, or results that are only pass or fail. Return None
    if the samples are too few, or if they lie all around the origin.
    """
    if effective_size(weights) < _FOR_A_MEAN:
        return None
    direction = unit(weights @ members)
    depths = members @ direction
    front = np.quantile(depths, _FRONT, weights=weights, method="inverted_cdf")
    return front * direction if front > 0 else None


def by_their_depth(mean: Array) -> Array | None:
    """Return the design point of the region behind a plane whose samples have this ``mean``.

    A few stray samples hardly move it. Return None if the mean is so near the origin that the
    region would contain the origin.
    """
    depth = float(np.linalg.norm(mean))

    def excess(index: float) -> float:
        return np.sqrt(2 / np.pi) / erfcx(index / np.sqrt(2)) - depth  # the inverse Mills ratio

    return brentq(excess, 0, depth) * unit(mean) if excess(0) < 0 else None
