"""Fitting the prior of a GP to values and gradients.

The directions in which the response curves are read from the gradients. So only the variance of
each term of the kernel is left to be fitted, by its posterior mode.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial import KDTree
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.data import Runs, TrainingSet
from seqdesign.surrogates.default_fit import NOISE_PRICE
from seqdesign.surrogates.gaussian_process import with_fidelity, without_fidelity
from seqdesign.surrogates.gradients.coordinates import Variation, in_coordinates
from seqdesign.surrogates.gradients.directions import Curvature
from seqdesign.surrogates.gradients.kernel import (
    Bowl,
    Derivatives,
    Matern,
    Polynomial,
    Powers,
    SumOfTerms,
    Term,
)
from seqdesign.surrogates.gradients.posterior import PriorWithDerivatives
from seqdesign.surrogates.hyperparameters import LEAST_NOISE
from seqdesign.surrogates.kernels import Rescaled
from seqdesign.surrogates.precision import FIT_JITTER
from seqdesign.surrogates.scaling import InputScaling
from seqdesign.surrogates.warping import Warp, standardiser

# The most derivatives that a GP holds, and that it is fitted to. The time of a prediction grows
# with the square of the first, and that of a fit with the cube of the second.
MOST_DERIVATIVES, _MOST_FITTED = 800, 300
_ORDERS = (2, 3)  # the orders of the polynomial terms that mix the inputs
# The length scales of the Matern terms, in standard deviations along the directions in which the
# response curves. Their variances are fitted, which takes the place of fitting one length scale.
_LENGTHS = (8.0, 2.5, 0.8)
# The powers of the gradients' scatter matrix that give the metric of the polynomial terms and of
# the Matern terms. That matrix is the square of the Hessian, hence the root for the first. Finer
# detail, such as a ridge, lies along fewer directions, hence the higher power for the second.
_FOR_ORDERS, _FOR_LENGTHS = 0.5, 1.0
# The prior mean of each term's log standard deviation. A latent unit is what the response changes
# by over one standard deviation of the inputs, so these say that it is nearly a plane.
_LOG_STDS = {
    "constant": 1.0,
    "slopes": -1.0,
    "slopes that no gradient gives": 0.0,
    "squares": -3.0,
    "cubes": -5.0,
    "bowl": -2.5,
    "second order": -3.4,
    "third order": -4.6,
    "long Matern": -1.0,
    "middle Matern": -4.0,
    "short Matern": -7.0,
    "noise of a derivative": -8.0,
    "noise of a value": -5.0,
}
_PRIOR_STD = 2.0  # the prior standard deviation of each of those logarithms
_BOUNDS = (-16.0, 6.0)
_OPTIONS = {"maxfun": 30, "ftol": 1e-4, "gtol": 0.1}  # The variances are needed only roughly.
_NOT_POSITIVE_DEFINITE = 1e10  # the loss of a step at which the matrix cannot be factorised
# Nothing shows how the response curves along an input that the runs have hardly varied, such as a
# fixed design variable. So the coefficients of its square and its cube get these shares of its
# slope as prior standard deviations.
_UNSEEN_CURVES = np.array([0.0, 0.15, 0.03])
_HARDLY = 0.3  # An input has hardly varied if the runs' std in it is below about this, when scaled.
_CLOSE = 0.05  # Over this many standard deviations of the inputs, a response is a parabola.
# A parabola may still miss such a step's change of value, by this share of the difference between
# what the gradients at its two ends predict.
_BENDING = 0.1
# The noise may be this many times the largest miss between close runs, since one noisy pair in 18
# agrees that well by chance.
_BY_CHANCE = 10.0


@dataclass(frozen=True, eq=False)
class GradientFit:
    """A prior in the coordinates of ``scaling`` and ``warp``.

    Attributes:
        level: the mean's value at the origin of those coordinates.
        centre, unseen: the point about which each input's powers are taken, and the ``3 x d``
            variances of their coefficients that the runs cannot show. For an input that has hardly
            varied, that point is the runs' mean.
        variances: the variances of the terms, in the order of ``_LOG_STDS``.
        noise_lead: the lead in log posterior of the fit with noisy values over the one without.
    """

    scaling: InputScaling
    warp: Warp
    curvature: Curvature
    level: float
    centre: Array
    unseen: Array
    variances: Array
    noise_lead: float = -math.inf

    @property
    def noise_variance(self) -> float:
        return float(self.variances[-1])

    def _tensor(self, values: Array) -> Tensor:
        return as_tensor(values, self.scaling.centre.device)

    def _kernel(self) -> SumOfTerms:
        constant, slopes, blind_slopes, squares, cubes, bowl, *others = self.variances.tolist()
        blind, shares = self.curvature.blind, self.curvature.scatter.diagonal()
        linear = slopes / len(blind) + blind_slopes * blind
        powers = self.unseen + np.array([linear, squares * shares, cubes * shares])
        terms: list[Term] = [Powers(constant, self._tensor(powers), self._tensor(self.centre))]
        by_order = dict(zip(_ORDERS, others, strict=False))
        by_length = dict(zip(_LENGTHS, others[len(_ORDERS) :], strict=False))
        if bowl:
            terms.append(Bowl(self._tensor(np.sqrt(shares) / np.sqrt(shares).sum()), bowl))
        if any(by_order.values()):
            terms.append(Polynomial(self._tensor(self.curvature.metric(_FOR_ORDERS)), by_order))
        if any(by_length.values()):
            terms.append(Matern(self._tensor(self.curvature.metric(_FOR_LENGTHS)), by_length))
        return SumOfTerms(terms)

    def prior(self, runs: Runs, most: int = MOST_DERIVATIVES) -> PriorWithDerivatives:
        """Return the prior that includes at most ``most`` of the derivatives of these runs."""
        x, gradients = in_coordinates(self.scaling, runs.x, runs.gradients / self.warp.scale)
        owners, directions = self.curvature.kept(gradients, most)
        misses = (np.nan_to_num(gradients - self.curvature.slope)[owners] * directions).sum(1)
        # The error of a derivative grows with the size of its gradient.
        squared_sizes = np.nansum(gradients**2, axis=1)
        kernel, slope = self._kernel(), self._tensor(self.curvature.slope)
        indices = torch.as_tensor(owners, device=slope.device)
        return PriorWithDerivatives(
            Rescaled(kernel, without_fidelity, 1.0),
            lambda points: self.level + without_fidelity(points) @ slope,
            own_kernel=kernel,
            at=Derivatives(self._tensor(x), indices, self._tensor(directions)),
            misses=self._tensor(misses),
            noise=self._tensor(self.variances[-2] * (1 + squared_sizes[owners])),
        )

    def values_of(self, runs: Runs) -> tuple[Tensor, Tensor, Tensor]:
        """Return the points, the latent values and their noise variances."""
        x, y, noise_std = map(self._tensor, (runs.x, runs.y, runs.noise_std))
        noise = (noise_std / self.warp.scale) ** 2 + self.noise_variance
        return with_fidelity(self.scaling(x), 0), self.warp.to_latent(y), noise

    def log_evidence(self, runs: Runs) -> float:
        posterior = self.prior(runs, _MOST_FITTED).given(*self.values_of(runs))
        return posterior.log_evidence(len(runs)) - len(runs) * math.log(self.warp.scale)

    def covariance(self, prior: PriorWithDerivatives, points: Tensor) -> Array:
        """Return the joint covariance of the derivatives in ``prior`` and the values at points.

        The derivatives come first. The kernel is that of this fit, and not that of ``prior``.
        """
        kernel, x = self._kernel(), without_fidelity(points)
        cross = as_array(kernel.with_derivatives(x, prior.at))
        among = as_array(kernel.among_derivatives(prior.at)), as_array(kernel.forward(x, x))
        return np.block([[among[0], cross.T], [cross, among[1]]])


def _with_no_terms(runs: Runs, scaling: InputScaling) -> GradientFit:
    """Return a fit with all that follows from the runs directly, and every variance still zero."""
    x, gradients = in_coordinates(scaling, runs.x, runs.gradients)
    sizes = np.linalg.norm(np.nan_to_num(gradients), axis=1)
    scale = float(np.median(sizes[sizes > 0])) if sizes.any() else None
    warp = Warp(float(np.median(runs.y)), scale or standardiser(as_tensor(runs.y)).scale)
    curvature = Curvature.of(x, gradients / warp.scale)
    level = float(np.median((runs.y - warp.shift) / warp.scale - x @ curvature.slope))
    unvaried = np.exp(-x.var(0) / _HARDLY**2)
    unseen = np.outer(_UNSEEN_CURVES, curvature.slope * unvaried) ** 2
    variances = np.zeros(len(_LOG_STDS))
    return GradientFit(scaling, warp, curvature, level, unvaried * x.mean(0), unseen, variances)


class _Mode(NamedTuple):
    log_stds: Array
    loss: float


class _Objective:
    """The negative log posterior of the terms' log standard deviations."""

    def __init__(self, start: GradientFit, runs: Runs) -> None:
        singles = np.eye(len(_LOG_STDS))
        prior = replace(start, variances=singles[-2]).prior(runs, _MOST_FITTED)
        points, latent, known_noise = start.values_of(runs)
        self._misses = as_array(torch.cat([prior.misses, latent - prior.mean(points)]))
        is_value = np.arange(len(self._misses)) >= len(prior.misses)
        noises = as_array(torch.cat([prior.noise, known_noise]))
        self._fixed = start.covariance(prior, points) + np.diag(noises * is_value)
        alone = (replace(start, unseen=0 * start.unseen, variances=one) for one in singles[:-2])
        terms = [term.covariance(prior, points) for term in alone]
        terms += [np.diag(noises * ~is_value), np.diag(1.0 * is_value)]
        self._terms = np.reshape(terms, (len(terms), -1))
        self.centre = np.array([*_LOG_STDS.values()])

    def _matrix(self, log_stds: Array) -> Array:
        """Return the covariance matrix, without the terms beyond the end of ``log_stds``."""
        terms = np.exp(2 * log_stds) @ self._terms[: len(log_stds)]
        matrix = self._fixed + terms.reshape(self._fixed.shape)
        matrix.flat[:: len(matrix) + 1] *= 1 + FIT_JITTER
        return matrix

    def __call__(self, log_stds: Array) -> tuple[float, Array]:
        variances, terms = np.exp(2 * log_stds), self._terms[: len(log_stds)]
        factor, failed = lapack.dpotrf(self._matrix(log_stds), lower=True)
        if failed:
            return _NOT_POSITIVE_DEFINITE, np.zeros(len(log_stds))
        root, _ = lapack.dtrtri(factor, lower=True)
        whitened = root @ self._misses
        solved = whitened @ root
        # This is twice the gradient of the loss with respect to the covariance matrix.
        weight = root.T @ root - solved[:, None] * solved
        scores = (log_stds - self.centre[: len(log_stds)]) / _PRIOR_STD
        loss = np.log(factor.diagonal()).sum() + (whitened @ whitened + scores @ scores) / 2
        return loss, variances * (terms @ weight.ravel()) + scores / _PRIOR_STD

    def scaled(self, log_stds: Array) -> Array:
        """Return ``log_stds`` raised by the common amount that fits best, as a safe start."""
        matrix = self._matrix(log_stds)
        squares = float(self._misses @ np.linalg.solve(matrix, self._misses))
        factor = math.log(max(squares / len(matrix), 1)) / 2
        return np.minimum(log_stds + factor, _BOUNDS[1])

    def descend(self, start: Array, largest_noise: float = math.inf) -> _Mode:
        bounds = [_BOUNDS] * (len(_LOG_STDS) - 1) + [(_BOUNDS[0], math.log(largest_noise))]
        bounds = bounds[: len(start)]
        found = minimize(self, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS)
        return _Mode(found.x, float(found.fun))


def _largest_noise(start: GradientFit, runs: Runs) -> float:
    """Return the largest noise that is consistent with runs close together, in latent units.

    Between distant runs, detail that the kernel misses would pass for noise.
    """
    x = as_array(start.scaling(as_tensor(runs.x, start.scaling.centre.device)))
    pairs = KDTree(x).query_pairs(_CLOSE, output_type="ndarray").T
    by_each_end = np.nansum(runs.gradients[pairs] * np.diff(runs.x[pairs], axis=0), axis=-1)
    misses = np.abs(np.diff(runs.y[pairs], axis=0)[0] - by_each_end.mean(0))
    misses = (misses - _BENDING * np.ptp(by_each_end, axis=0)).clip(min=0) / start.warp.scale
    return _BY_CHANCE * float(misses.max()) if len(misses) else math.inf


def _fit_in(scaling: InputScaling, runs: Runs) -> GradientFit:
    start = _with_no_terms(runs, scaling)
    objective = _Objective(start, runs)
    if (room := _largest_noise(start, runs)) < LEAST_NOISE:
        exact = objective.descend(objective.scaled(objective.centre[:-1]))
        return replace(start, variances=np.r_[np.exp(2 * exact.log_stds), 0.0])
    noisy = objective.descend(objective.scaled(objective.centre), room)
    if noisy.log_stds[-1] < math.log(LEAST_NOISE):
        return replace(start, variances=np.r_[np.exp(2 * noisy.log_stds[:-1]), 0.0])
    exact = objective.descend(noisy.log_stds[:-1])
    lead = exact.loss - noisy.loss
    log_stds = noisy.log_stds if lead > NOISE_PRICE else np.r_[exact.log_stds, -np.inf]
    return replace(start, variances=np.exp(2 * log_stds), noise_lead=lead)


def fit_to_gradients(data: TrainingSet) -> GradientFit:
    """Return the fit to the best fidelity's runs, of which at least one must have a gradient."""
    runs = replace(data.best, noise_std=data.known_noise_std)

    def fit() -> GradientFit:
        fits = [_fit_in(scaling, runs) for scaling in Variation(data).scalings()]
        return max(fits, key=lambda each: each.log_evidence(runs)) if fits[1:] else fits[0]

    given = [as_array(data.scaling(as_tensor(runs.x, data.typical.device)))] if data.scaling else []
    return data.memo.recall("gradients", [*data.key, *given], fit)
