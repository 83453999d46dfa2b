"""The linear algebra of an exact Gaussian process: factorise once, predict many times."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.tensors import TINY
from seqdesign.surrogates.precision import JITTER, RESOLUTION
from seqdesign.surrogates.predictor import TINY_VARIANCE, Projection

# These shares of each point's prior variance are tried in turn as jitter.
_JITTERS = (JITTER, 1e-10, 1e-8, 1e-6, 1e-4)
_CHUNK = 2**17  # kernel entries at a time: small enough to stay in cache
# the fewest rows in a chunk: with fewer, the calls cost more than the arithmetic
_FEWEST_ROWS = 256


@dataclass(frozen=True)
class Prior:
    """A GP prior on standardised values. ``basis`` adds a trend with unknown coefficients."""

    kernel: Kernel
    mean: Callable[[Tensor], Tensor] = field(default=lambda x: x.new_zeros(x.shape[:-1]))
    basis: Callable[[Tensor], Tensor] | None = None

    def covariance(self, a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
        """Return ``... x n x m`` covariances, or with ``diag`` the ``... x n`` paired ones."""
        if self.kernel.active_dims is not None:
            a, b = a[..., self.kernel.active_dims], b[..., self.kernel.active_dims]
        # forward() skips the lazy tensors of __call__, which cost more than the arithmetic.
        matrix = to_dense(self.kernel.forward(a, b, diag=diag))
        ignored = diag and matrix.ndim == a.ndim  # GPyTorch lets a kernel ignore `diag`
        return matrix.diagonal(dim1=-2, dim2=-1) if ignored else matrix

    def given(self, x: Tensor, y: Tensor, noise: Tensor) -> "Posterior":
        """Condition on ``n x d`` points with values ``y`` and noise variances ``noise``."""
        return Posterior(self, x, y, noise)


def chunks(x: Tensor, data: int) -> tuple[Tensor, ...]:
    """Split ``... x d`` points into matrices small enough to pair with ``data`` others."""
    return x.reshape(-1, x.shape[-1]).split(max(_FEWEST_ROWS, _CHUNK // max(data, 1)))


def factorised(matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor with the least jitter that works, and the diagonal it added.

    That diagonal is the noise or the jitter, whichever is larger.
    """
    for jitter in _JITTERS:
        added = torch.maximum(noise, jitter * matrix.diagonal())
        factor, failed = torch.linalg.cholesky_ex(matrix + added.diag())
        if not failed:
            return factor, added
    raise InputError("The kernel's matrix is not positive definite. Check its parameters.")


class Posterior:
    """``prior`` conditioned on ``n x d`` points with values ``y`` and noise variances ``noise``."""

    def __init__(self, prior: Prior, x: Tensor, y: Tensor, noise: Tensor) -> None:
        self.prior, self.x, self.y, self.noise = prior, x, y, noise
        matrix, misses, noise = self._observations()
        self.factor, self.noise_with_jitter = factorised(matrix, noise)
        # Each value's error, in standard deviations, when predicted from the ones before it.
        self.innovations = self.whiten(misses[None])[0]
        if prior.basis is not None:
            self.trend, self.trend_factor = torch.linalg.qr(self.whiten(prior.basis(x).T).T)
            self._coefficients = self.innovations @ self.trend
            self.innovations = self.innovations - self.trend @ self._coefficients

    def _observations(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the observations' prior covariance, offsets from the prior mean, and noise."""
        return Posterior._cross(self, self.x), self.y - self.prior.mean(self.x), self.noise

    def _cross(self, x: Tensor) -> Tensor:
        """Return the prior covariance of the values at ``n x d`` points with the observations."""
        return self.prior.covariance(x, self.x) if len(self.x) else x[:, :0]

    def whiten(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, rows, upper=True, left=False)

    def without_latest(self, count: int) -> "Posterior":
        kept = slice(len(self.x) - count)
        return self.prior.given(self.x[kept], self.y[kept], self.noise[kept])

    def with_jitter(self, jitter: float) -> "Posterior":
        """Return a copy with this share of each point's prior variance added to its noise."""
        added = jitter * self.prior.covariance(self.x, self.x, diag=True)
        return self.prior.given(self.x, self.y, self.noise + added)

    def log_density(self, latest: int) -> float:
        """Return the log density of the ``latest`` values given the rest, up to a constant."""
        rows = slice(len(self.factor) - latest, None)
        return -float((self.innovations[rows] ** 2 / 2 + self.factor.diagonal()[rows].log()).sum())

    def log_evidence(self, latest: int) -> float:
        """Return the log evidence of the ``latest`` values, by which candidates are compared."""
        return self.log_density(latest)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each value's leave-one-out error and variance, with the trend refitted."""
        rows = self.whiten(torch.eye(len(self.x)).to(self.x))
        if self.prior.basis is not None:
            rows = rows - rows @ self.trend @ self.trend.T
        variances = 1 / rows.square().sum(-1).clamp_min(TINY)
        return rows @ self.innovations * variances, variances

    def project(self, x: Tensor) -> Projection:
        cross = self._cross(x.reshape(-1, x.shape[-1]))
        explained = self.whiten(cross).reshape(*x.shape[:-1], len(self.factor))
        mean = self.prior.mean(x) + explained @ self.innovations
        if self.prior.basis is None:
            return Projection(x, mean, explained)
        basis = torch.linalg.solve_triangular(
            self.trend_factor, self.prior.basis(x), upper=True, left=False
        )
        mean = mean + basis @ self._coefficients
        return Projection(x, mean, explained, basis - explained @ self.trend)

    @cached_property
    def _weights(self) -> Tensor:
        column = self.innovations[:, None]
        return torch.linalg.solve_triangular(self.factor.T, column, upper=True)[:, 0]

    def mean(self, x: Tensor, cross: Tensor | None = None) -> Tensor:
        """Return the mean at ``n x d`` points, in time linear in the number of results.

        Args:
            cross: the points' prior covariance with the results, if it is already known.
        """
        if self.prior.basis is not None or not len(self.x):
            return self.project(x).mean
        cross = self.prior.covariance(x, self.x) if cross is None else cross
        return self.prior.mean(x) + cross @ self._weights

    def variance(self, p: Projection) -> Tensor:
        assert p.explained is not None
        prior = self.prior.covariance(p.x, p.x, diag=True)
        variance = prior - (p.explained * p.explained).sum(-1)
        if p.trend_error is not None:
            variance = variance + p.trend_error.square().sum(-1)
        return torch.maximum(variance, RESOLUTION * prior + TINY_VARIANCE)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """Return the ``... x n x m`` posterior covariance between two sets of points."""
        assert a.explained is not None and b.explained is not None
        covariance = self.prior.covariance(a.x, b.x) - a.explained @ b.explained.mT
        if a.trend_error is not None and b.trend_error is not None:
            covariance = covariance + a.trend_error @ b.trend_error.mT
        return covariance

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance at ``... x d`` points, in bounded memory."""
        parts = map(self.project, chunks(x, len(self.x)))
        means, variances = zip(*((p.mean, self.variance(p)) for p in parts), strict=True)
        return torch.cat(means).reshape(x.shape[:-1]), torch.cat(variances).reshape(x.shape[:-1])
