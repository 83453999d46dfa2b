"""Importance sampling around all the design points."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from seqdesign.errors import check_count
from seqdesign.estimators.form import find_design_points
from seqdesign.estimators.method import Method, Task
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Tail


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(Method):
    """Unit normals at every design point found, and a wide density for whatever they miss.

    For VaR and CVaR a pilot of a quarter as many samples finds the threshold first.

    Args:
        starts: searches for design points; the first is from the origin.
    """

    samples: int = 2000
    starts: int = 13

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("starts", self.starts, 1, 1000)

    def _estimate(self, task: Task) -> Estimate:
        loss, quantity, nominal = task.loss(), task.quantity, NormalMixture.nominal(task.dimension)
        if isinstance(quantity, Tail):
            pilot = nominal.defended(0.8, -float(ndtri(quantity._probability)))
            v, log_weights, *_ = task.draw(pilot, max(self.samples // 4, 200), task.rng("pilot"))
            limit = float(quantity._threshold(loss(v), np.exp(log_weights)))
        else:
            limit = self._require_failure(task)._limit
        points, gradients = find_design_points(task, loss, limit, self.starts, 0.05)
        if len(points):
            origin_fails = points[0] @ gradients[0] > 0
            proposal = NormalMixture.around(points).defended(0.8 if origin_fails else 0.15)
        else:
            proposal = nominal.defended(0.8, 5.0)
            task.warnings.append("No design point was found, so the samples were spread widely.")
        return task.importance_sample(loss, proposal, self.samples, design_points=len(points))
