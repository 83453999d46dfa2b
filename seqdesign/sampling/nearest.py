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

# The search along slopes, in standard deviations:
_ITERATIONS, _TOLERANCE, _STEP, _REACH = 30, 2e-3, 1e-4, 40
_ARRIVED = 0.01  # from the limit state
_ALIGNED = 0.999  # the cosine between a design point and the slope there; at a corner it is less
_SAME_REGION = 0.7  # the cosine between a start and its design point, or it has left for another
# The search without them:
_GENERATIONS, _BROOD, _ONE_IN = 40, 192, 8  # the share of a brood that leads the next
_FIRST_SPREAD, _LAST_SPREAD = 0.5, 0.003
_ALONG_A_RAY = 256  # points, in each of two passes
# The fit to samples:
_REFITS, _SETTLED = 5, 0.1  # until one moves the point by less than this
_SAMPLES_A_TERM, _FEWEST_SAMPLES = 4, 40
_FOR_ANY_FIT = 2  # samples a term
_MOST_TERMS = 300  # of a full quadratic, which takes 23 inputs
_ACROSS = 3.0  # times more that a distance counts across the limit state than along it
_ROUGHEST = 0.15  # the scatter about a fit, in standard deviations across the limit state
_FURTHEST_MOVE = 1.5  # along the limit state, beyond which a fit says little
_FOR_A_MEAN = 10  # effective samples of a region, from which its direction can be read
_FRONT = 0.02  # the share of them that may lie before its design point, where it is not a plane


def unit(points: Array) -> Array:
    return points / np.maximum(np.linalg.norm(points, axis=-1, keepdims=True), 1e-300)


def by_slopes(margin: Margin, start: Array) -> Array | None:
    """None at a corner or a jump."""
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
    """Return where the way from the origin to a ``point`` of the region last enters it."""
    low, high = 0.0, 1.0
    for _ in range(2):
        shares = np.linspace(low, high, _ALONG_A_RAY)
        outside = np.flatnonzero(~(margin(shares[:-1, None] * point) <= 0))
        last = outside[-1] if len(outside) else 0
        low, high = shares[last], shares[last + 1]
    return high * point


def by_trials(margin: Margin, member: Array, rng: np.random.Generator) -> Array:
    """An evolution strategy from a ``member`` of the region. It never leaves the region."""
    best = centre = first_along_ray(margin, member)
    for spread in np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, _GENERATIONS):
        brood = centre + spread * rng.standard_normal((_BROOD, len(centre)))
        inside = np.vstack([best, brood[margin(brood) <= 0]])
        leaders = inside[np.argsort(np.linalg.norm(inside, axis=1))[: _BROOD // _ONE_IN]]
        best, centre = leaders[0], leaders.mean(0)
    return first_along_ray(margin, best)


def _terms(offsets: Array, samples: int) -> Array:
    """As many as the samples can bear: a plane, its squares, and their products."""
    d = offsets.shape[1]
    terms = [np.ones((len(offsets), 1)), offsets]
    if samples >= _SAMPLES_A_TERM * (2 * d + 1):
        terms.append(offsets**2)
    if (d + 1) * (d + 2) // 2 <= min(samples // _SAMPLES_A_TERM, _MOST_TERMS):
        first, second = np.triu_indices(d, 1)
        terms.append(offsets[:, first] * offsets[:, second])
    return np.hstack(terms)


def _on_a_local_fit(points: Array, margins: Array, centre: Array) -> Array | None:
    """None if the samples about ``centre`` do not follow a smooth function."""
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
    """From samples alone, by quadratics through those that are nearest."""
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
    """From the samples in a region alone, for a corner, or results that are only pass or fail."""
    if effective_size(weights) < _FOR_A_MEAN:
        return None
    direction = unit(weights @ members)
    depths = members @ direction
    front = np.quantile(depths, _FRONT, weights=weights, method="inverted_cdf")
    return front * direction if front > 0 else None  # or they lie all around the origin


def by_their_depth(mean: Array) -> Array | None:
    """That of the region behind a plane which has this ``mean``. A few strays do not move it."""
    depth = float(np.linalg.norm(mean))

    def excess(index: float) -> float:
        return np.sqrt(2 / np.pi) / erfcx(index / np.sqrt(2)) - depth  # the inverse Mills ratio

    return brentq(excess, 0, depth) * unit(mean) if excess(0) < 0 else None
