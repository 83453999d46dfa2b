"""The first- and second-order reliability methods.

Hasofer and Lind (1974); the second order is that of Hohenbichler and Rackwitz (1988).
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from seqdesign.errors import SeqdesignError, check_count
from seqdesign.estimators.method import Method, Task
from seqdesign.probability.tensors import Array
from seqdesign.sampling import design_points
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.estimate import Estimate, with_spread
from seqdesign.sampling.spread import Spread
from seqdesign.sampling.weighted import MAX_TILT, shares

MOST_STARTS = 1000
# The search, in standard deviations:
_ITERATIONS = 50
_TOLERANCE = 2e-3  # on a design point: about 1% of its probability
_STEP = 1e-2  # of the forward differences: wide enough to pass over a solver's rounding
_REACH = 37  # beyond which a probability underflows
_ARRIVED = 0.1  # from the limit state
_MINOR = 1e-3  # of the first design point's probability: one with less is dropped
# The curvatures:
_CURVATURE_STEP = 0.2
_FLATTEST = 0.05  # of 1 + beta times a curvature, at zero of which the formula has a pole
_NEAR_NORMAL = 0.8  # the efficiency of the weights of a posterior, above which they hardly matter


def find_design_points(
    task: Task, loss: Loss, limit: float, starts: int, tolerance: float
) -> tuple[Array, Array]:
    """The distinct design points that matter, nearest first, and the margin's gradients there."""
    found = design_points.search(
        lambda v, _: limit - loss(v),
        design_points.spread_starts(starts, task.dimension, task.rng("starts")),
        iterations=_ITERATIONS,
        tolerance=tolerance,
        step=_STEP,
        reach=_REACH,
    )
    arrived = found.offsets < _ARRIVED
    points, gradients = found.points[arrived], found.gradients[arrived]
    kept = design_points.distinct(points)
    mass = ndtr(-np.linalg.norm(points[kept], axis=1))
    kept = [i for i, m in zip(kept, mass, strict=True) if m >= _MINOR * mass[0]]
    return points[kept], gradients[kept]


def _second_order_factor(loss: Loss, point: Array, gradient: Array, beta: float) -> float:
    """Hohenbichler's correction, from the curvatures of the limit state."""
    tangents = _CURVATURE_STEP * null_space(gradient[None]).T
    pairs = list(itertools.combinations_with_replacement(range(len(tangents)), 2))
    if not pairs:
        return 1.0
    steps = np.array([(tangents[i] + tangents[j]) / 2 for i, j in pairs])
    values = loss(np.vstack([point, point + steps, point - steps]))
    bends = np.zeros((len(tangents),) * 2)
    rows, columns = np.transpose(pairs)
    bends[rows, columns] = bends[columns, rows] = 2 * values[0] - values[1:].reshape(2, -1).sum(0)
    hessian = (2 * bends - (bends.diagonal() + bends.diagonal()[:, None]) / 2) / _CURVATURE_STEP**2
    curvatures = np.sign(beta) * np.linalg.eigvalsh(hessian) / np.linalg.norm(gradient)
    hazard = math.exp(-0.5 * beta**2) / math.sqrt(2 * math.pi) / ndtr(-abs(beta))
    return float(np.prod(np.maximum(1 + hazard * curvatures, _FLATTEST) ** -0.5))


@dataclass(frozen=True, kw_only=True)
class FORM(Method):
    """A plane at each design point, or with ``second_order`` (SORM) a paraboloid.

    It has no sampling error and no bound on its own. ``sampling_std`` holds the gap between the
    two orders, as a hint of it. ``sensitivity`` holds the importance factors.

    Args:
        second_order: correct for the curvatures.
        starts: searches for design points; the first is from the origin.
    """

    second_order: bool = False
    starts: int = 9

    def __post_init__(self) -> None:
        check_count("starts", self.starts, 1, MOST_STARTS)

    def __call__(self, task: Task) -> Estimate:
        view, quantity = task.view, task.target.quantity
        limit = self._failure_limit(task)
        loss = task.loss()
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
            _second_order_factor(loss, p, g, b)
            for p, g, b in zip(points, gradients, betas, strict=True)
        ]
        orders = np.minimum([far.sum(), far @ factors], 1)  # as if the regions did not overlap
        first, second = (orders if betas[0] > 0 else 1 - orders).tolist()
        value = second if self.second_order else first
        importance = far @ normals**2
        of_inputs = importance[view.layout.input_columns]
        of_parameters = importance[view.layout.joint_parameter_columns]
        if (correction := view.e_correction()) and correction.efficiency < _NEAR_NORMAL:
            task.warnings.append(
                "The parameters' joint posterior is far from normal, and FORM sees only a normal "
                "one around it. The answer may be off by any factor: use a sampling method."
            )
        estimate = Estimate(
            quantity=quantity,
            value=value,
            sampling_std=abs(second - first),
            sensitivity=shares(view.layout.aleatory, of_inputs),
            uncertainty=shares(view.parameters, of_parameters),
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
        tilt = min(math.sqrt(of_parameters.sum() / importance.sum()), MAX_TILT)
        return with_spread(estimate, Spread.beyond_a_plane(-float(ndtri(value)), tilt))


def _physical(task: Task, point: Array) -> dict[str, float]:
    """The inputs and parameters at a point; NaN for one that only a simulator run would give."""
    view = task.view.joined()
    values = view.cheap_values(point)
    return {name: values[name] for name in view.layout.aleatory if name in values}
