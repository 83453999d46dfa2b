"""The first- and second-order reliability methods.

Hasofer and Lind (1974); the second order is that of Hohenbichler and Rackwitz (1988).
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from seqdesign.errors import InputError, SeqdesignError, check_count
from seqdesign.estimators.exact_slopes import ExactSlopes
from seqdesign.estimators.method import Method, Task
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling import design_points
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.design_points import DesignPoints
from seqdesign.sampling.design_values import described
from seqdesign.sampling.estimate import Estimate, with_spread
from seqdesign.sampling.spread import Spread
from seqdesign.sampling.weighted import MAX_TILT, shares

MOST_STARTS = 1000
_ITERATIONS = 50
# The distances of the search are in standard deviations.
_TOLERANCE = 2e-3  # An error of this size in a design point changes its probability by about 1%.
_STEP = 1e-2  # The forward differences are wide enough to pass over a solver's rounding.
_REACH = 37  # Beyond this, a probability underflows.
_ARRIVED = 0.1  # A search that ends this near the limit state has found a design point.
_ON_THE_PLANE = 0.01  # A start this near the first design point's plane confirms that plane.
_CURVATURE_STEP = 0.2
_MINOR = 1e-3  # A design point with less than this share of the first one's probability is dropped.
_FEW_INPUTS = 8  # With more inputs, runs are saved on the other starts and on the curvatures.
# The second-order formula has a pole where 1 + beta * curvature is zero, so that has a floor.
_FLATTEST = 0.05


def _elsewhere(first: DesignPoints, starts: Array, margins: Array) -> Array:
    """Return which starts have a margin that the first design point's plane does not predict."""
    (point,), (gradient,) = first.points, first.gradients
    misses = np.abs(margins - (starts - point) @ gradient)
    return ~(misses < _ON_THE_PLANE * np.linalg.norm(gradient)) | ~(first.offsets < _ARRIVED)


def find_design_points(
    task: Task, loss: Loss, limit: float, starts: int, tolerance: float, sampled: bool = False
) -> tuple[Array, Array]:
    """Return the design points that matter, nearest first, and the margin's gradients there.

    Args:
        sampled: as for ``Task.response``.
    """
    if stepped := task.view.stepped:
        raise InputError(
            f"{stepped[0]!r} is discrete, or has a point mass, and this method follows slopes to "
            "design points. Use CrossEntropy, SubsetSimulation or a campaign."
        )

    def search(origins: Array) -> DesignPoints:
        by_differences = partial(
            design_points.search,
            lambda v, _: limit - loss(v),
            origins,
            iterations=_ITERATIONS,
            tolerance=tolerance,
            step=_STEP,
            reach=_REACH,
        )
        exact = ExactSlopes(task, limit, sampled)
        found = by_differences(exact=exact)
        return (
            found
            if exact.are_confirmed(found.points, found.offsets < _ARRIVED)
            else by_differences()
        )

    origins = design_points.spread_starts(starts, task.dimension, task.rng("starts"))
    if task.dimension <= _FEW_INPUTS or starts == 1:
        found = search(origins)
    else:  # A gradient costs many runs, but one run shows if a start leads to the same place.
        found, others = search(origins[:1]), origins[1:]
        if len(others := others[_elsewhere(found, others, limit - loss(others))]):
            found = DesignPoints(*map(np.concatenate, zip(found, search(others), strict=True)))
    arrived = found.offsets < _ARRIVED
    points, gradients = found.points[arrived], found.gradients[arrived]
    kept = design_points.distinct(points)
    mass = ndtr(-np.linalg.norm(points[kept], axis=1))
    kept = [i for i, m in zip(kept, mass, strict=True) if m >= _MINOR * mass[0]]
    return points[kept], gradients[kept]


def _mean_bend(loss: Loss, point: Array, tangents: Array) -> Array:
    """Return the margin's second derivatives as if all were equal, from a few directions."""
    signs = stream(0, "curvature").choice([-1.0, 1.0], (_FEW_INPUTS, len(tangents)))
    steps = signs @ tangents / math.sqrt(len(tangents))
    values = loss(np.vstack([point, point + steps, point - steps]))
    return np.full(len(tangents), 2 * (values[0] - values[1:].mean()) / _CURVATURE_STEP**2)


def _principal_bends(loss: Loss, point: Array, tangents: Array) -> Array:
    """Return the eigenvalues of the margin's Hessian in the tangent plane."""
    pairs = list(itertools.combinations_with_replacement(range(len(tangents)), 2))
    steps = np.array([(tangents[i] + tangents[j]) / 2 for i, j in pairs])
    values = loss(np.vstack([point, point + steps, point - steps]))
    bends = np.zeros((len(tangents),) * 2)
    rows, columns = np.transpose(pairs)
    bends[rows, columns] = bends[columns, rows] = 2 * values[0] - values[1:].reshape(2, -1).sum(0)
    hessian = (2 * bends - (bends.diagonal() + bends.diagonal()[:, None]) / 2) / _CURVATURE_STEP**2
    return np.linalg.eigvalsh(hessian)


def _second_order_factor(
    loss: Loss, point: Array, gradient: Array, beta: float, in_full: bool
) -> float:
    """Return Hohenbichler's correction, from the curvatures of the limit state."""
    if not len(tangents := _CURVATURE_STEP * null_space(gradient[None]).T):
        return 1.0
    bends = _principal_bends if in_full or len(point) <= _FEW_INPUTS else _mean_bend
    curvatures = np.sign(beta) * bends(loss, point, tangents) / np.linalg.norm(gradient)
    hazard = math.exp(-0.5 * beta**2) / math.sqrt(2 * math.pi) / ndtr(-abs(beta))
    return float(np.prod(np.maximum(1 + hazard * curvatures, _FLATTEST) ** -0.5))


@dataclass(frozen=True, kw_only=True)
class FORM(Method):
    """The first-order reliability method, which puts a plane through each design point.

    With ``second_order`` it is SORM, which puts a paraboloid there instead. The search uses exact
    gradients where the model has them, and checks them at the design points.

    The method has no sampling error, and gives no bound on the error of its approximation. As a
    hint of that error, the estimate's ``sampling_std`` holds the gap between the two orders. With
    more than 8 inputs, the first-order method takes the gap from the mean curvature alone. The
    estimate's ``sensitivity`` holds the importance factors.

    Args:
        second_order: correct for the curvatures.
        starts: how many searches for design points are made. The first starts from the origin.
    """

    second_order: bool = False
    starts: int = 9

    def __post_init__(self) -> None:
        check_count("starts", self.starts, 1, MOST_STARTS)

    def __call__(self, task: Task) -> Estimate:
        view, quantity = task.view, task.target.quantity
        limit = self._failure_limit(task)
        task.refuse_scatter(self)
        loss = task.loss(sampled=False)
        points, gradients = find_design_points(task, loss, limit, self.starts, _TOLERANCE)
        if not len(points):
            raise SeqdesignError(
                f"FORM found no point at which {quantity.node!r} reaches its limit. The event "
                "may be impossible or certain, or the node not smooth. Try CrossEntropy."
            )
        normals = -gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        betas = np.copysign(np.linalg.norm(points, axis=1), (points * normals).sum(1))
        far = ndtr(-np.abs(betas))  # the probability on the far side of each plane
        factors = [
            _second_order_factor(loss, p, g, b, self.second_order)
            for p, g, b in zip(points, gradients, betas, strict=True)
        ]
        orders = np.minimum([far.sum(), far @ factors], 1)  # as if the regions did not overlap
        first, second = (orders if betas[0] > 0 else 1 - orders).tolist()
        value = second if self.second_order else first
        parts = far / far.sum()
        importance = far @ normals**2
        of_inputs = importance[view.layout.input_columns]
        of_parameters = importance[view.layout.joint_parameter_columns]
        correction = view.joined().u_correction
        if correction and correction.matters_at(points):
            task.warnings.append(
                "The parameters' joint posterior is far from normal, and FORM sees only a normal "
                "one around it. The answer may be off by any factor: use a sampling method."
            )
        estimate = Estimate(
            quantity=quantity,
            value=value,
            sampling_std=abs(second - first),
            sensitivity=shares(view.layout.u_nodes, of_inputs),
            uncertainty=shares(view.parameters, of_parameters),
            design_points=tuple(
                described(view.joined(), point, point, beta, share, predicted=False)
                for point, beta, share in zip(points, betas.tolist(), parts.tolist(), strict=True)
            ),
            warnings=(
                f"FORM approximates the limit state at {len(points)} design point(s), and its "
                "interval is no bound on the error of that. Check it with a sampling method.",
            ),
            diagnostics={
                "first_order": first,
                "second_order": second,
                "reliability_indices": betas.tolist(),
                "design_points": [_physical(task, point) for point in points],
            },
        )
        if not view.parameters:
            return estimate
        if not view.layout.inputs:
            return with_spread(estimate, Spread.of_an_event(value))
        tilt = min(math.sqrt(of_parameters.sum() / importance.sum()), MAX_TILT)
        return with_spread(estimate, Spread.beyond_a_plane(-float(ndtri(value)), tilt))


def _physical(task: Task, point: Array) -> dict[str, Any]:
    """Return the inputs and parameters at a point, with NaN for any that needs a run."""
    view = task.view.joined()
    values = view.at_point(point)
    return {name: values[name] for name in view.layout.u_nodes if name in values}
