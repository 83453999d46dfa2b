"""A distribution held as a table of values against their standard normal scores."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from seqdesign.probability.tensors import Array, interpolate

_END_SPAN = 0.5  # a table is extended past each end with its slope over this span of scores
_LEAST_SLOPE = 1e-12  # keeps a table increasing for a value that is known exactly
_REACH = 8.0  # the largest score taken from samples; beyond it, their weights are lost in rounding


def _scores_between(masses: Array) -> Array:
    """Return the normal score at each boundary between the ordered ``masses``.

    Each is computed from the nearer tail, for precision.
    """
    below = np.cumsum(masses)[:-1] / masses.sum()
    above = np.cumsum(masses[::-1])[::-1][1:] / masses.sum()
    return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """A piecewise linear map from ``scores`` to ``values``. Both increase strictly."""

    scores: Array
    values: Array

    @classmethod
    def normal(cls, mean: float, std: float) -> "ScoreTable":
        ends = np.array([-1.0, 1.0])
        return cls(ends, mean + std * ends)

    @classmethod
    def through(cls, scores: Array, values: Array) -> "ScoreTable":
        """Build a table through the knots that rise, and extend each end with the slope near it."""
        finite = np.isfinite(scores)
        scores, first = np.unique(scores[finite], return_index=True)
        values = np.maximum.accumulate(values[finite][first]) + _LEAST_SLOPE * scores
        rising = np.diff(values, prepend=-np.inf) > 0
        scores, values = scores[rising], values[rising]
        steps = np.array([-_END_SPAN, _END_SPAN])
        ends = scores[[0, -1]] + steps
        beyond = 2 * values[[0, -1]] - np.interp(scores[[0, -1]] - steps, scores, values)
        return cls(np.r_[ends[0], scores, ends[1]], np.r_[beyond[0], values, beyond[1]])

    @classmethod
    def of_density(cls, nodes: Array, log_density: Array) -> "ScoreTable":
        """Build a table from a log density at ``nodes``, by the trapezoidal rule.

        The density must change little from one node to the next.
        """
        density = np.exp(log_density - log_density.max())
        masses = np.diff(nodes) * (density[1:] + density[:-1]) / 2
        return cls.through(_scores_between(masses), nodes[1:-1])

    @classmethod
    def of_samples(cls, values: Array, weights: Array, spacing: float) -> "ScoreTable":
        """Build a table from weighted samples, with knots that are ``spacing`` apart in score."""
        order = np.argsort(values)
        ordered = values[order]
        every = cls.through(_scores_between(weights[order]), (ordered[1:] + ordered[:-1]) / 2)
        knots = np.arange(max(every.scores[0], -_REACH), min(every.scores[-1], _REACH), spacing)
        return cls.through(knots, np.interp(knots, every.scores, every.values))

    def from_normal(self, score: Tensor) -> Tensor:
        return interpolate(score, self.scores, self.values)

    def to_normal(self, value: Tensor) -> Tensor:
        return interpolate(value, self.values, self.scores)

    def log_slope(self, score: Array) -> Array:
        slopes = np.diff(self.values) / np.diff(self.scores)
        return np.log(slopes)[np.searchsorted(self.scores, score).clip(1, len(slopes)) - 1]
