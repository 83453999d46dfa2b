"""An exact Gaussian process over one or more fidelities, as a predictor."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from seqdesign.probability.tensors import TINY, normal_cdf
from seqdesign.surrogates.intervals import given_intervals
from seqdesign.surrogates.posterior import Posterior, chunks
from seqdesign.surrogates.precision import FURTHEST_SCORE
from seqdesign.surrogates.predictor import OutputMap, Predictor, Projection
from seqdesign.surrogates.propagation import NORMAL_UP_TO
from seqdesign.surrogates.residuals import Residuals
from seqdesign.surrogates.rounding import revealed
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.variance_inflation import LocalInflation

_TRACKING = 0.995  # A cheaper model tracks the simulator if their correlation is above this.


def with_fidelity(scaled: Tensor, fidelity: int) -> Tensor:
    """Return ``... x d`` scaled inputs with the fidelity appended as a last column."""
    return torch.cat([scaled, scaled.new_full((*scaled.shape[:-1], 1), fidelity)], -1)


def without_fidelity(points: Tensor) -> Tensor:
    return points[..., :-1]


class GaussianProcess(Predictor):
    """An exact GP, with the maps from the inputs and to the node's own units.

    Args:
        warps: the output map of each fidelity that has results.
        linked: whether the best fidelity is modelled as a slope times the one below, plus a
            discrepancy.
        inflates_variance: whether its variance is widened where its residuals show that it is too
            small.
        fitted_noise: the latent variance of the noise that was found in the best fidelity's
            results.

    Attributes:
        shows_its_range, between_groups: as for ``LocalInflation``.
        error_of_map: if its output map was itself fitted, the standard deviation that this adds to
            a value, in the node's units.
    """

    between_groups: Callable[[], float] | None = None
    error_of_map: Callable[[Tensor], Tensor] | None = None

    def __init__(
        self,
        posterior: Posterior,
        scaling: InputScaling,
        warps: Mapping[int, OutputMap],
        linked: bool = False,
        inflates_variance: bool = False,
        fitted_noise: float = 0.0,
    ) -> None:
        self.posterior, self.scaling, self._warps = posterior, scaling, warps
        self._linked, self.inflates_variance, self._fitted_noise = (
            linked,
            inflates_variance,
            fitted_noise,
        )
        self._best = max(warps)
        # With a linked cheaper model, a prediction outside the range of the few best results is not
        # an extrapolation.
        self.shows_its_range = not linked
        # The latest marginals are cached, because a double loop repeats its points in each draw.
        self._latest: tuple[Tensor, tuple[Tensor, Tensor]] | None = None
        self.typical_input = scaling.centre

    @cached_property
    def residuals(self) -> Residuals:
        """The leave-one-out residuals of the best fidelity's results."""
        count = int((self.posterior.x[:, -1] == self._best).sum())
        return Residuals.of(self.posterior, count, self._fitted_noise)

    @cached_property
    def local_inflation(self) -> LocalInflation | None:
        if not self.inflates_variance:
            return None
        return LocalInflation(self.residuals, self.shows_its_range, self.between_groups)

    def _points(self, x: Tensor, fidelity: int | None) -> Tensor:
        return with_fidelity(self.scaling(x), self._best if fidelity is None else fidelity)

    def _factor(self, points: Tensor, mean: Tensor, variance: Tensor) -> Tensor | float:
        inflation = self.local_inflation
        return inflation(without_fidelity(points), mean, variance) if inflation else 1.0

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        return self.posterior.project(self._points(x, fidelity))

    def marginals(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the latent mean and std, including variance inflation, in bounded memory."""
        points = self._points(x, fidelity)
        reusable = not torch.is_grad_enabled()
        if reusable and (latest := self._latest) and torch.equal(latest[0], points):
            return latest[1]
        mean, variance = self.posterior.marginals(points)
        moments = mean, variance.sqrt() * self._factor(points, mean, variance)
        self._latest = (points, moments) if reusable else None
        return moments

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        mean, std = self.marginals(x, fidelity)
        mean = self._past_any_cap(mean, std)
        from_latent = self.output_map(fidelity).from_latent
        value = from_latent(mean + std * e)
        return value + e * self.error_of_map(from_latent(mean)) if self.error_of_map else value

    def _cap(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent value of its cap, and 1 or -1 for the side on which that lies."""
        edge = self.output_map().to_latent(like.new_tensor(self.findings.caps[0]))
        return edge, (edge - self.residuals.values.median()).sign()

    def _past_any_cap(self, mean: Tensor, std: Tensor) -> Tensor:
        """Return the latent mean, moved further past the cap where it is already surely past it.

        Runs at the cap truncate the true posterior, but its normal approximation keeps a tail on
        the other side. That tail would leave a doubt among those runs which no further run could
        remove.
        """
        if not self.findings.caps:
            return mean
        edge, side = self._cap(mean)
        surely = (side * (mean - edge) / std - NORMAL_UP_TO).clamp(0, FURTHEST_SCORE)
        return mean + side * std * surely**2

    def median(self, x: Tensor) -> Tensor:
        """Return the median, without the cost of computing the variance."""
        parts = chunks(self._points(x, None), len(self.posterior.x))
        mean = torch.cat([self.posterior.mean(part) for part in parts])
        return self.output_map().from_latent(mean.reshape(x.shape[:-1]))

    def variance(self, points: Projection) -> Tensor:
        return self.posterior.variance(points)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.posterior.covariance(a, b)

    def prior_variance(self, points: Projection) -> Tensor:
        return self.posterior.prior.covariance(points.x, points.x, diag=True)

    def inflation(self, points: Projection) -> Tensor | float:
        return self._factor(points.x, points.mean, self.variance(points))

    def output_map(self, fidelity: int | None = None) -> OutputMap:
        return self._warps[self._best if fidelity is None else fidelity]

    def misfits(self, x: Tensor) -> Tensor:
        table = self.residuals
        is_same_run = torch.isclose(self.scaling(x)[:, None], table.inputs).all(-1)
        shares = table.errors.abs() / (table.values.max() - table.values.min() + TINY)
        return shares[is_same_run.int().argmax(1)].where(is_same_run.any(1), torch.nan)

    def left_out(self, x: Tensor) -> Tensor:
        known, points = self.posterior, self._points(x, None)
        kept = ~torch.isclose(known.x[:, None], points).all(-1).any(1)
        others = known.prior.given(known.x[kept], known.y[kept], known.noise[kept])
        return self.output_map().from_latent(others.mean(points))

    def revealed_shares(self, x: Tensor) -> list[Tensor]:
        if self.findings.caps:  # A run at the cap gives only a bound.
            (mean, std), (edge, side) = self.marginals(x), self._cap(x)
            return [normal_cdf(side * (edge - mean) / std)]
        step = self.findings.step
        return [revealed(*self.predict(x), step)] if step else super().revealed_shares(x)

    def with_output_map(self, output_map: OutputMap) -> "GaussianProcess":
        """Return the same latent function of one fidelity, with another map to the node's units."""
        gp = copy.copy(self)
        gp._warps = {self._best: output_map}  # noqa: SLF001
        return gp

    def _latent_noise(self, values: Tensor, noise_std: Tensor | float) -> Tensor:
        """Return the latent variance of further results, with their known and the fitted noise."""
        to_latent = self.output_map().to_latent
        known_std = (to_latent(values + noise_std) - to_latent(values - noise_std)) / 2
        return known_std**2 + self._fitted_noise

    def given_beyond(
        self, x: Tensor, limits: Tensor, side: int, noise_std: Tensor | float = 0.0
    ) -> "GaussianProcess":
        """Return the GP conditioned on its values at ``x`` passing ``limits`` on that side."""
        edge = self.output_map().to_latent(limits)
        low, high = torch.stack([edge, torch.full_like(edge, side * torch.inf)]).sort(0).values
        noise = self._latent_noise(limits, noise_std)
        points = self._points(x, None)
        posterior, log_probability = given_intervals(self.posterior, points, low, high, noise)
        gp = GaussianProcess(posterior, self.scaling, self._warps, False, True, self._fitted_noise)
        gp.findings, gp.sparse, gp.error_of_map = self.findings, self.sparse, self.error_of_map
        gp.shows_its_range = self.shows_its_range
        gp.log_evidence = self.log_evidence + log_probability
        return gp

    def given_equal(self, x: Tensor, values: Tensor, noise_std: Tensor) -> "GaussianProcess":
        """Return the GP with further results, and the same hyperparameters."""
        old, latent = self.posterior, self.output_map().to_latent(values)
        noise = self._latent_noise(values, noise_std)
        columns = (old.x, self._points(x, None)), (old.y, latent), (old.noise, noise)
        posterior = old.prior.given(*map(torch.cat, columns))
        return GaussianProcess(posterior, self.scaling, self._warps)

    def knows(self, fidelity: int) -> bool:
        return fidelity in self._warps

    def tracks_cheaper(self) -> bool:
        if not self._linked:
            return False
        posterior = self.posterior
        best = posterior.x[:, -1] == self._best
        below = max(fidelity for fidelity in self._warps if fidelity < self._best)
        cheap = posterior.project(with_fidelity(without_fidelity(posterior.x[best]), below)).mean
        correlation = torch.corrcoef(torch.stack([cheap, posterior.y[best]]))[0, 1]
        return bool(correlation.abs() > _TRACKING)
