"""The first- and second-order reliability methods."""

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
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.spread import Spread
from seqdesign.sampling.weighted import MAX_TILT, shares

_CURVATURE_STEP = 0.2
_NEAR_NORMAL = 0.8  # the efficiency of the weights of a posterior, above which they hardly matter


def find_design_points(
    task: Task, loss: Loss, limit: float, starts: int, tolerance: float
) -> tuple[Array, Array]:
    """The distinct design points that matter, nearest first, and the margin's gradients there."""
    found = design_points.search(
        lambda v, _: limit - loss(v),
        design_points.spread_starts(starts, task.dimension, task.rng("starts")),
        iterations=50,
        tolerance=tolerance,
        step=1e-2,
        reach=37,
    )
    points, gradients = found.points[found.offsets < 0.1], found.gradients[found.offsets < 0.1]
    kept = design_points.distinct(points)
    mass = ndtr(-np.linalg.norm(points[kept], axis=1))
    kept = [i for i, m in zip(kept, mass, strict=True) if m >= 1e-3 * mass[0]]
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
    return float(np.prod(np.maximum(1 + hazard * curvatures, 0.05) ** -0.5))


@dataclass(frozen=True, kw_only=True)
class FORM(Method):
    """A plane at each design point, or with ``second_order`` (SORM) a paraboloid.

    It has no sampling error and no bound on its own. ``sampling_std`` holds the gap between the
    two orders, as a hint of it. ``sensitivity`` holds the importance factors.

    Args:
        starts: searches for design points; the first is from the origin.
    """

    second_order: bool = False
    starts: int = 9

    def __post_init__(self) -> None:
        check_count("starts", self.starts, 1, 1000)

    def _estimate(self, task: Task) -> Estimate:
        limit, loss, view = self._require_failure(task)._limit, task.loss(), task.view
        points, gradients = find_design_points(task, loss, limit, self.starts, 2e-3)
        if not len(points):
            raise SeqdesignError(
                f"FORM found no point at which {task.quantity.node!r} reaches its limit. The event "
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
        value, factor, inputs = (
            (second if self.second_order else first),
            far @ normals**2,
            view.layout.u_size,
        )
        if (correction := view.e_correction()) and correction.efficiency < _NEAR_NORMAL:
            task.warnings.append(
                "The parameters' joint posterior is far from normal, and FORM sees only a normal "
                "one around it. The answer may be off by any factor: use a sampling method."
            )
        estimate = Estimate(
            quantity=task.quantity,
            value=value,
            sampling_std=abs(second - first),
            sensitivity=shares(view.layout.aleatory, factor[:inputs]),
            uncertainty=shares(view.parameters, factor[inputs:]),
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
        tilt = min(math.sqrt(factor[inputs:].sum() / factor.sum()), MAX_TILT)
        return estimate._spreading(Spread.beyond_a_plane(-float(ndtri(value)), tilt))


def _physical(task: Task, point: Array) -> dict[str, float]:
    """The inputs and parameters at a point; NaN for one that only a simulator run would give."""
    view = task.view.joined()
    values = view.cheap_values(point)
    return {name: values[name] for name in view.layout.aleatory if name in values}
