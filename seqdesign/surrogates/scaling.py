"""The map from a node's inputs to the coordinates that its GP works in."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from seqdesign.probability.distribution import Distribution
from seqdesign.probability.tensors import HUGE, Array, interpolate
from seqdesign.surrogates.precision import CONSTANT, FURTHEST_SCORE

# The knots of a table of normal scores. They reach past any probe, in steps of 0.02.
_SCORES = torch.linspace(-10, 10, 1001, dtype=torch.float64)
# The coordinate of an infinite input, which the output of another simulator can be. So far out, a
# GP is sure only of a trend that its results show to be exactly straight.
_INFINITE = 1e3
_RESOLVED = 1e-11  # the least relative step of a table that float64 can interpolate
_SKEWED = 1.01  # An input is skewed if its table's largest step is over this times its smallest.
# Below this share of an input's median, its logarithm turns into a straight line, so that it is
# finite at zero.
_LINEAR_BELOW = 1e-3
_PURE_END = 1e-12  # the same share, for a pure logarithm
# A logarithm is worth trying if, this many standard deviations below its median, an input is this
# many times nearer to zero than a lognormal one would be.
_RARELY, _NEARER = 3.5, 2.0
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
        special: by column, a function that gives the coordinate in place of standardising.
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
        """Return a scaling that maps skewed inputs to normal scores, or None if none is skewed."""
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
        """Return a scaling that takes the logarithm of positive inputs, such as a stiffness.

        Return None unless one of them comes far nearer to zero than a lognormal input would.
        Otherwise its normal score serves as well.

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
        """Return a scaling that moves each point mass of an input far from its other values.

        In an otherwise continuous input, such a value may stand for a scenario of its own. Return
        None if no input has one.
        """
        apart: dict[int, Coordinate] = {}
        for column in columns:
            values, counts = self._samples[:, column].unique(return_counts=True)
            if 0 < len(masses := values[counts > 1]) < math.sqrt(len(values)):
                scale = self.centre[column], self.spread[column]
                apart[column] = partial(_point_masses_apart, masses, *scale)
        return InputScaling(self._samples, apart) if apart else None

    def by_column(self, scalings: Sequence["InputScaling"], choices: Array) -> "InputScaling":
        """Return a scaling in which input ``i`` has its coordinate in ``scalings[choices[i]]``."""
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
        """Return the inputs in their own units, for a scaling that only standardises."""
        return self.centre + self.spread * z
