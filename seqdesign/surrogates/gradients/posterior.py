"""A GP that is conditioned on derivatives as well as on values.

The derivatives belong to the prior, so that anything which conditions a GP on further values or
intervals keeps them. A run counts once, however many numbers it brings: it is validated with its
gradient left out too, and only its value counts towards the evidence.
"""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from seqdesign.surrogates.gaussian_process import without_fidelity
from seqdesign.surrogates.gradients.kernel import Derivatives, SumOfTerms
from seqdesign.surrogates.posterior import Posterior, Prior, factorised
from seqdesign.surrogates.precision import FIT_JITTER


@dataclass(frozen=True)
class PriorWithDerivatives(Prior):
    """A GP prior together with observed derivatives.

    Its points have the fidelity in a last column. The first values that it is conditioned on must
    be those at ``at.x``.

    Attributes:
        own_kernel: the kernel, for points without that column.
        misses: by how much each derivative differs from that of the mean.
        noise: the variance of each derivative's error.
    """

    own_kernel: SumOfTerms = field(kw_only=True)
    at: Derivatives = field(kw_only=True)
    misses: Tensor = field(kw_only=True)
    noise: Tensor = field(kw_only=True)

    @cached_property
    def among_derivatives(self) -> Tensor:
        return self.own_kernel.among_derivatives(self.at)

    def with_derivatives(self, points: Tensor) -> Tensor:
        return self.own_kernel.with_derivatives(without_fidelity(points), self.at)

    def given(self, x: Tensor, y: Tensor, noise: Tensor) -> Posterior:
        return PosteriorWithDerivatives(self, x, y, noise)


class PosteriorWithDerivatives(Posterior):
    """A posterior whose observations are the derivatives, followed by the values."""

    prior: PriorWithDerivatives

    def _observations(self) -> tuple[Tensor, Tensor, Tensor]:
        prior = self.prior
        among_values, misses, noise = super()._observations()
        cross = prior.with_derivatives(self.x)
        upper = torch.cat([prior.among_derivatives, cross.T], 1)
        matrix = torch.cat([upper, torch.cat([cross, among_values], 1)])
        own_noise = prior.noise + FIT_JITTER * prior.among_derivatives.diagonal()
        return matrix, torch.cat([prior.misses, misses]), torch.cat([own_noise, noise])

    def _cross(self, x: Tensor) -> Tensor:
        return torch.cat([self.prior.with_derivatives(x), super()._cross(x)], 1)

    @cached_property
    def _weighted_directions(self) -> Derivatives:
        """One direction for each run: the sum of its directions, times their posterior weights."""
        at = self.prior.at
        weighted = at.directions * self._weights[: len(at.runs), None]
        sums = torch.zeros_like(at.x).index_add_(0, at.runs, weighted)
        return Derivatives(at.x, torch.arange(len(at.x), device=at.x.device), sums)

    def mean(self, x: Tensor, cross: Tensor | None = None) -> Tensor:
        """Return the mean at ``n x d`` points, at a cost per run and not per derivative."""
        prior = self.prior
        each = prior.own_kernel.with_derivatives(without_fidelity(x), self._weighted_directions)
        of_values = super()._cross(x) @ self._weights[len(prior.misses) :]
        return prior.mean(x) + each.sum(-1) + of_values

    @property
    def _owners(self) -> Tensor:
        """For each observation, the index of its run."""
        return torch.cat([self.prior.at.runs, torch.arange(len(self.x), device=self.x.device)])

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each value's error and variance when predicted without it or its gradient."""
        rows, owners = self.whiten(torch.eye(len(self.factor)).to(self.x)), self._owners
        errors, variances = [], []
        for run in range(len(self.x)):
            # The run's own block of the precision matrix is the square of this triangle.
            basis, triangle = torch.linalg.qr(rows[owners == run].T)
            errors.append(basis[:, -1] @ self.innovations / triangle[-1, -1])
            variances.append(triangle[-1, -1] ** -2)
        return torch.stack(errors), torch.stack(variances)

    def log_evidence(self, latest: int) -> float:
        """Return the log density of each value given the earlier runs, summed over all of them."""
        matrix, misses, noise = self._observations()
        is_value = torch.arange(len(misses), device=misses.device) >= len(self.prior.misses)
        order = (2 * self._owners - is_value.int()).argsort(stable=True)
        factor, _ = factorised(matrix[order][:, order], noise[order])
        scores = torch.linalg.solve_triangular(factor, misses[order, None], upper=False)[:, 0]
        return -float((scores**2 / 2 + factor.diagonal().log())[is_value[order]].sum())
