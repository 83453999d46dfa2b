"""Gaussian process classification, by expectation propagation (EP).

Rasmussen and Williams (2006), section 3.6, with a step for the likelihood: a run is of the second
class where a latent function, plus noise, is above zero. The noise is fitted, and is nearly none
for a solver that always does the same. EP turns each label into a normal pseudo-result, so the
latent function is an ordinary GP, whose hyperparameters have the usual gradient (their eq. 5.27).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_ndtr

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.default_fit import Fit, Hyperprior, Objective, fitted_count, hyperpriors
from seqdesign.surrogates.gaussian_process import GaussianProcess, with_fidelity, without_fidelity
from seqdesign.surrogates.kernels import Rescaled, TrendedMatern
from seqdesign.surrogates.posterior import Posterior, Prior
from seqdesign.surrogates.predictor import TrainingSet
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.warping import Warp

# All sites are updated at once, which is one factorisation a sweep, but needs damping.
_SWEEPS, _DAMPING = 100, 0.6
_SETTLED = 0.01  # of its std: no latent mean has moved by more
_WEAKEST = 1e-8  # precision of a site, so that its variance stays finite
_DEEPEST = -20.0  # standard deviations on the wrong side, beyond which the moments lose precision
# Labels say little of the hyperparameters, so the priors lean towards a smooth, sharp boundary. The
# bounds keep it from ever being taken for exactly a plane or a quadric.
_MATERN = Hyperprior(-1.5, 1.5, -5.0, 3.0)
_NOISE = Hyperprior(-7.0, 3.0, -8.0, 1.0)
_NOISY_START = -1.0  # the log noise of a second start, for a solver that also fails at random
_SURPRISE = 4.0  # in log likelihood, beyond a coin's toss each: new labels that need a new fit


class _Sites(NamedTuple):
    """The pseudo-results, as their precisions and those times their values."""

    precision: Array
    weighted: Array


def _cavities(covariance: Array, sites: _Sites) -> tuple[Array, Array]:
    """The mean and the variance of each latent value, given all the other sites."""
    root = np.sqrt(sites.precision)[:, None]
    factor = cholesky(np.eye(len(root)) + root * covariance * root.T, True, check_finite=False)
    explained = solve_triangular(factor, root * covariance, lower=True, check_finite=False)
    variance = covariance.diagonal() - (explained**2).sum(0)
    mean = covariance @ sites.weighted - explained.T @ (explained @ sites.weighted)
    precision = np.maximum(1 / variance - sites.precision, 1 / covariance.diagonal())
    return (mean / variance - sites.weighted) / precision, 1 / precision


def _matched(signs: Array, mean: Array, variance: Array) -> _Sites:
    """The sites that give each cavity the moments that cutting it at zero would."""
    std = np.sqrt(variance)
    z = np.maximum(signs * mean / std, _DEEPEST)
    hazard = np.exp(-0.5 * z**2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
    removed = hazard * (z + hazard)  # the share of the variance
    precision = np.maximum(removed / (1 - removed) / variance, _WEAKEST)
    return _Sites(precision, precision * (mean + signs * std / (z + hazard)))


class _Evidence(Objective):
    """The negative log posterior of the hyperparameters. ``y`` and ``known`` are the sites."""

    def __init__(self, x: Array, labels: Array) -> None:
        super().__init__(x, np.zeros(len(x)), np.eye(len(x)), warp=False, prior=True, noisy=True)
        self._signs = np.where(labels, 1.0, -1.0)
        self._sites = _Sites(np.full(len(x), _WEAKEST), np.zeros(len(x)))

    def _hyperpriors(self) -> list[Hyperprior]:
        priors = hyperpriors(self.x.shape[1])
        priors[self.slots.amplitudes.start] = _MATERN
        priors[self.slots.noise] = _NOISE
        return priors

    def _observe(self, covariance: Array) -> float:
        """Run EP, from the sites of the last time. The loss is that of their constant factors."""
        sites = self._sites
        before = np.full(len(covariance), np.inf)
        for _ in range(_SWEEPS):
            mean, variance = _cavities(covariance, sites)
            if (np.abs(mean - before) < _SETTLED * np.sqrt(variance)).all():
                break
            before = mean
            pairs = zip(sites, _matched(self._signs, mean, variance), strict=True)
            sites = _Sites(*(old + _DAMPING * (new - old) for old, new in pairs))
        self._sites = sites
        self.y = sites.weighted / sites.precision
        self.known = np.diag(1 / sites.precision)
        spread = variance + 1 / sites.precision
        normal = -0.5 * (np.log(spread) + (mean - self.y) ** 2 / spread)
        return float((normal - log_ndtr(self._signs * mean / np.sqrt(variance))).sum())


def _best_fit(spaces: list[Array], labels: Array) -> tuple[int, Fit]:
    objectives = [_Evidence(x, labels) for x in spaces]
    fits = [objective.descend(objective.centre) for objective in objectives]
    space = int(np.argmin([fit.loss for fit in fits]))
    objective = _Evidence(spaces[space], labels)
    start = objective.centre.copy()
    start[objective.slots.noise] = _NOISY_START
    return space, min(fits[space], objective.descend(start), key=lambda fit: fit.loss)


def fit_classifier(data: TrainingSet, labels: Array) -> tuple[GaussianProcess, float]:
    """The latent function that is positive at the labelled of the best runs; their log evidence."""
    device = data.typical.device
    plain = InputScaling(data.typical)
    scalings = [plain, *filter(None, [plain.by_normal_score(data.marginals)])]
    spaces = [as_array(scaling(as_tensor(data.best.x, device))) for scaling in scalings]

    def fitted_to(count: int) -> tuple[int, Fit, _Evidence, float]:
        first = [x[:count] for x in spaces]
        space, fit = data.memo.recall(
            [*first, labels[:count]], lambda: _best_fit(first, labels[:count])
        )
        evidence = _Evidence(spaces[space], labels)
        return space, fit, evidence, evidence(fit.vector)[0]

    count = fitted_count(len(labels))
    count = count if np.ptp(1 * labels[:count]) else len(labels)
    space, fit, evidence, loss = fitted_to(count)
    if loss > fit.loss + math.log(2) * (len(labels) - count) + _SURPRISE:
        space, fit, evidence, loss = fitted_to(len(labels))

    kernel = TrendedMatern(as_tensor(fit.metric, device), fit.variances, fit.roughness)
    fidelity = max(data.runs)
    posterior = Posterior(
        Prior(Rescaled(kernel, without_fidelity, 1.0)),
        with_fidelity(as_tensor(spaces[space], device), fidelity),
        as_tensor(evidence.y, device),
        as_tensor(evidence.known.diagonal() + fit.noise_variance, device),
    )
    latent = GaussianProcess(posterior, scalings[space], {fidelity: Warp(0.0, 1.0)}, False, None)
    latent.noise_std = math.sqrt(fit.noise_variance)
    return latent, -loss
