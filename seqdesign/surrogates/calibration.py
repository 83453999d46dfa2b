"""Widening a stationary GP where its own data show that it errs."""

import torch
from torch import Tensor

from seqdesign.surrogates.posterior import Posterior, chunks

_CHANCE = 1.0  # a mean of two or three squared errors passes one by about this much by chance
_AT_A_RUN = 1e-6  # added to a squared distance, so that a run's own weight stays finite


class LocalCalibration:
    """The root mean square of the nearby leave-one-out errors, in stds, where it is clearly large.

    One fitted variance averages over quiet regions and rough ones, so it is too small at a
    kink or a dip, which is where a failure region hides. Only the ``latest`` results count:
    in a ladder, those of the best fidelity.
    """

    def __init__(self, posterior: Posterior, latest: int) -> None:
        errors, variances = (part[-latest:] for part in posterior.leave_one_out())
        self._x = posterior.x[-latest:]
        self._norms = self._x.square().sum(-1)
        self._terms = torch.stack([errors**2 / variances, torch.ones_like(errors)], -1)

    def _sums(self, x: Tensor) -> Tensor:
        """The sums of the squared errors and of their weights, which fall as distance to the -4."""
        squared = torch.addmm(self._norms + _AT_A_RUN, x, self._x.T, alpha=-2)
        squared.add_(x.square().sum(-1, True))
        return (squared * squared).reciprocal() @ self._terms

    def __call__(self, x: Tensor) -> Tensor:
        """The factor on the standard deviation at ``... x d`` points."""
        sums = torch.cat([self._sums(part) for part in chunks(x, len(self._x))])
        return (sums[:, 0] / sums[:, 1] - _CHANCE).clamp_min(1.0).sqrt().reshape(x.shape[:-1])
