"""The map from a node's inputs to the coordinates that its GP works in."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from seqdesign.probability.distribution import Distribution
from seqdesign.probability.tensors import HUGE, Array, interpolate
from seqdesign.surrogates.precision import CONSTANT, FURTHEST_SCORE

# The knots of a table of normal scores: past any probe, in steps of 0.02.
_SCORES = torch.linspace(-10, 10, 1001, dtype=torch.float64)
# The coordinate of an infinite input, which the output of another simulator can be. So far out, a
# GP is sure only of a trend that its results show to be exactly straight.
_INFINITE = 1e3
_RESOLVED = 1e-11  # relative: the least step of a table that float64 can interpolate
_SKEWED = 1.01  # a table whose steps differ by less is a straight line
_LINEAR_BELOW = 1e-3  # of an input's median: where its logarithm ends, so that zero is no pole
_PURE_END = 1e-12  # the same for a pure logarithm
_RARELY, _NEARER = 3.5, 2.0  # at this score, an input is so many times nearer zero than a lognormal
_APART = 6.0  # standard deviations between a point mass that is set apart and any other value


Coordinate = Callable[[Tensor], Tensor]


def _normal_score(table: Tensor, x: Tensor) -> Tensor:
    return interpolate(x, table, _SCORES).clamp(-FURTHEST_SCORE, FURTHEST_SCORE)


def _logarithm(median: float, cov: float, end: float, x: Tensor) -> Tensor:
    return (torch.asinh(x / (end * median)) - math.asinh(1 / end)) / cov


def _point_masses_apart(masses: Tensor, centre: Tensor, spread: Tensor, x: Tensor) -> Tensor:
    z = (x - centre) / spread
    for index, mass in enumerate(masses):
        z = z.where(x != mass, (index + 2) * _APART)
    return z


class InputScaling:
    """Standardises each input by the mean and spread of ``n x d`` typical ``samples``.

    Args:
        special: by column, a coordinate to use instead.
    """

    def __init__(self, samples: Tensor, special: Mapping[int, Coordinate] | None = None) -> None:
        self._samples, self._special = samples, special or {}
        if not (finite := samples.isfinite().all(1)).all() and finite.sum() > 1:
            samples = samples[finite]
        self.centre = samples.mean(0)
        spread = samples.std(0)
        varies = spread > CONSTANT * self.centre.abs()
        self.spread = spread.where(varies, self.centre.abs().where(self.centre != 0, 1.0))

    def by_normal_score(self, marginals: Mapping[int, Distribution]) -> "InputScaling | None":
        """The same, but with skewed inputs replaced by their normal scores; None if none is."""
        scores: dict[int, Coordinate] = {}
        for column, marginal in marginals.items():
            table = marginal.from_normal(_SCORES).to(self.centre)
            steps = table.diff()
            # Next to a bound other than zero, float64 cannot tell the scores apart.
            resolved = table.isfinite().all() and (steps > _RESOLVED * table[1:].abs()).all()
            if resolved and steps.max() > _SKEWED * steps.min():
                scores[column] = partial(_normal_score, table)
        return InputScaling(self._samples, scores) if scores else None

    def by_logarithm(
        self, marginals: Mapping[int, Distribution], pure: bool = False
    ) -> "InputScaling | None":
        """With positive inputs replaced by their logarithms, as suits a stiffness or an area.

        None unless one of them comes far nearer to zero than its normal score would show.

        Args:
            pure: take the logarithm of any positive input, and nearly all the way to zero. The
                gradient at a run near zero shows whether the response follows it so far.
        """
        logarithms: dict[int, Coordinate] = {}
        telling = False
        for column, marginal in marginals.items():
            low, median = marginal.from_normal([-_RARELY, 0.0]).tolist()
            if median > 0 and float(marginal.from_normal(_SCORES[0])) >= 0:
                cov = float(self.spread[column]) / median
                logarithms[column] = partial(
                    _logarithm, median, cov, _PURE_END if pure else _LINEAR_BELOW
                )
                telling |= pure or low < median * math.exp(-_RARELY * cov) / _NEARER
        return InputScaling(self._samples, logarithms) if telling else None

    def with_point_masses_apart(self, columns: Iterable[int]) -> "InputScaling | None":
        """With each point mass of an otherwise continuous input moved far from its neighbours.

        Such a value may stand for a scenario of its own. None if no input has one.
        """
        apart: dict[int, Coordinate] = {}
        for column in columns:
            values, counts = self._samples[:, column].unique(return_counts=True)
            if 0 < len(masses := values[counts > 1]) < math.sqrt(len(values)):
                scale = self.centre[column], self.spread[column]
                apart[column] = partial(_point_masses_apart, masses, *scale)
        return InputScaling(self._samples, apart) if apart else None

    def by_column(self, scalings: Sequence["InputScaling"], choices: Array) -> "InputScaling":
        """With each input in the coordinate that it has in the scaling of its own choice."""
        chosen = enumerate(scalings[choice]._special for choice in choices)  # noqa: SLF001
        return InputScaling(self._samples, {i: own[i] for i, own in chosen if i in own})

    def __call__(self, x: Tensor) -> Tensor:
        z = (x - self.centre) / self.spread
        if (infinite := x.abs() > HUGE).any():
            z = torch.where(infinite, _INFINITE * x.sign(), z)
        for column, coordinate in self._special.items():
            z[..., column] = coordinate(x[..., column])
        return z

    def undo(self, z: Tensor) -> Tensor:
        """Back to the node's units, for a scaling that uses no normal scores."""
        return self.centre + self.spread * z
