"""Gaussian process classification, by expectation propagation (EP).

A run is of the second class where a latent function, plus noise, is above zero. The noise is
fitted, and is nearly zero for a deterministic solver. The gradient of the evidence in the
hyperparameters is that of an ordinary GP fitted to EP's sites: Rasmussen and Williams (2006), eq.
5.27.
"""

import math

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.default_fit import fitted_count
from seqdesign.surrogates.findings import Findings
from seqdesign.surrogates.gaussian_process import GaussianProcess, with_fidelity, without_fidelity
from seqdesign.surrogates.hyperparameters import Fit, Objective
from seqdesign.surrogates.hyperpriors import Hyperprior, hyperpriors
from seqdesign.surrogates.kernels import Rescaled
from seqdesign.surrogates.posterior import Posterior, Prior
from seqdesign.surrogates.predictor import Projection
from seqdesign.surrogates.propagation import Sites, propagate
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.warping import Warp

# The priors of the Matern term's log amplitude and of the log noise. Labels say little about the
# hyperparameters, so these favour a smooth, sharp boundary. The bounds keep that boundary from ever
# being taken for exactly a plane or a quadric.
_MATERN = Hyperprior(-1.5, 1.5, -5.0, 3.0)
_NOISE = Hyperprior(-7.0, 3.0, -8.0, 1.0)
_NOISY_START = -1.0  # the log noise of a second start, for a solver that also fails at random
# The classifier is refitted early if the new labels are less likely than coin tosses by more than
# this, in log likelihood.
_SURPRISE = 4.0


class _Evidence(Objective):
    """The negative log posterior of the classifier's hyperparameters.

    ``y`` and ``known`` hold the values and the variances of EP's sites.
    """

    def __init__(self, x: Array, labels: Array) -> None:
        super().__init__(x, np.zeros(len(x)), np.eye(len(x)), warp=False, prior=True, noisy=True)
        self._ends = np.where(labels, 0.0, -np.inf), np.where(labels, np.inf, 0.0)
        self._sites = Sites.none(len(x))

    def _hyperpriors(self) -> list[Hyperprior]:
        priors = hyperpriors(self.x.shape[1])
        priors[self.slots.amplitudes.start] = _MATERN
        priors[self.slots.noise] = _NOISE
        return priors

    def _observe(self, covariance: Array) -> float:
        """Run EP from the previous sites, and return the loss due to their constant factors."""
        self._sites, constant = propagate(covariance, *self._ends, self._sites)
        self.y = self._sites.values
        self.known = np.diag(1 / self._sites.precision)
        return -constant


class _AtOneScale(Posterior):
    """A classifier's posterior, conditioned on the scale of its latent function.

    Labels say nothing about that scale. If it were left uncertain, EP's normal approximation would
    let it be negative, and no point, however far from the boundary, could be classified by more
    than about four standard deviations. The scale is the function's inner product with the
    posterior mean, in the kernel's reproducing kernel Hilbert space.
    """

    def __init__(self, prior: Prior, x: Tensor, y: Tensor, noise: Tensor) -> None:
        super().__init__(prior, x, y, noise)
        weights = torch.cholesky_solve(y[:, None], self.factor)[:, 0]
        covariance = self.whiten((noise * weights)[None])[0]
        variance = self.whiten((prior.covariance(x, x) @ weights)[None])[0] @ covariance
        self._with_scale = covariance / variance.sqrt()

    def project(self, x: Tensor) -> Projection:
        points = super().project(x)
        assert points.explained is not None
        by_scale = (points.explained @ self._with_scale).unsqueeze(-1)
        return points._replace(explained=torch.cat([points.explained, by_scale], -1))


def _best_fit(spaces: list[Array], labels: Array) -> tuple[int, Fit]:
    objectives = [_Evidence(x, labels) for x in spaces]
    fits = [objective.descend(objective.centre) for objective in objectives]
    space = int(np.argmin([fit.loss for fit in fits]))
    objective = _Evidence(spaces[space], labels)
    start = objective.centre.copy()
    start[objective.slots.noise] = _NOISY_START
    return space, min(fits[space], objective.descend(start), key=lambda fit: fit.loss)


def fit_classifier(data: TrainingSet, labels: Array) -> GaussianProcess:
    """Return a GP of the latent function that is positive where ``labels`` is true.

    There is one label for each run of the best fidelity.
    """
    device = data.typical.device
    plain = InputScaling(data.typical)
    scalings = [plain, *filter(None, [plain.by_normal_score(data.marginals)])]
    spaces = [as_array(scaling(as_tensor(data.best.x, device))) for scaling in scalings]

    def fitted_to(count: int) -> tuple[int, Fit, _Evidence, float]:
        first = [x[:count] for x in spaces]
        space, fit = data.memo.recall(
            "classifier", [*first, labels[:count]], lambda: _best_fit(first, labels[:count])
        )
        evidence = _Evidence(spaces[space], labels)
        return space, fit, evidence, evidence(fit.vector)[0]

    count = fitted_count(len(labels))
    count = count if np.ptp(1 * labels[:count]) else len(labels)
    space, fit, evidence, loss = fitted_to(count)
    if loss > fit.loss + math.log(2) * (len(labels) - count) + _SURPRISE:
        space, fit, evidence, loss = fitted_to(len(labels))

    fidelity = max(data.runs)
    posterior = _AtOneScale(
        Prior(Rescaled(fit.kernel(device), without_fidelity, 1.0)),
        with_fidelity(as_tensor(spaces[space], device), fidelity),
        as_tensor(evidence.y, device),
        as_tensor(evidence.known.diagonal() + fit.noise_variance, device),
    )
    latent = GaussianProcess(posterior, scalings[space], {fidelity: Warp(0.0, 1.0)})
    latent.findings = Findings(noise_std=math.sqrt(fit.noise_variance))
    latent.log_evidence = -loss
    return latent
