"""How far a set of runs goes in every direction of standard normal space.

A failure region behind a plane contains a run as soon as some run goes past that plane, however
steeply the failure sets in. So the reach of the runs shows which regions cannot have been missed,
which a GP cannot do.
"""

import functools
import itertools
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from seqdesign.graph.nodes import Surrogate
from seqdesign.inference.view import View
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import TINY, Array

MISSED = 0.01  # the share of directions that a stated reach may leave out
# The limits on the radius of a search for failure regions. They correspond to probabilities of 6e-3
# and 1e-15.
MIN_RADIUS, MAX_RADIUS = 2.5, 8.0
FURTHEST = 9.0  # standard deviations: past the probes' limit, and 1e-19 in probability
# The number of random directions. There are so many that choosing runs by them hardly overstates
# the reach of those runs.
_DIRECTIONS, _DIRECTIONS_IF_FEW = 8192, 1024
_FEW_INPUTS = 3
_CANDIDATES, _CANDIDATES_IF_FEW = 256, 96  # the number of candidate points of each kind
OVERSHOOT = 1.05  # candidates lie this factor further out, to still count if the radius grows a bit
# A run this factor further out meets nearly twice as many regions that curve away.
_FOR_CURVES = 1.2
_INNER = (0.75, 0.5)  # shares of the way out to a corner, for a solver that crashes there
_COMPARED = 2048  # candidates are ranked on at most this many of the directions not yet reached
_RADII = np.linspace(0, FURTHEST, 73)  # the scores at which each input is tabulated
_RARE_RADII = (3.0, 6.0)  # longer steps, for a discrete input that one std does not change
_COLLINEAR = 0.05  # below this share of the largest singular value, inputs are taken as collinear


def radius_for(probability: float) -> float:
    """Return the radius beyond which a region behind a plane holds less than ``probability``."""
    return float(np.clip(-ndtri(np.clip(probability, TINY, 0.5)), MIN_RADIUS, MAX_RADIUS))


class Directions:
    """Fixed random directions in the span of the ``k x d`` orthonormal ``basis``.

    Each stands for the failure regions that start at some distance along it, behind a plane.

    Args:
        curvature: if it is not zero, each region is bounded by a paraboloid instead of a plane.
            The paraboloid has this curvature, and bends away from the origin.
    """

    def __init__(self, basis: Array, curvature: float = 0.0) -> None:
        self.basis, self.curvature = basis, curvature
        self._few = len(basis) <= _FEW_INPUTS
        self.units = _unit_vectors(len(basis), self._few) @ basis

    def _depths(self, units: Array, points: Array) -> Array:
        """Return how far out a region in each direction can start, and still hold each point."""
        along = units @ points.T
        if not self.curvature:
            return along
        return along - self.curvature / 2 * ((points**2).sum(1) - along**2)

    def reached(self, points: Array) -> Array:
        """Return how far the ``n x d`` points go in each direction."""
        return self._depths(self.units, points).max(1, initial=0.0)

    def radius(self, points: Array, wanted: Array | None = None) -> float:
        """Return the radius that the points reach in nearly all the ``wanted`` directions.

        The directions in which they fall short are at most the share ``MISSED`` of all directions.
        """
        reached = self.reached(points) if len(self.basis) else np.full(1, FURTHEST)
        if wanted is not None:
            reached = np.where(wanted, reached, FURTHEST)
        return min(float(np.quantile(reached, MISSED, method="higher")), FURTHEST)

    def candidates(self, radius: float, inner: bool = False, outer: bool = False) -> Array:
        """Return candidate points that pass ``radius``, but not by much along any one axis.

        Each corner of the cube passes it in about a sixth of all directions, however many axes
        there are. The other candidates, and the ``inner`` ones, are for when corners cannot be run.
        The ``outer`` ones are for regions that curve, and for a direction in which an earlier run
        fell just short. With few inputs, no other candidate would serve that direction.
        """
        size = len(self.basis)
        own = _unit_vectors(size, self._few)[: _CANDIDATES_IF_FEW if self._few else _CANDIDATES]
        if 2**size <= 2 * _CANDIDATES:
            corners = np.array(list(itertools.product((-1.0, 1.0), repeat=size)))
        else:
            corners = np.sign(np.vstack([own, -own]))
        faces = (own * size**0.5).clip(-1, 1)
        points = [corners, faces, own, *(share * faces for share in _INNER if inner)]
        points += [_FOR_CURVES * own] * bool(outer and self._few)
        return OVERSHOOT * radius * np.vstack(points) @ self.basis

    def short(self, points: Array, radius: float) -> Array:
        """Return in which directions the ``points`` do not pass ``radius``."""
        return self.reached(points) < radius

    def passes(self, candidates: Array, short: Array, radius: float) -> Array:
        """Return, for a sample of the ``short`` directions, which candidates pass ``radius``."""
        return self._depths(self.units[short][:_COMPARED], candidates) >= radius


@functools.lru_cache(maxsize=8)
def _unit_vectors(size: int, few: bool) -> Array:
    count = _DIRECTIONS_IF_FEW if few else _DIRECTIONS
    vectors = sobol_normal(count, size, stream(0, "directions"))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _secants(view: View, node: Surrogate, radius: float) -> Array:
    """Return the ``k x d`` changes of the inputs over ``radius`` along each axis of ``u``."""
    size = view.layout.u_size
    axes = radius * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    x = node.without_scatter(np.nan_to_num(view.inputs_of(node, axes), posinf=0, neginf=0))
    up, down = x[1 : size + 1] - x[0], x[size + 1 :] - x[0]
    folded = np.abs(up - down) < np.abs(up + down)  # as for a square at its minimum
    return np.where(folded, up, (up - down) / 2).T


class InputScores:
    """Places the inputs of a surrogate in the ``u`` of ``view``, which must be joined.

    Each input is followed along the direction in which it changes fastest. That is exact for
    random inputs and parameters, and a first-order guide for those that are computed.

    Attributes:
        steepest: ``k x d``; that direction for each input, or zeros if the input is constant.
    """

    def __init__(self, view: View, node: Surrogate) -> None:
        view, size = view.living(None), view.layout.u_size
        slopes = _secants(view, node, 1.0)
        for radius in _RARE_RADII if view.stepped else ():
            slopes = np.where(slopes.any(1, keepdims=True), slopes, _secants(view, node, radius))
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        self.steepest = slopes / np.where(lengths > 0, lengths, 1.0)

        self._node, self._tables = node, []
        points = np.r_[_RADII, -_RADII][:, None, None] * self.steepest
        along = view.inputs_of(node, points.reshape(len(points) * len(slopes), size))
        along = along.reshape(2, len(_RADII), len(slopes), -1).diagonal(axis1=2, axis2=3)
        median = np.nan_to_num(view.inputs_of(node, np.zeros((1, size)))[0], posinf=0, neginf=0)
        for rays in np.where(np.isfinite(along), along, median).transpose(2, 0, 1):
            lowest = np.minimum.accumulate(rays.min(0))
            highest = np.maximum.accumulate(rays.max(0))
            self._tables.append(np.r_[lowest[:0:-1], highest])

        left, sizes, right = np.linalg.svd(self.steepest, full_matrices=False)
        kept = sizes > _COLLINEAR * sizes.max(initial=0.0)
        self._inverse = (left[:, kept] / sizes[kept]) @ right[kept]
        varying = lengths[:, 0] > 0
        # Where the inputs are distinct, take the axes that are nearest to being the inputs.
        distinct = kept.sum() == varying.sum()
        self._axes = left[varying][:, kept] @ right[kept] if distinct else right[kept]

    @cached_property
    def directions(self) -> Directions:
        """Random directions in the part of ``u`` that changes the inputs."""
        return Directions(self._axes)

    def scores(self, x: Array, furthest: bool = False) -> Array:
        """Return the normal score of each of ``n x k`` inputs, taken by itself.

        A whole range of scores may give the same value, as for a count. The score nearest to zero
        is then returned, or with ``furthest`` the one furthest from zero.
        """
        knots = np.r_[-_RADII[:0:-1], _RADII]
        columns = []
        for values, table in zip(x.T, self._tables, strict=True):
            last = np.interp(values, table, knots)
            first = -np.interp(-values, -table[::-1], knots)
            outer = np.where(np.abs(first) >= np.abs(last), first, last)
            columns.append(outer if furthest else np.clip(0.0, first, np.maximum(first, last)))
        return np.stack(columns, 1)

    def locate(self, x: Array) -> Array:
        """Return the ``u`` nearest the origin that gives each row of the ``n x k`` inputs."""
        return self.scores(x) @ self._inverse

    def stands_for(self, x: Array) -> Array:
        """Return the furthest ``u`` that each run at ``x`` represents.

        A run at a bound of the simulator represents all the values beyond that bound.
        """
        low, high = self._node.limits
        x = np.where(x <= low, -np.inf, np.where(x >= high, np.inf, x))
        return self.scores(x, furthest=True) @ self._inverse
