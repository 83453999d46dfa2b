"""The probability of failure over a few standard normal inputs, for many cells at once.

A cell is one sample in one period. This is line sampling (Koutsourelakis, Pradlwarter and
Schueller, 2004) with a fixed quadrature rule. Along a line, the probability follows exactly from
the places at which the margin changes sign. One input needs one line. For more inputs, parallel
lines run in the direction in which the cell's own margin falls.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax
from torch import Tensor

from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import TINY, Array, as_tensor, normal_cdf

# The scores at which the margin is evaluated on each line. A band of failure that lies between two
# of them is missed.
_STOPS = np.array([-8.0, -5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0, 8.0])
_FINE_STOPS = np.linspace(-8.0, 8.0, 129)
# The largest reliability index that is used. Beyond it, the probability soon underflows.
_SUREST = 37.0
# The tolerance on the score of a root. It changes a probability of 1e-6 by under 1%.
_TOLERANCE = 2e-3
# The most steps in the search for a root. A margin that jumps needs about as many as bisection.
_MOST_STEPS = 30
_SECANT = 4.0  # The slope along each input is the secant between plus and minus this score.
# The lines' offsets are a product of Gauss-Hermite rules. These tables give the size of the rule
# for each number of axes. For more axes, the offsets are the given number of Sobol' points,
# multiplied by _WIDENED to reach the tails.
_NODES, _FINE_NODES = {1: 9, 2: 5}, {1: 25, 2: 13}
_POINTS, _FINE_POINTS, _WIDENED = 32, 512, 1.3

# A function that returns the margin at ``... x k`` points. Its second argument is an index that
# picks some cells, or None for all of them.
Margin = Callable[[Tensor, tuple[Tensor, ...] | None], Tensor]


class Crossings(NamedTuple):
    """The result of line sampling in each cell.

    Attributes:
        beta: the reliability index of each cell.
        point: the ``... x k`` scores at which each cell is likeliest to begin failing.
    """

    beta: Tensor
    point: Tensor


@functools.cache
def _offsets(axes: int, fine: bool) -> tuple[Array, Array]:
    """Return ``m x axes`` offsets of the lines, the central one first, and their weights."""
    if not axes:
        return np.zeros((1, 0)), np.ones(1)
    if size := (_FINE_NODES if fine else _NODES).get(axes):
        nodes, weights = (
            np.array(list(itertools.product(a, repeat=axes))) for a in hermegauss(size)
        )
        log_weights = np.log(weights).sum(1)
    else:
        normals = sobol_normal((_FINE_POINTS if fine else _POINTS) // 2, axes, stream(0, "lines"))
        nodes = _WIDENED * np.vstack([normals, -normals])
        log_weights = -(1 - _WIDENED**-2) * (nodes**2).sum(1) / 2
    order = np.argsort((nodes**2).sum(1))
    return nodes[order], softmax(log_weights)[order]


def _root(margin: Callable[[Tensor, Tensor], Tensor], ends: Tensor, at_ends: Tensor) -> Tensor:
    """Find where each of ``n`` margins changes sign, by the Anderson-Bjorck method.

    Args:
        margin: a function of some scores and of the indices of the margins that they are for.
        ends, at_ends: the ``2 x n`` scores that bracket the roots, and the margins there. One
            margin of each pair is positive.
    """
    (far, near), (at_far, at_near) = ends, at_ends
    found, rows = near.clone(), torch.arange(len(near), device=near.device)
    for _ in range(_MOST_STEPS):
        share = at_near / (at_near - at_far)
        guess = near + (far - near) * share.where((share > 0) & (share < 1), 0.5)
        found[rows] = guess
        # A short step does not prove convergence, since steps are also short if the margin is flat
        # on one side. So the margin at the guess is used to estimate the distance left.
        at_guess = margin(guess, rows).nan_to_num(
            nan=-torch.inf, posinf=torch.inf, neginf=-torch.inf
        )
        same_side = (at_guess > 0) == (at_near > 0)
        slope = ((at_guess - at_near) / (guess - near)).abs()
        left = (at_guess / slope).nan_to_num(nan=torch.inf).where(slope.isfinite(), torch.inf)
        damping = 1 - at_guess / at_near
        at_far = (at_far * damping.where(damping > 0, 0.5)).where(same_side, at_near)
        far, near, at_near = far.where(same_side, near), guess, at_guess
        going = (left.abs() > _TOLERANCE) & ((far - near).abs() > _TOLERANCE)
        if not going.any():
            break
        rows, far, near, at_far, at_near = (x[going] for x in (rows, far, near, at_far, at_near))
    return found


def _along(
    margin: Margin, start: Tensor, direction: Tensor, shape: torch.Size, fine: bool
) -> Tensor:
    """Return the probabilities of failure and of survival on one line of each cell.

    They are stacked with the score of the line's root that is nearest to ``start``.
    """
    stops = as_tensor(_FINE_STOPS if fine else _STOPS, start.device)
    margins = torch.stack([margin(start + s * direction, None).expand(shape) for s in stops])
    fails = ~(margins > 0)
    interval, *cells = (fails[1:] != fails[:-1]).nonzero(as_tuple=True)
    starts, directions = (x.expand(*shape, -1)[tuple(cells)] for x in (start, direction))

    def on_the_line(scores: Tensor, rows: Tensor) -> Tensor:
        points = starts[rows] + scores[:, None] * directions[rows]
        return margin(points, tuple(axis[rows] for axis in cells))

    sides = torch.stack([interval, interval + 1])
    at_ends = margins[(sides, *cells)].nan_to_num(-torch.inf, torch.inf, -torch.inf)
    roots = _root(on_the_line, stops[sides], at_ends) if len(interval) else stops[:0]

    # Going outwards from the origin, each root adds or removes the probability beyond it.
    at_origin = fails[len(stops) // 2]
    outer = torch.where(roots > 0, interval + 1, interval)
    leaves_the_origin = fails[(outer, *cells)] != at_origin[tuple(cells)]
    beyond = normal_cdf(-roots.abs()) * (2 * leaves_the_origin - 1)
    other = margins.new_zeros(shape).index_put_(tuple(cells), beyond, accumulate=True)
    signed = margins.new_full((len(stops) - 1, *shape), torch.inf)
    signed[(interval, *cells)] = roots
    nearest = signed.gather(0, signed.abs().argmin(0, keepdim=True))[0]

    # If a line has no root, extrapolate its margin linearly. The index then still has a slope,
    # which a search can follow.
    ends, inner = margins[[0, -1]], margins[[1, -2]]
    further = ends / (inner - ends) * (stops[-1] - stops[-2])
    distance, side = (stops[-1] + further.where(further > 0, _SUREST)).clamp_max(_SUREST).min(0)
    other = other.where(nearest.isfinite(), normal_cdf(-distance))
    nearest = nearest.where(nearest.isfinite(), (2 * side - 1) * stops[-1])
    other = other.where(~margins[len(stops) // 2].isnan(), torch.nan)
    return torch.stack(
        [(1 - other).where(at_origin, other), other.where(at_origin, 1 - other), nearest]
    )


def _slope(margin: Margin, shape: torch.Size, axes: Tensor) -> Tensor:
    """Return the unit vector along which each cell's margin falls."""
    ends = [
        [margin(side * _SECANT * axis, None).expand(shape) for side in (-1, 1)] for axis in axes
    ]
    falls = torch.stack([(low - high).nan_to_num(0.0) for low, high in ends], -1)
    falls = falls / falls.abs().amax(-1, keepdim=True).clamp_min(TINY)
    size = falls.norm(dim=-1, keepdim=True)
    return (falls / size).where(size > 0, axes[0])


def index_by_lines(
    margin: Margin, shape: torch.Size, inputs: int, fine: bool, like: Tensor
) -> Crossings:
    """Return the reliability index of each cell, over ``inputs`` standard normal variables."""
    axes = torch.eye(inputs).to(like)
    direction = _slope(margin, shape, axes) if inputs > 1 else axes[0]
    # This reflection maps the first axis onto the line of `direction`, and so the other axes into
    # the plane normal to it.
    mirror = direction + axes[0] * direction[..., :1].sign().where(direction[..., :1] != 0, 1.0)
    mirror = mirror / mirror.norm(dim=-1, keepdim=True)
    chances, point = like.new_zeros((2, *shape)), None
    for offset, weight in zip(*_offsets(inputs - 1, fine), strict=True):
        across = as_tensor(np.r_[0.0, offset], like.device)
        start = across - 2 * mirror * (mirror @ across)[..., None]
        found = _along(margin, start, direction, shape, fine)
        chances += weight * found[:2]
        point = start + found[2, ..., None] * direction if point is None else point
    assert point is not None
    failing, surviving = chances.clamp_min(TINY)
    index = torch.where(
        failing < 0.5, -torch.special.ndtri(failing), torch.special.ndtri(surviving)
    )
    return Crossings(index.clamp(-_SUREST, _SUREST), point)
