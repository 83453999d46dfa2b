"""The hyperparameters of the default kernel and the output's warp, and their posterior.

The gradient of the log posterior is computed in closed form, at a tenth of the cost of autograd.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import minimize

from seqdesign.probability.tensors import Array, as_tensor
from seqdesign.surrogates.default_kernel import CONSTANT_VARIANCE, TrendedMatern, matern_polynomial
from seqdesign.surrogates.hyperpriors import (
    Hyperprior,
    Slots,
    hyperpriors,
    prior_covariance,
    stiff_hyperpriors,
)
from seqdesign.surrogates.precision import FIT_JITTER

_NOT_POSITIVE_DEFINITE = 1e10  # the loss of a step at which the matrix cannot be factorised
# A descent stops early, since hyperparameters that the data cannot tell apart predict alike.
_OPTIONS = {"maxfun": 80, "ftol": 1e-4, "gtol": 2e-2}
_DIRECTION_BOUNDS = (-10.0, 10.0)  # the bounds of each entry of a learned direction
# The least noise that is taken to be real, as a share of the results' std. Anything less is the
# kernel's own misfit to a smooth function.
LEAST_NOISE = 2e-4


@dataclass(frozen=True)
class Fit:
    slots: Slots
    vector: Array
    noisy: bool
    loss: float = math.inf
    # the lead in log posterior of the best noisy fit over the exact one
    noise_lead: float = -math.inf

    @property
    def log_lengths(self) -> Array:
        return self.vector[self.slots.lengths]

    @property
    def directions(self) -> Array:
        return self.vector[self.slots.directions].reshape(-1, len(self.log_lengths))

    @property
    def metric(self) -> Array:
        """The ``d x k`` map for distances: inverse length scales, then any learned directions."""
        return np.hstack([np.diag(np.exp(-self.log_lengths)), self.directions.T])

    def kernel(self, device: torch.device) -> TrendedMatern:
        lengths, directions = (
            as_tensor(a, device) for a in (np.exp(self.log_lengths), self.directions)
        )
        return TrendedMatern(lengths, self.variances, self.roughness, directions)

    @property
    def variances(self) -> tuple[float, ...]:
        return tuple(np.exp(2 * self.vector[self.slots.amplitudes]).tolist())

    @property
    def roughness(self) -> float:
        return math.exp(self.vector[self.slots.roughness])

    @property
    def noise_variance(self) -> float:
        return math.exp(2 * self.vector[self.slots.noise]) if self.noisy else 0.0

    @property
    def warp(self) -> tuple[float, float]:
        """The warp's centre and bend."""
        centre, log_bend = self.vector[self.slots.warp]
        return float(centre), math.exp(log_bend)


class Objective:
    """The negative log posterior of the hyperparameters.

    Args:
        x, y: standardised data.
        known: an ``n x n`` covariance to add: noise, and what a cheaper fidelity contributes.
        warp: whether the output may be warped.
        prior: whether the hyperparameters have priors (MAP) or not (maximum likelihood).
        noisy: whether the data have further noise, of a size to be fitted.
    """

    def __init__(
        self, x: Array, y: Array, known: Array, warp: bool, prior: bool, noisy: bool = False
    ) -> None:
        self.x, self.y = x, y
        self._warp, self._prior, self._noisy = warp, prior, noisy
        self._dimension = x.shape[1]
        self.slots = Slots.of(self._dimension)
        self.known = known
        linear = x @ x.T
        self._trends = (linear, linear**2, x**2 @ (x**2).T)

        priors = self._hyperpriors()
        self.centre = np.array([prior.mean for prior in priors])
        self._bounds = [(prior.low, prior.high) for prior in priors]
        self._precision = np.linalg.inv(prior_covariance(priors, self.slots))

    def _hyperpriors(self) -> list[Hyperprior]:
        return hyperpriors(self._dimension)

    def at(self, vector: Array, loss: float = math.inf) -> Fit:
        return Fit(self.slots, vector, self._noisy, loss)

    def _observe(self, covariance: Array) -> float:
        """Return a further loss. A subclass may also set ``y`` and ``known`` for this prior."""
        return 0.0

    def _latent(self, centre: float, bend: float) -> tuple[Array, Array, float, Array]:
        """Return the warped values, their gradient, their log Jacobian, and its gradient."""
        t = bend * (self.y - centre)
        slope = 1 / np.sqrt(1 + t * t)
        angle = np.arcsinh(t)
        z = centre + angle / bend
        z_gradient = np.array([1 - slope, (t * slope - angle) / bend])
        pull = t * slope**2
        return z, z_gradient, np.log(slope).sum(), np.array([bend * pull.sum(), -pull @ t])

    def likelihood(self, fit: Fit) -> tuple[float, Array, Array]:
        """Return the negative log likelihood, its gradient, and a ``d x d`` curvature matrix.

        That matrix times ``fit.metric`` is the gradient with respect to the metric.
        """
        d, slots = self._dimension, self.slots
        metric, rough = fit.metric, fit.roughness
        matern, *variances = fit.variances
        gradient = np.zeros_like(fit.vector)

        scaled = self.x @ (math.sqrt(5) * metric)
        norms = (scaled * scaled).sum(1)
        squared = np.maximum(norms[:, None] + norms - 2 * scaled @ scaled.T, 0)
        distance = np.sqrt(squared)
        decay = matern * np.exp(-distance)
        stationary = decay * matern_polynomial(distance, squared, rough)
        terms = [stationary, *map(np.multiply, variances, self._trends)]
        matrix = sum(terms, fit.noise_variance * np.eye(len(self.x)) + CONSTANT_VARIANCE)
        loss = self._observe(matrix)
        matrix += self.known
        matrix.flat[:: len(matrix) + 1] *= 1 + FIT_JITTER

        factor, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            return _NOT_POSITIVE_DEFINITE, gradient, np.zeros((d, d))
        root, _ = lapack.dtrtri(factor, lower=True)
        loss += np.log(factor.diagonal()).sum()
        z = self.y
        if self._warp:
            z, z_gradient, jacobian, jacobian_gradient = self._latent(*fit.warp)
            loss -= jacobian
        whitened = root @ z
        solved = whitened @ root

        if self._warp:
            gradient[slots.warp] = z_gradient @ solved - jacobian_gradient
        # This is twice the gradient of the loss with respect to the covariance matrix.
        weight = root.T @ root - solved[:, None] * solved
        gradient[slots.amplitudes] = [np.vdot(weight, term) for term in terms]
        gradient[slots.roughness] = -rough / 6 * np.vdot(weight, decay * squared)
        gradient[slots.noise] = fit.noise_variance * weight.trace()
        edges = weight * (decay * (1 + 2 * rough + (1 - rough) * distance))
        curvature = (self.x.T @ edges - self.x.T * edges.sum(0)) @ self.x * (5 / 3)
        in_metric = curvature @ metric
        gradient[slots.lengths] = -in_metric.diagonal() * metric.diagonal()
        gradient[slots.directions] = in_metric[:, d:].T.ravel()
        return loss + 0.5 * whitened @ whitened, gradient, curvature

    def __call__(self, vector: Array) -> tuple[float, Array]:
        loss, gradient, _ = self.likelihood(self.at(vector))
        if self._prior:
            offsets = vector[: len(self.centre)] - self.centre
            # Each has a length of about one under the prior.
            directions = vector[self.slots.directions]
            pull = np.concatenate([self._precision @ offsets, self._dimension * directions])
            loss += 0.5 * pull @ np.concatenate([offsets, directions])
            gradient += pull
        return loss, gradient

    def descend(self, start: Array, **options: int) -> Fit:
        bounds = self._bounds + [_DIRECTION_BOUNDS] * len(start[self.slots.directions])
        found = minimize(
            self, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS | options
        )
        return self.at(found.x, float(found.fun))


class StiffObjective(Objective):
    """The objective for a function that is taken to be nearly a plane unless its results differ.

    A cluster of runs gives a slope. Under the usual prior, that slope would fade a short way from
    the cluster.
    """

    def _hyperpriors(self) -> list[Hyperprior]:
        return stiff_hyperpriors(self._dimension)
