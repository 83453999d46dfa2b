"""Widening a GP's standard deviation where its own results show that it is too small.

One fitted variance averages over quiet regions and rough ones. So it is too small at a kink or a
dip, which is where a failure region hides. Also, residuals test the GP only within the range of the
results. Beyond that range, a true response goes on curving while the GP falls back to its trend.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from seqdesign.surrogates.groups import share_most_inputs
from seqdesign.surrogates.posterior import chunks
from seqdesign.surrogates.residuals import CHANCE, Residuals

_AT_A_RUN = 1e-6  # It is added to a squared distance, so that a run's own weight stays finite.
# The largest factor on the std of an extrapolation. It is reached at twice the results' range.
# Without a limit, a prediction far past all the results would be no surer to lie past them than a
# near one.
_MOST_BEYOND = 4.0


class LocalInflation:
    """Multiplies the variance by the nearby mean squared score, where that is clearly above one.

    Args:
        shows_its_range: whether the results span the values that the function usually takes. A
            prediction outside them is then an extrapolation.
        between_groups: if the runs come in groups, a function that returns the variance from one
            group to the next. It is added at any point that lies outside all the groups.
    """

    def __init__(
        self,
        residuals: Residuals,
        shows_its_range: bool,
        between_groups: Callable[[], float] | None,
    ) -> None:
        low, high = residuals.values.aminmax()
        self._middle = (low + high) / 2
        self._half_range = (high - low) / 2 if shows_its_range and high > low else torch.inf
        self._inputs = residuals.inputs
        self._norms = self._inputs.square().sum(-1) + _AT_A_RUN
        self._between_groups = between_groups and cache(torch.no_grad()(between_groups))
        # Where an error is mostly known noise, a large one says little about the GP.
        of_the_gp = (1 - residuals.known_noise / residuals.variances).clamp_min(0)
        squares = 1 + of_the_gp * (residuals.scores**2 - 1)
        self._terms = torch.stack([squares, residuals.known_noise, torch.ones_like(squares)], -1)

    def _nearby(self, x: Tensor) -> Tensor:
        """Return ``n x 2`` means of the squared score and the noise, weighted by distance^-4."""
        squared = torch.addmm(self._norms, x, self._inputs.T, alpha=-2)
        squared.add_(x.square().sum(-1, True))
        sums = (squared * squared).reciprocal() @ self._terms
        return sums[:, :2] / sums[:, 2:]

    def _of_a_new_group(self, x: Tensor) -> Tensor | float:
        if self._between_groups is None:
            return 0.0
        parts = chunks(x.detach(), len(self._inputs))
        is_new = ~torch.cat([share_most_inputs(part, self._inputs).any(1) for part in parts])
        return self._between_groups() * is_new.reshape(x.shape[:-1]).to(x) if is_new.any() else 0.0

    def _beyond_the_results(self, mean: Tensor) -> Tensor:
        """Return the factor on the standard deviation of a prediction outside the results' range.

        The terms that a fit has missed are of a higher order than those it has found, so their
        share of the error grows with the square of the distance.
        """
        return ((mean - self._middle) / self._half_range).square().clamp(1, _MOST_BEYOND)

    def __call__(self, x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the factor on the standard deviation at ``... x d`` scaled inputs."""
        means = torch.cat([self._nearby(part) for part in chunks(x, len(self._inputs))])
        squares, noise = means.T.reshape(2, *x.shape[:-1])
        # Beside a run, the variance is that of its noise, which needs no widening.
        added = (variance - noise).clamp_min(0) * (squares - CHANCE - 1).clamp_min(0)
        nearby = (1 + (added + self._of_a_new_group(x)) / variance).sqrt()
        return nearby * self._beyond_the_results(mean)
