"""An output that grows without bound before it is infinite, as a crack or a buckling sway does.

Its reciprocal passes smoothly through zero there. So one GP serves both sides, and a large finite
result tells how near the edge is, which a classifier could not use.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.predictor import Learner, OutputMap
from seqdesign.surrogates.warping import Warp

_SPARE_RUNS = 3  # finite results, beyond one for each input
_SKEWED = 3.0  # their top lies so many times further from their median than their lower tenth does
_WIDTHS = (1.0, 4.0)  # of the straight part of the map, in that lower distance


@dataclass(frozen=True)
class Reciprocal:
    """Straight on one ``side`` of ``centre``, and with infinity at zero on the other."""

    centre: float
    width: float
    side: int
    inner: OutputMap

    @property
    def scale(self) -> float:
        return self.width * self.inner.scale

    def squeezed(self, y: Tensor) -> Tensor:
        t = self.side * (y - self.centre) / self.width
        root = (t * t + 4).sqrt()
        return self.side * torch.where(t > 0, -2 / (t + root), (t - root) / 2)

    def log_slopes(self, y: Tensor) -> Tensor:
        """Of :meth:`squeezed`."""
        return -(self.width * (1 + self.squeezed(y) ** -2)).log()

    def to_latent(self, y: Tensor) -> Tensor:
        return self.inner.to_latent(self.squeezed(y))

    def from_latent(self, z: Tensor) -> Tensor:
        w = self.side * self.inner.from_latent(z)
        t = torch.where(w < 0, w - 1 / w.clamp_max(-TINY), math.inf)
        return self.centre + self.side * self.width * t


def _fitted(
    learner: Learner, data: TrainingSet, endless: Array, outer: Reciprocal
) -> GaussianProcess:
    finite = data.best[~endless]
    squeezed = replace(finite, y=as_array(outer.squeezed(as_tensor(finite.y))))
    gp = learner.fit(replace(data, runs={max(data.runs): squeezed}))
    assert isinstance(gp, GaussianProcess)
    x = as_tensor(data.best.x[endless], data.typical.device)
    gp = gp.given_beyond(
        x,
        as_tensor(data.best.y[endless], x.device),
        outer.side,
        replace(outer, inner=gp.output_map()),
    )
    gp.log_evidence += float(outer.log_slopes(as_tensor(finite.y)).sum())
    return gp


def fit_runaway(learner: Learner, data: TrainingSet, side: int) -> GaussianProcess | None:
    """None unless its other results are exact numbers, which have a long tail on that side."""
    runs = data.best
    endless = runs.y == side * np.inf
    plain = learner.adaptive and len(data.runs) == 1 and not runs.noise_std.any()
    enough = runs.ordinary.sum() >= runs.x.shape[1] + _SPARE_RUNS
    if not (plain and enough and (runs.ordinary | endless).all()):
        return None
    low, median, top = np.quantile(side * runs.y[~endless], [0.1, 0.5, 1.0])
    if not top - median > _SKEWED * (median - low) > 0:
        return None
    maps = (
        Reciprocal(side * median, width * (median - low), side, Warp(0.0, 1.0)) for width in _WIDTHS
    )
    return max((_fitted(learner, data, endless, k) for k in maps), key=lambda gp: gp.log_evidence)
