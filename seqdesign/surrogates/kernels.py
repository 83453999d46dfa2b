"""The GPyTorch kernels that seqdesign adds."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from seqdesign.surrogates.posterior import Posterior, Prior
from seqdesign.surrogates.predictor import TINY_VARIANCE

CONSTANT_VARIANCE = 4.0  # of standardised data: their mean may be two stds from the function's
_REMEMBERED = 8  # sets of points: the runs up to each fidelity above, and those being predicted


class TrendedMatern(Kernel):
    """Matern 5/2 on ``x @ metric``, plus a random constant, linear and quadratic trend.

    It equals a sum of GPyTorch's own kernels, in a fraction of the passes over memory.

    Args:
        metric: ``d x k``; the inverse length scales, then any learned directions.
        variances: of the Matern, linear and quadratic terms, and of each input's own square.
        rough: the share of the Matern term that is 3/2 and not 5/2, which serves a kink.
    """

    def __init__(self, metric: Tensor, variances: tuple[float, ...], rough: float = 0.0) -> None:
        super().__init__()
        self.metric, self.variances = metric * math.sqrt(5), variances
        self.rough = rough

    def _trend(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        _, linear, quadratic, additive = self.variances
        if diag:
            terms = x1 * x2
            product = terms.sum(-1)
            squares = (terms * terms).sum(-1).mul_(additive)
        else:
            product = x1 @ x2.mT
            squares = x1**2 @ (additive * x2**2).mT
        slope = (product * quadratic).add_(linear)
        return squares.add_(CONSTANT_VARIANCE).addcmul_(product, slope)

    def _squared_distance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        a, b = x1 @ self.metric, x2 @ self.metric
        if diag:
            return (a - b).square().sum(-1)
        cross = a @ (-2 * b.mT)
        return cross.add_((a * a).sum(-1, True)).add_((b * b).sum(-1).unsqueeze(-2))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        matern = self.variances[0]
        trend = self._trend(x1, x2, diag)
        if diag and x1 is x2:
            return trend + matern
        squared = self._squared_distance(x1, x2, diag)
        distance = squared.clamp_min_(TINY_VARIANCE).sqrt()
        shape = torch.add(distance, squared, alpha=(1 - self.rough) / 3).add_(1)
        return trend.addcmul_(shape, distance.neg().exp_(), value=matern)


class Rescaled(Kernel):
    """``factor`` times ``kernel``, on inputs that have been through ``transform``."""

    def __init__(
        self, kernel: Kernel, transform: Callable[[Tensor], Tensor], factor: float
    ) -> None:
        super().__init__()
        self.inner, self.transform, self.factor = Prior(kernel), transform, factor

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a = self.transform(x1)
        return self.factor * self.inner.covariance(a, a if x2 is x1 else self.transform(x2), diag)


class LowerMean:
    """The posterior mean of the fidelity below.

    Each fidelity's kernel asks for it, and so does the kernel that gives it. Found afresh each
    time, the work would treble with each fidelity.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._latest: list[tuple[Tensor, Tensor]] = []

    def beside(self, points: Tensor, others: Tensor, covariance: Tensor) -> Tensor:
        """At ``points``, whose prior ``covariance`` with ``others`` may hold all it needs."""
        runs = self._posterior.x
        if covariance.ndim == others.ndim == 2 and torch.equal(others[: len(runs)], runs):
            cross = covariance[:, : len(runs)]
            return self._remember((points, self._posterior.mean(points, cross)))
        return self(points)

    def _remember(self, pair: tuple[Tensor, Tensor]) -> Tensor:
        if not pair[0].requires_grad:
            self._latest = [pair, *(k for k in self._latest if k is not pair)][:_REMEMBERED]
        return pair[1]

    def __call__(self, points: Tensor) -> Tensor:
        flat = points.reshape(-1, points.shape[-1])
        latest = () if flat.requires_grad else self._latest
        known = next((pair for pair in latest if torch.equal(pair[0], flat)), None)
        mean = self._remember(known or (flat, self._posterior.mean(flat)))
        return mean.reshape(points.shape[:-1])


class LadderKernel(Kernel):
    """One more fidelity: ``f(x) = slope * below(x) + discrepancy(x)``.

    The last input column is the fidelity. ``feature`` is the posterior mean of the one below; a
    random multiple of it in the discrepancy stands for the uncertainty of ``slope``.
    """

    def __init__(
        self,
        below: Prior,
        discrepancy: Prior,
        fidelity: int,
        slope: float,
        feature: LowerMean,
    ) -> None:
        super().__init__()
        self.below, self.discrepancy = below, discrepancy
        self.fidelity, self.slope, self.feature = fidelity, slope, feature

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        def pair(a: Tensor, b: Tensor) -> Tensor:
            return a * b if diag else a.unsqueeze(-1) * b.unsqueeze(-2)

        top1, top2 = ((x[..., -1] >= self.fidelity).to(x) for x in (x1, x2))
        lower = self.below.covariance(x1, x2, diag)
        total = lower * pair(1 + (self.slope - 1) * top1, 1 + (self.slope - 1) * top2)
        # Most runs are of cheaper models, which have no share in the discrepancy.
        columns = (
            slice(None) if diag or x2.ndim > 2 or not len(x2) else slice(int(top2.argmax()), None)
        )
        own = self.discrepancy.covariance(x1, x2 if diag else x2[..., columns, :], diag)
        if self.slope:
            feature = self.feature(x1) if diag else self.feature.beside(x1, x2, lower)
            own = own + pair(feature, (feature if x2 is x1 else self.feature(x2))[..., columns])
        total[..., columns] += pair(top1, top2[..., columns]) * own
        return total
