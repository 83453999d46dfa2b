"""An exact Gaussian process over one or more fidelities, as a predictor."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import as_array, as_tensor
from seqdesign.surrogates.calibration import LocalCalibration
from seqdesign.surrogates.posterior import Posterior, chunks
from seqdesign.surrogates.predictor import OutputMap, Predictor, Projection
from seqdesign.surrogates.propagation import Sites, propagate
from seqdesign.surrogates.rounding import revealed
from seqdesign.surrogates.scaling import InputScaling

_TRACKING = 0.995  # the correlation at which a cheaper model is taken to follow the simulator
_EDGE_JITTER = 1e-8  # of the prior variance, so that infinite results close together can be weighed
_SPIKE_STDS = 5.0  # a normal error goes further once in a thousand sets of 2,000 results
_SPIKE_SIZE = 0.1  # of the results' range: a GP that is nearly exact has smaller surprises too


def with_fidelity(scaled: Tensor, fidelity: int) -> Tensor:
    """The GP's points: ``... x d`` scaled inputs, and the fidelity in a last column."""
    return torch.cat([scaled, scaled.new_full((*scaled.shape[:-1], 1), fidelity)], -1)


def without_fidelity(points: Tensor) -> Tensor:
    return points[..., :-1]


class GaussianProcess(Predictor):
    """Args:
    warps: of each fidelity that has results.
    linked: whether the best fidelity has a slope on the one below.

    Attributes:
        log_evidence: the log density of its results in their own units, if its learner says.
    """

    log_evidence = math.nan

    def __init__(
        self,
        posterior: Posterior,
        scaling: InputScaling,
        warps: Mapping[int, OutputMap],
        linked: bool,
        calibration: LocalCalibration | None,
    ) -> None:
        self._posterior, self._scaling, self._warps = posterior, scaling, warps
        self._linked, self._calibration = linked, calibration
        self._best = max(warps)
        # A double loop asks about the same points for each of its draws.
        self._latest: tuple[Tensor, tuple[Tensor, Tensor]] | None = None
        self.typical_input = scaling.centre

    def _points(self, x: Tensor, fidelity: int | None) -> Tensor:
        return with_fidelity(self._scaling(x), self._best if fidelity is None else fidelity)

    def _factor(self, points: Tensor) -> Tensor | float:
        return self._calibration(points) if self._calibration else 1.0

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        return self._posterior.project(self._points(x, fidelity))

    def marginals(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        """In bounded memory, and calibrated."""
        points = self._points(x, fidelity)
        reusable = not torch.is_grad_enabled()
        if reusable and (latest := self._latest) and torch.equal(latest[0], points):
            return latest[1]
        mean, variance = self._posterior.marginals(points)
        moments = mean, variance.sqrt() * self._factor(points)
        self._latest = (points, moments) if reusable else None
        return moments

    def median(self, x: Tensor) -> Tensor:
        """Without the work of finding the variance."""
        parts = chunks(self._points(x, None), len(self._posterior.x))
        mean = torch.cat([self._posterior.mean(part) for part in parts])
        return self.output_map().from_latent(mean.reshape(x.shape[:-1]))

    def variance(self, points: Projection) -> Tensor:
        return self._posterior.variance(points)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self._posterior.covariance(a, b)

    def prior_variance(self, points: Projection) -> Tensor:
        return self._posterior.prior.covariance(points.x, points.x, diag=True)

    def calibration(self, points: Projection) -> Tensor | float:
        return self._factor(points.x)

    def output_map(self, fidelity: int | None = None) -> OutputMap:
        return self._warps[self._best if fidelity is None else fidelity]

    def _left_out(self, fidelity: int) -> tuple[Tensor, Tensor, Tensor]:
        """Its latent results, with the error and the variance of each predicted from the rest."""
        own = self._posterior.x[:, -1] == fidelity
        errors, variances = self._posterior.leave_one_out()
        return self._posterior.y[own], errors[own], variances[own]

    def leave_one_out(self, fidelity: int) -> tuple[Tensor, Tensor]:
        results, errors, _ = self._left_out(fidelity)
        return results, errors

    def spikes(self) -> int:
        results, errors, variances = self._left_out(self._best)
        unforeseen = errors.abs() > _SPIKE_STDS * variances.sqrt()
        large = errors.abs() > _SPIKE_SIZE * (results.max() - results.min())
        return int((unforeseen & large).sum())

    def lessons(self, x: Tensor) -> list[Tensor]:
        return [revealed(*self.predict(x), self.step)] if self.step else super().lessons(x)

    def forecast(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        median, std = self.predict(x, fidelity)
        return median, (std**2 + self.step**2 / 12).sqrt()

    def scaled(self, x: Tensor) -> Tensor:
        """In the coordinates that suit it best."""
        return self._scaling(x)

    def worst_miss_after(self, count: int) -> float:
        """Of a result, after the first ``count``, that is predicted from the rest; in stds."""
        errors, variances = self._posterior.leave_one_out()
        return float((errors.abs() / variances.sqrt())[count:].max())

    def given_beyond(
        self, x: Tensor, limits: Tensor, side: int, output: OutputMap | None = None
    ) -> "GaussianProcess":
        """Knowing that its values at ``x``, under any new ``output`` map, pass ``limits``."""
        old, points, output = self._posterior, self._points(x, None), output or self.output_map()
        at = old.project(points)
        covariance = as_array(old.covariance(at, at))
        covariance += np.diag(_EDGE_JITTER * as_array(self.prior_variance(at)))
        edge = as_array(output.to_latent(limits) - at.mean)
        ends = np.sort([edge, np.full(len(x), side * np.inf)], axis=0)
        sites, constant = propagate(covariance, ends[0], ends[1], Sites.none(len(x)))
        values, noise = (as_tensor(a, x.device) for a in (sites.values, 1 / sites.precision))
        parts = (old.x, points), (old.y, at.mean + values), (old.noise, noise)
        new = Posterior(old.prior, *map(torch.cat, parts))
        calibration = LocalCalibration(new, len(new.x))
        gp = GaussianProcess(new, self._scaling, {self._best: output}, False, calibration)
        added = slice(len(old.x), None)
        misfit = new.innovations[added].square() / 2 + new.factor.diagonal()[added].log()
        gp.log_evidence = self.log_evidence + constant - float(misfit.sum())
        return gp

    def given_equal(self, x: Tensor, values: Tensor) -> "GaussianProcess":
        """With further results, and the same hyperparameters."""
        old, latent = self._posterior, self.output_map().to_latent(values)
        parts = (old.x, self._points(x, None)), (old.y, latent), (old.noise, 0 * latent)
        new = Posterior(old.prior, *map(torch.cat, parts))
        return GaussianProcess(new, self._scaling, self._warps, False, None)

    def knows(self, fidelity: int) -> bool:
        return fidelity in self._warps

    def tracks_cheaper(self) -> bool:
        if not self._linked:
            return False
        posterior = self._posterior
        best = posterior.x[:, -1] == self._best
        below = max(fidelity for fidelity in self._warps if fidelity < self._best)
        cheap = posterior.project(with_fidelity(without_fidelity(posterior.x[best]), below)).mean
        correlation = torch.corrcoef(torch.stack([cheap, posterior.y[best]]))[0, 1]
        return bool(correlation.abs() > _TRACKING)
