"""The weights that turn standard normal draws of the parameters into their posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqdesign.model.joint_posterior import Chart
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import Array

_FALL = 1.5  # makes the worth across a normal ridge fall with the cube of the distance
_IMPOSSIBLE = -1e4  # a log weight that underflows to zero, and can still be subtracted


@dataclass(frozen=True)
class Correction:
    """Attributes:
    groups: the columns of a point that each chart takes.
    """

    groups: Sequence[tuple[list[int], Chart]]

    def __call__(self, points: Array) -> Array:
        """The log weight of each of ``n x d`` points."""
        logs = [chart.log_weight(points[:, columns]) for columns, chart in self.groups]
        return np.sum(logs, axis=0).clip(min=_IMPOSSIBLE)

    @property
    def error(self) -> float:
        """The relative standard error of the weights' common factor."""
        return math.hypot(*(chart.posterior.evidence_error for _, chart in self.groups))

    @property
    def _typical(self) -> float:
        return sum(chart.typical_log_weight for _, chart in self.groups)

    @property
    def efficiency(self) -> float:
        """About the share of standard normal draws that the posterior would keep."""
        return math.exp(-max(self._typical, 0.0))

    def outskirts(self, dimension: int) -> NormalMixture:
        """A density of whole points that visits every branch and end of each posterior."""
        each = [chart.outskirts.placed(columns, dimension) for columns, chart in self.groups]
        return NormalMixture([component for mixture in each for component in mixture.components])

    def worth(self, log_weights: Array) -> Array:
        """From 0 for a point that the posterior rules out, to 1 for one as good as its own.

        It falls far more slowly than the weight, since a rare event may lie well off a ridge.
        """
        return (1 + (self._typical - log_weights).clip(min=0)) ** -_FALL
