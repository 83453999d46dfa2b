"""Kernels that are built on others: in other units, or over several fidelities."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from seqdesign.surrogates.posterior import Posterior, Prior

# The number of sets of points whose means are cached: enough for the runs up to each higher
# fidelity, and for the points being predicted.
_REMEMBERED = 8


class Rescaled(Kernel):
    """``factor`` times ``kernel``, on inputs that have been through ``transform``."""

    def __init__(
        self, kernel: Kernel, transform: Callable[[Tensor], Tensor], factor: float
    ) -> None:
        super().__init__()
        self.base_kernel, self.transform, self.factor = kernel, transform, factor

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a = self.transform(x1)
        b = a if x2 is x1 else self.transform(x2)
        return self.factor * Prior(self.base_kernel).covariance(a, b, diag)


class LowerMean:
    """The posterior mean of the fidelity below, with a cache of its latest values.

    Each fidelity's kernel needs this mean, and computing it calls the kernel below, which needs its
    own. Without the cache, the work would treble with each fidelity.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._latest: list[tuple[Tensor, Tensor]] = []

    def beside(self, points: Tensor, others: Tensor, covariance: Tensor) -> Tensor:
        """Return the mean at ``points``, reusing their prior ``covariance`` with ``others``.

        That is possible if ``others`` starts with the posterior's own runs. Otherwise the mean is
        found in the usual way.
        """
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
    """The kernel that adds one fidelity: ``f(x) = slope * below(x) + discrepancy(x)``.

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
        # Most runs are of cheaper models, to which the discrepancy does not apply. Skip them.
        columns = (
            slice(None) if diag or x2.ndim > 2 or not len(x2) else slice(int(top2.argmax()), None)
        )
        own = self.discrepancy.covariance(x1, x2 if diag else x2[..., columns, :], diag)
        if self.slope:
            feature = self.feature(x1) if diag else self.feature.beside(x1, x2, lower)
            own = own + pair(feature, (feature if x2 is x1 else self.feature(x2))[..., columns])
        total[..., columns] += pair(top1, top2[..., columns]) * own
        return total
