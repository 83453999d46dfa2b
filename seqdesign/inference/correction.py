"""The weights that turn standard normal draws of the parameters into their posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqdesign.inference.joint_posterior import Chart
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor

_FALL = 1.5  # With this exponent, `worth` falls with the cube of the distance from a normal ridge.
_IMPOSSIBLE = -1e4  # a log weight that underflows to zero, and can still be subtracted
_NEAR_NORMAL = 0.8  # A posterior's weights hardly matter if their efficiency is above this.
# If a design point's weight differs from the usual one by this factor, so does its probability.
_MISWEIGHED = math.log(1.5)


@dataclass(frozen=True)
class Correction:
    """The importance weights that correct the charts of some joint posteriors.

    Attributes:
        groups: each chart, with the columns of a point that it applies to.
    """

    groups: Sequence[tuple[list[int], Chart]]

    def __call__(self, points: Array) -> Array:
        """Return the log weight of each of ``n x d`` points."""
        logs = [chart.log_weight(points[:, columns]) for columns, chart in self.groups]
        return np.sum(logs, axis=0).clip(min=_IMPOSSIBLE)

    @property
    def error(self) -> float:
        """The relative standard error of the weights' common factor."""
        return math.hypot(*(chart.posterior.evidence_error for _, chart in self.groups))

    @property
    def typical(self) -> float:
        """The median log weight of a draw from the posterior."""
        return sum(chart.typical_log_weight for _, chart in self.groups)

    @property
    def efficiency(self) -> float:
        """Roughly the share of standard normal draws that the posterior would keep."""
        return math.exp(-max(self.typical, 0.0))

    @property
    def near_normal(self) -> bool:
        """Whether the weights hardly matter for the bulk of the posterior."""
        return self.efficiency >= _NEAR_NORMAL

    def matters_at(self, points: Array) -> bool:
        """Return whether design points that were found without the weights would be misleading."""
        misweighed = np.abs(self(points) - self.typical) > _MISWEIGHED
        return not self.near_normal or bool(misweighed.any())

    @property
    def columns(self) -> list[int]:
        """The columns of all the charts, in the order of the charts."""
        return [column for columns, _ in self.groups for column in columns]

    def uncharted(self, points: Array) -> Array:
        """Return ``n x d`` points with :attr:`columns` mapped to the posteriors' coordinates."""
        points = points.copy()
        for columns, chart in self.groups:
            points[:, columns] = as_array(chart.from_normal(as_tensor(points[:, columns])))
        return points

    def charted(self, points: Array) -> Array:
        """Return the points in the charts' coordinates. This undoes :meth:`uncharted`."""
        points = points.copy()
        for columns, chart in self.groups:
            points[:, columns] = chart.map.to_normal(points[:, columns])
        return points

    def log_density(self, parameters: Array) -> Array:
        """Return the log density of the posterior, up to a constant.

        ``parameters`` holds only :attr:`columns`, in the coordinates that :meth:`uncharted` gives.
        """
        ends = np.cumsum([len(columns) for columns, _ in self.groups])
        parts = zip(self.groups, np.split(parameters, ends[:-1], axis=1), strict=True)
        ratios = [chart.posterior.log_ratio(own) for (_, chart), own in parts]
        return np.sum(ratios, axis=0) - 0.5 * (parameters**2).sum(1)

    def weighted_draws(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return draws of the posterior that reach far into its tails, and their weights.

        The draws have the form that :meth:`log_density` takes.
        """
        posteriors = [chart.posterior for _, chart in self.groups]
        count = max(len(posterior.points) for posterior in posteriors)
        draws, weights = [], np.ones(count)
        for posterior in posteriors:
            # Each of k posteriors keeps only the k-th root of its weights, and is resampled by the
            # rest. The product is then no more uneven than the weights of a single posterior.
            kept = posterior.weights ** (1 / len(posteriors))
            chosen = rng.permutation(systematic_choice(posterior.weights / kept, count, rng))
            draws.append(posterior.points[chosen])
            weights *= kept[chosen]
        return np.hstack(draws), weights

    def outskirts(self, dimension: int) -> NormalMixture:
        """Return a density over all the columns that covers each posterior's branches and tails."""
        each = [chart.outskirts.placed(columns, dimension) for columns, chart in self.groups]
        return NormalMixture([component for mixture in each for component in mixture.components])

    def worth(self, log_weights: Array) -> Array:
        """Return a measure of how plausible each point is under the posterior, from 0 to 1.

        It is near 0 for a point that the posterior rules out, and 1 for a point whose weight is at
        least that of a typical draw. It falls far more slowly than the weight, since a rare event
        may lie well off a ridge of the posterior.
        """
        return (1 + (self.typical - log_weights).clip(min=0)) ** -_FALL
