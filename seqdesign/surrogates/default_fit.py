"""Fitting the default kernel and the output warp, with gradients in closed form.

The fit depends on the data alone, never on an earlier fit, so a resumed campaign repeats an
uninterrupted one. That is affordable because an evaluation costs a tenth of one by autograd.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.kernels import CONSTANT_VARIANCE

_FIT_JITTER = 1e-10
_SHARED_SPREAD, _OWN_SPREAD = 1.0, 1.0  # prior std of log length scales: jointly, and each
_MAX_BEND = 4.0
_MAX_DIRECTIONS = 4


@dataclass(frozen=True)
class Fit:
    """``vector``: log length scales, 4 log amplitudes, the warp, log roughness, directions."""

    dimension: int
    vector: Array
    loss: float = math.inf

    @property
    def metric(self) -> Array:
        d = self.dimension
        directions = self.vector[d + 7 :].reshape(-1, d).T
        return np.hstack([np.diag(np.exp(-self.vector[:d])), directions])

    @property
    def variances(self) -> tuple[float, ...]:
        return tuple(np.exp(2 * self.vector[self.dimension : self.dimension + 4]).tolist())

    @property
    def roughness(self) -> float:
        return math.exp(self.vector[self.dimension + 6])

    @property
    def warp(self) -> tuple[float, float]:
        """The centre and the bend."""
        centre, log_bend = self.vector[self.dimension + 4 : self.dimension + 6]
        return float(centre), math.exp(log_bend)


class Objective:
    """The negative log posterior of the hyperparameters.

    Args:
        x, y: standardised data.
        known: an ``n x n`` covariance to add: noise, and what a cheaper fidelity contributes.
        warp: whether the output may be warped.
        prior: whether the hyperparameters have priors (MAP) or not (maximum likelihood).
    """

    def __init__(self, x: Array, y: Array, known: Array, warp: bool, prior: bool) -> None:
        self.x, self.y, self.warp, self.prior = x, y, warp, prior
        d = self.dimension = x.shape[1]
        self.known = known + CONSTANT_VARIANCE
        linear = x @ x.T
        self.trends = (linear, linear**2, x**2 @ (x**2).T)
        length = math.log(2.0 * math.sqrt(d))
        # The prior mean, the prior std and the bounds of each entry of the vector.
        table = [
            *[(length, _OWN_SPREAD, -3.5, 6.0)] * d,
            (-0.5, 1.5, -7.0, 4.0),  # Matern
            (-0.7 - math.log(d) / 2, 1.5, -9.0, 2.0),  # linear
            (-3.0, 2.0, -12.0, 1.0),  # quadratic
            (-3.0, 2.0, -12.0, 1.0),  # each input's square
            (0.0, 1.0, -3.0, 3.0),  # the warp's centre
            (-1.5, 1.0, -5.0, math.log(_MAX_BEND)),
            (-4.5, 2.0, -30.0, 0.0),  # roughness
        ]
        self.centre, stds = np.transpose(table)[:2]
        self.bounds = [row[2:] for row in table]
        covariance = np.diag(stds**2)
        covariance[:d, :d] += _SHARED_SPREAD**2
        self.precision = np.linalg.inv(covariance)

    def _latent(self, centre: float, bend: float) -> tuple[Array, Array, float, Array]:
        """The warped values, their log Jacobian, and the gradients of both."""
        t = bend * (self.y - centre)
        slope, angle = 1 / np.sqrt(1 + t * t), np.arcsinh(t)
        pull = t * slope**2
        return (
            centre + angle / bend,
            np.array([1 - slope, (t * slope - angle) / bend]),
            np.log(slope).sum(),
            np.array([bend * pull.sum(), -pull @ t]),
        )

    def sensitivity(self, fit: Fit) -> tuple[float, Array, Array]:
        """Return the data's loss, its gradient, and its ``d x d`` gradient in the metric."""
        d, metric = self.dimension, fit.metric
        matern, *variances = fit.variances
        scaled = self.x @ (math.sqrt(5) * metric)
        norms = (scaled * scaled).sum(1)
        squared = np.maximum(norms[:, None] + norms - 2 * scaled @ scaled.T, 0)
        distance = np.sqrt(squared)
        decay = matern * np.exp(-distance)
        rough = fit.roughness
        slope = decay * (1 + 2 * rough + (1 - rough) * distance)
        smooth = decay * squared / 3
        terms = [
            decay * (1 + distance) + (1 - rough) * smooth,
            *map(np.multiply, variances, self.trends),
        ]
        matrix = sum(terms, self.known)
        matrix.flat[:: len(matrix) + 1] *= 1 + _FIT_JITTER
        factor, failed = lapack.dpotrf(matrix, lower=True)
        gradient = np.zeros_like(fit.vector)
        if failed:
            return 1e10, gradient, np.zeros((d, d))
        root, _ = lapack.dtrtri(factor, lower=True)
        z, loss = self.y, np.log(factor.diagonal()).sum()
        if self.warp:
            z, z_gradient, jacobian, jacobian_gradient = self._latent(*fit.warp)
            loss -= jacobian
        whitened = root @ z
        solved = whitened @ root
        if self.warp:
            gradient[d + 4 : d + 6] = z_gradient @ solved - jacobian_gradient
        weight = root.T @ root - solved[:, None] * solved  # twice the gradient in the matrix
        gradient[d : d + 4] = [np.vdot(weight, term) for term in terms]
        gradient[d + 6] = -0.5 * rough * np.vdot(weight, smooth)
        edges = weight * slope
        curvature = (self.x.T @ edges - self.x.T * edges.sum(0)) @ self.x * (5 / 3)
        in_metric = curvature @ metric
        gradient[:d] = -in_metric.diagonal() * metric.diagonal()
        gradient[d + 7 :] = in_metric[:, d:].T.ravel()
        return loss + 0.5 * whitened @ whitened, gradient, curvature

    def __call__(self, vector: Array) -> tuple[float, Array]:
        loss, gradient, _ = self.sensitivity(Fit(self.dimension, vector))
        if self.prior:
            head, directions = vector[: len(self.centre)], vector[len(self.centre) :]
            pull = np.concatenate(
                [self.precision @ (head - self.centre), self.dimension * directions]
            )
            loss += 0.5 * pull @ np.concatenate([head - self.centre, directions])
            gradient += pull
        return loss, gradient

    def descend(self, start: Array, evaluations: int = 80) -> Fit:
        bounds = self.bounds + [(-10.0, 10.0)] * (len(start) - len(self.bounds))
        options = {"maxfun": evaluations, "ftol": 1e-4, "gtol": 2e-2}
        found = minimize(self, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return Fit(self.dimension, found.x, float(found.fun))

    def add_direction(self, fit: Fit) -> Fit:
        """Refit with the direction along which a shorter length scale helps the most."""
        d = self.dimension
        direction = np.linalg.eigh(self.sensitivity(fit)[2])[1][:, 0]
        start = np.concatenate([fit.vector, direction * np.exp(-fit.vector[:d].mean())])
        start[:d] += 0.7
        return self.descend(start)


def fitted_count(count: int) -> int:
    """How many of the results to fit to: all up to 20, then a number that grows in steps of 10%."""
    fitted = min(count, 20)
    while (larger := math.floor(fitted * 1.1)) <= count and larger > fitted:
        fitted = larger
    return fitted


def _fit(objectives: Sequence[Objective]) -> tuple[int, Fit]:
    """Start from long and from short length scales; add directions while the data pay for them."""
    count, d = objectives[0].x.shape
    short = objectives[0].centre.copy()
    short[:d] -= 1.0
    fits = [objective.descend(objective.centre) for objective in objectives]
    space = int(np.argmin([fit.loss for fit in fits]))
    other = objectives[space].descend(short, 6)
    # It is worth finishing only if it is promising, and not on its way to the same place.
    if (
        other.loss < fits[space].loss + 3
        and np.abs(other.vector - fits[space].vector)[:d].max() > 0.5
    ):
        other = objectives[space].descend(other.vector)
    best = min(fits[space], other, key=lambda fit: fit.loss)
    richer, price = best, 0.0
    for rank in range(1, min(d, _MAX_DIRECTIONS + 1)):
        if d < 3 or count < (rank + 1) * d + 4:
            break
        richer, price = objectives[space].add_direction(richer), price + 0.5 * d * math.log(count)
        if richer.loss + price < best.loss:
            best, price = richer, 0.0
        elif price > 0.75 * d * math.log(count):
            break
    return space, best


_FITS: dict[bytes, tuple[int, Fit]] = {}


def fit_default(
    spaces: Sequence[Array], y: Array, known: Array, warp: bool, prior: bool
) -> tuple[int, Fit]:
    """Return which of several sets of coordinates suits the data best, and the fit in it."""
    parts = (*spaces, y, known, np.array([warp, prior, *spaces[0].shape]))
    key = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
    if (found := _FITS.get(key)) is None:
        if len(_FITS) > 64:
            _FITS.clear()
        found = _FITS[key] = _fit([Objective(x, y, known, warp, prior) for x in spaces])
    return found
