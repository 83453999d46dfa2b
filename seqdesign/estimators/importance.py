"""Importance sampling around all the design points (Au, Papadimitriou and Beck, 1999)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from seqdesign.errors import check_count
from seqdesign.estimators.form import MOST_STARTS, find_design_points
from seqdesign.estimators.method import Method, Task
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import TailRisk

# The pilot that places a tail's threshold has one in so many of the samples, and at least so many.
_PILOT_ONE_IN, _SMALLEST_PILOT = 4, 200
_TOLERANCE = 0.05  # A design point only centres a unit normal, so this loose tolerance is enough.
# The share of the samples that come from the inputs' own density and from a wide one. The first is
# the usual share, and the second applies if no design point is a guide to the event.
_DEFENCE, _BLIND_DEFENCE = 0.15, 0.8
# The radius of the wide density if no design point is found. It matches a probability of 3e-7.
_BLIND_RADIUS = 5.0


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(Method):
    """Importance sampling from a unit normal at each design point, and from a wide density.

    The wide density covers whatever the design points miss.

    For VaR and CVaR a pilot of a quarter as many samples finds the threshold first.

    Args:
        samples: the number of samples of the estimate, not counting the runs of the searches.
        starts: the number of searches for design points. The first starts from the origin.
    """

    samples: int = 2000
    starts: int = 13

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("starts", self.starts, 1, MOST_STARTS)

    def _threshold(self, task: Task, loss: Loss) -> float:
        if not isinstance(task.measure, TailRisk):
            return self._failure_limit(task)
        radius = -float(ndtri(task.measure.probability))
        pilot = NormalMixture.nominal(task.dimension).defended(_BLIND_DEFENCE, radius)
        count = max(self.samples // _PILOT_ONE_IN, _SMALLEST_PILOT)
        v, log_weights, *_ = task.draw(pilot, count, task.rng("pilot"))
        return float(task.measure.threshold(loss(v), np.exp(log_weights)))

    def __call__(self, task: Task) -> Estimate:
        task.refuse_scatter(self)
        loss = task.loss()
        threshold = self._threshold(task, loss)
        points, gradients = find_design_points(
            task, loss, threshold, self.starts, _TOLERANCE, sampled=True
        )
        if len(points):
            origin_fails = points[0] @ gradients[0] > 0
            defence = _BLIND_DEFENCE if origin_fails else _DEFENCE
            proposal = NormalMixture.around(points).curved().defended(defence)
        else:
            proposal = NormalMixture.nominal(task.dimension).defended(_BLIND_DEFENCE, _BLIND_RADIUS)
            task.warnings.append("No design point was found, so the samples were spread widely.")
        return task.importance_sample(loss, proposal, self.samples, design_points=len(points))
