"""The map from a node's inputs to the coordinates that its GP works in."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from seqdesign.probability.distribution import Distribution

_REACH, _KNOTS = 10.0, 1001


class InputScaling:
    """Standardises each input by the mean and spread of ``n x d`` typical ``samples``."""

    def __init__(self, samples: Tensor) -> None:
        self.centre, spread = samples.mean(0), samples.std(0)
        varies = spread > 1e-13 * self.centre.abs()
        self.spread = spread.where(varies, self.centre.abs().where(self.centre != 0, 1.0))
        self._tables: dict[int, Tensor] = {}

    def by_normal_score(self, marginals: Mapping[int, Distribution]) -> "InputScaling | None":
        """The same, but with skewed inputs replaced by their normal scores; None if none is."""
        scores = torch.linspace(-_REACH, _REACH, _KNOTS, dtype=torch.float64)
        other = copy.copy(self)
        other._tables = {}
        for column, marginal in marginals.items():
            table = marginal.from_normal(scores).to(self.centre)
            steps = table.diff()
            # Next to a bound other than zero, float64 cannot tell the scores apart.
            resolved = table.isfinite().all() and (steps > 1e-11 * table[1:].abs()).all()
            if resolved and steps.max() > 1.01 * steps.min():
                other._tables[column] = table
        return other if other._tables else None

    def __call__(self, x: Tensor) -> Tensor:
        z = (x - self.centre) / self.spread
        for column, table in self._tables.items():
            values = x[..., column].contiguous()
            i = (torch.searchsorted(table, values) - 1).clamp_(0, _KNOTS - 2)
            position = i + (values - table[i]) / (table[i + 1] - table[i])
            z[..., column] = (position * (2 * _REACH / (_KNOTS - 1)) - _REACH).clamp(-20, 20)
        return z

    def undo(self, z: Tensor) -> Tensor:
        """Back to the node's units, for a scaling that uses no normal scores."""
        return self.centre + self.spread * z
