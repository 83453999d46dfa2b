"""How far each point is from changing sides, in standard deviations of what is unknown.

This is ``eta``, the measure of insignificance of Agrell and Dahl (2021), section 4.3.2.
"""

from typing import NamedTuple

import numpy as np

from seqdesign.probability.sigma_points import RADIUS
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.sampling.target import Target

FAR = 40.0  # a value of eta that stands for certainty
# The radii at which the loss is evaluated along each ray in ``e``: that of the sigma points, the
# pruning's tau, and one beyond which no probability matters.
_RADII = np.array([RADIUS, 4.0, 9.0])
# A loss that jumps cannot be interpolated, so its rays are evaluated at more radii.
_CLOSE_RADII = np.r_[np.arange(0.2, 4.1, 0.2), 4.5, 5.0, 6.0, 7.5, 9.0]
# The same holds for a kinked loss, which can rise steeply where an uncertain piece takes over.
_KINK_RADII = np.r_[np.arange(0.5, 4.1, 0.5), 5.0, 6.5, 9.0]
# Another ray supplies the direction only if it crosses the threshold within this share of the
# distance found so far, so that it is clearly nearer.
_NEARER = 0.9
_SLOPE_RADIUS = 4.01  # slopes are taken from the radii up to this, which just includes 4
_ON_THE_LIMIT = 1e-12  # the least distance, so that eta keeps its sign
_STEEPEST = 1e150  # a change of the loss whose square is still finite
_PARAMETER_REACH = 4.5  # no parameter is taken further from its median than this
_CHUNK = 2**20  # sets how many node values are computed at a time, to bound the memory
_FEWEST_ROWS = 256  # points in a chunk; with fewer, the overhead of calling many GPs dominates
_TEMPORARIES = 8  # temporary arrays the size of a node's values, counted when sizing a chunk


class Margins(NamedTuple):
    """How what is unknown affects the loss at each of ``n`` points.

    Attributes:
        eta: ``n``; the distance in ``e`` to the threshold, negative on the failing side.
        sigma: ``n``; the epistemic standard deviation of the loss.
        direction: ``n x m``; the unit vector in ``e`` along which the loss grows.
    """

    eta: Array
    sigma: Array
    direction: Array


def _crossing(start: Array, along: Array, radii: Array) -> Array:
    """Return the radius at which each ray first reaches zero, by linear interpolation.

    A ray has the positive value ``start`` at the centre, and the values ``along`` at ``radii``. One
    that is still falling at the last radius is extrapolated. The result is at most ``FAR``.
    """
    found, before, inner = np.full(along.shape[1:], np.inf), start, 0.0
    for radius, after in zip(radii, along, strict=True):
        after = np.where(np.isnan(after), before, after)
        share = before / (before - after)
        endless = np.maximum(np.abs(before), np.abs(after)) > UNBOUNDED / 2
        reached = inner + (radius - inner) * np.where(endless & (after <= 0), 0.5, share)
        crosses = (after <= 0) | ((after < before) & (radius == radii[-1]))
        found = np.where(crosses & np.isinf(found), reached, found)
        before, inner = after, radius
    return np.nan_to_num(found, nan=0.0, posinf=FAR).clip(max=FAR)


def _loss(target: Target, u: Array, e: Array) -> Array:
    columns = target.layout.parameter_columns
    e[..., columns] = e[..., columns].clip(-_PARAMETER_REACH, _PARAMETER_REACH)
    return target.loss(u, e)


def _loss_on_axes(target: Target, u: Array, e: Array) -> Array:
    """Return the loss of every point ``u`` at each of the ``k x m`` points ``e``.

    The rows of ``e`` that move no parameter are evaluated together, because they give the GPs the
    same inputs.
    """
    moved = e[:, target.layout.parameter_columns].any(1)
    losses = np.empty((len(e), len(u)))
    for rows in (rows for rows in (moved, ~moved) if rows.any()):
        losses[rows] = _loss(target, u, e[rows, None])
    return losses


def _slopes(centre: Array, rays: Array, radii: Array = _RADII) -> Array:
    """Return the ``m x n`` steepest secants, from ``radii x 2 x m x n`` losses along the axes.

    Secants are used because, under a ``min`` or ``max``, the slope at the centre can be zero for a
    node that matters.
    """
    change = np.nan_to_num(rays - centre, nan=0.0, posinf=_STEEPEST, neginf=-_STEEPEST)
    secants = change / radii[: len(rays), None, None, None]
    return np.copysign(np.abs(secants).max((0, 1)), (secants[:, 0] - secants[:, 1]).sum(0))


def _unit(slopes: Array) -> tuple[Array, Array]:
    size = np.hypot.reduce(np.abs(slopes), axis=0)
    return (slopes / np.where(size > 0, size, 1.0)).T, size


def _chunk(
    target: Target, threshold: float, u: Array, failing_points: Array, radii: Array
) -> tuple[Array, Margins]:
    m, n = target.layout.e_size, len(u)
    axes = radii[:, None, None, None] * np.array([np.eye(m), -np.eye(m)])
    losses = _loss_on_axes(target, u, np.vstack([np.zeros(m), axes.reshape(-1, m)]))
    centre, rays = losses[0], losses[1:].reshape(len(radii), 2, m, n)
    side = np.where(centre < threshold, 1.0, -1.0)
    start = side * (threshold - centre)
    direction, sigma = _unit(_slopes(centre, rays[radii <= _SLOPE_RADIUS], radii))
    by_axis = _crossing(start, side * (threshold - rays), radii).min(0)
    distance = by_axis.min(0)
    if m > 1:
        together = _loss(target, u, radii[:, None, None] * (side[:, None] * direction))
        jointly = _crossing(start, side * (threshold - together), radii)
        alone = (distance < _NEARER * jointly)[:, None]
        single = np.copysign(np.eye(m)[by_axis.argmin(0)], direction)
        direction = np.where(alone, single, direction)
        distance = np.minimum(distance, jointly)
    distance = np.where(
        np.isfinite(centre) & (sigma > 0), distance, np.where(np.isnan(centre), 0, FAR)
    )
    if len(failing_points):
        lengths = np.linalg.norm(failing_points, axis=1)
        flipped = side * (threshold - target.loss(u, failing_points[:, None])) <= 0
        across = np.where(flipped, lengths[:, None], np.inf)
        nearer = across.min(0) < _NEARER * distance
        towards = side[:, None] * _unit(failing_points.T)[0][across.argmin(0)]
        direction = np.where(nearer[:, None], towards, direction)
        distance = np.where(nearer, across.min(0), distance)
    return centre, Margins(side * np.maximum(distance, _ON_THE_LIMIT), sigma, direction)


def margins(
    target: Target, threshold: float, u: Array, failing_points: Array | None = None
) -> tuple[Array, Margins]:
    """Return the median loss at ``n x d`` points, and their margins.

    The sigma points are carried on outward as rays, along each axis of ``e`` and along the
    slope, and ``eta`` is the nearest crossing. Where the loss is linear in ``e`` that is exactly
    the paper's ratio of mean to standard deviation. Unlike that ratio, it stays correct through a
    warp, a ``min`` or a ``max``.

    Args:
        failing_points: ``k x m`` further points ``e`` to try, at which failure is known to be
            likely. They show a band of failure that the rays step over, or stop short of.
    """
    m = target.layout.e_size
    failing_points = np.zeros((0, m)) if failing_points is None else failing_points
    if not m:
        loss = target.loss(u)
        eta = np.where(loss < threshold, FAR, -FAR)
        return loss, Margins(eta, np.zeros(len(u)), np.zeros((len(u), 0)))
    kinked = any(predictor.findings.kinked for predictor in target.view.predictors.values())
    radii = _CLOSE_RADII if target.view.boundaries else _KINK_RADII if kinked else _RADII
    rays = 2 * len(radii) * m + 1
    rows = max(_FEWEST_ROWS, _CHUNK // (rays * (len(target.view.nodes) + _TEMPORARIES)) * 4)
    with np.errstate(all="ignore"):
        parts = [
            _chunk(target, threshold, u[i : i + rows], failing_points, radii)
            for i in range(0, len(u), rows)
        ]
    losses, pieces = zip(*parts, strict=True)
    return np.concatenate(losses), Margins(*map(np.concatenate, zip(*pieces, strict=True)))


def direction_at(target: Target, u: Array, e: Array) -> Array:
    """Return the ``n x m`` direction in which the loss grows, at each point's own ``e``."""
    m = target.layout.e_size
    steps = RADIUS * np.vstack([np.zeros(m), np.eye(m), -np.eye(m)])
    with np.errstate(all="ignore"):
        losses = _loss(target, u, e + steps[:, None])
        return _unit(_slopes(losses[0], losses[1:].reshape(1, 2, m, -1)))[0]


def adverse_loss(target: Target, u: Array, caution: Array) -> Array:
    """Return the loss at ``n x d`` points if what is unknown turns out badly.

    ``caution`` says how badly for each point, in standard deviations. If it is negative, what is
    unknown turns out well instead.
    """
    m = target.layout.e_size
    steps = np.vstack([np.zeros(m), np.eye(m), -np.eye(m)])
    losses = target.loss(u, steps[:, None] * caution[:, None])
    side = np.sign(caution)
    with np.errstate(invalid="ignore"):
        changes = side * np.nan_to_num(losses[1:] - losses[0])
    rises = changes.reshape(2, m, len(u)).max(0).clip(0, _STEEPEST)
    return losses[0] + side * np.sqrt((rises**2).sum(0))
