"""The joint posterior of a model's parameters, as a map from standard normal ``e``."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, softmax
from torch import Tensor

from seqdesign.censoring import Result
from seqdesign.errors import InputError
from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.particles import sample_posterior
from seqdesign.probability.dependence import matrix_root
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array, as_array, as_tensor

_KNOTS = np.linspace(-3.0, 3.0, 31)


def _interpolate(x: Tensor, knots: Array, values: Array) -> Tensor:
    """Piecewise linear, continued past the ends by the slope of the last few knots."""
    reach = [knots[0] - knots[5], knots[-1] - knots[-6]]
    rise = [values[0] - values[5], values[-1] - values[-6]]
    xs = as_tensor(np.r_[knots[0] + reach[0], knots, knots[-1] + reach[1]], x.device)
    ys = as_tensor(np.r_[values[0] + rise[0], values, values[-1] + rise[1]], x.device)
    i = torch.searchsorted(xs, x.contiguous()).clamp(1, len(xs) - 1)
    return ys[i - 1] + (x - xs[i - 1]) * (ys[i] - ys[i - 1]) / (xs[i] - xs[i - 1])


class Beliefs:
    """The posterior of ``z``, the parameters' normal scores under their priors.

    Results that are linear and normal in ``z`` update it exactly. The rest are taken in by
    particles, which are then summarised by their marginal quantiles and a Gaussian copula.
    Either way ``z = marginals(e @ root)``.
    """

    def __init__(
        self, names: Sequence[str], results: Mapping[Likelihood, Sequence[Result]]
    ) -> None:
        self.names = list(names)
        self.warnings: list[str] = []
        self._mean, covariance = np.zeros(len(names)), np.eye(len(names))
        self._quantiles: Array | None = None
        self._particles: Array | None = None
        inexact: dict[Likelihood, list[Result]] = {}
        for likelihood, values in results.items():
            for result in values:
                if exact := likelihood.exact(result):
                    covariance = self._update(covariance, *exact, likelihood.measurement.name)
                else:
                    inexact.setdefault(likelihood, []).append(result)
        self._root = matrix_root(covariance)
        if inexact:
            self._sample(inexact)
        centres = as_array(self.transport(as_tensor(np.zeros(len(names)))))
        self.warnings += [
            f"The measurements put {name!r} {abs(z):.1f} standard deviations from its prior. "
            "Check the prior, the results and their units."
            for name, z in zip(names, centres, strict=True)
            if abs(z) > 3.5
        ]

    def _update(
        self, covariance: Array, slopes: Array, value: float, std: float, name: str
    ) -> Array:
        gain, error = covariance @ slopes, value - slopes @ self._mean
        variance = slopes @ gain + std**2
        known = variance <= 1e-14 * (slopes @ slopes)
        if not math.isfinite(value) or (known and abs(error) > 1e-6 * np.abs(slopes).sum()):
            raise InputError(
                f"{name!r} has no noise, and one of its results contradicts the prior or another "
                "result. Correct the result, or give the measurement a noise_std."
            )
        if known:
            return covariance
        self._mean = self._mean + gain * error / variance
        return covariance - np.outer(gain, gain) / variance

    def _sample(self, results: Mapping[Likelihood, Sequence[Result]]) -> None:
        def log_likelihood(points: Array) -> Array:
            z = self._mean + points @ self._root
            return np.sum([k.log_probabilities(z, v).sum(0) for k, v in results.items()], axis=0)

        found = sample_posterior(log_likelihood, len(self.names), stream(0, "posterior"))
        if not found.reliable:
            self.warnings.append(
                "The particles that hold the parameters' posterior mixed poorly, so it may be too "
                "narrow. Look for parameters that the measurements cannot tell apart."
            )
        z = self._mean + found.points @ self._root
        # The tiny slope keeps the table increasing for a parameter that is known exactly.
        self._quantiles = np.quantile(z, ndtr(_KNOTS), axis=0).T + 1e-12 * _KNOTS
        columns = zip(as_tensor(z).T, self._quantiles, strict=True)
        scores = np.stack([as_array(_interpolate(x, q, _KNOTS)) for x, q in columns], 1)
        covariance = np.atleast_2d(np.cov(scores.T)) + 1e-9 * np.eye(len(self.names))
        spread = np.sqrt(covariance.diagonal())
        self._root = matrix_root(covariance / np.outer(spread, spread))
        self._particles = np.linalg.solve(self._root, scores.T).T

    def marginal(self, index: int, score: Tensor, inverse: bool = False) -> Tensor:
        """Map a standard normal score to one parameter's ``z``, or back."""
        if self._quantiles is not None:
            table = (_KNOTS, self._quantiles[index])
            return _interpolate(score, *(table[::-1] if inverse else table))
        mean, std = self._mean[index], float(np.linalg.norm(self._root[index]))
        return (score - mean) / std if inverse else mean + std * score

    def transport(self, e: Tensor) -> Tensor:
        """Map ``... x k`` standard normal points to ``z``."""
        mixed = e @ as_tensor(self._root, e.device)
        if self._quantiles is None:
            return as_tensor(self._mean, e.device) + mixed
        return torch.stack([self.marginal(i, x) for i, x in enumerate(mixed.unbind(-1))], -1)

    def draws(self, normals: Array, rng: np.random.Generator) -> Array:
        """Posterior draws of ``e``: ``normals`` themselves, or as many particles."""
        if self._particles is None:
            return normals
        return self._particles[rng.integers(len(self._particles), size=len(normals))]

    @cached_property
    def _cloud(self) -> tuple[Array, Array]:
        rng = stream(0, "information")
        e = self.draws(rng.standard_normal((1024, len(self.names))), rng)
        return e, as_array(self.transport(as_tensor(e)))

    def loading(self, likelihood: Likelihood) -> Array:
        """The correlation of a measurement's next result with each axis of ``e``.

        For a result that is not linear and normal, this is the linear result that would move
        the posterior mean as much, along the direction in which it moves the most.
        """
        if self._quantiles is None and likelihood.linear is not None:
            _, slopes, std = likelihood.linear
            covariance = self._root @ slopes
            variance = covariance @ covariance + std**2
            return covariance / math.sqrt(max(variance, 1e-10 * (slopes @ slopes), 1e-300))
        e, z = self._cloud
        outcomes = likelihood.simulate(z[:96], stream(0, "outcomes")).tolist()
        if likelihood.pins:
            column = z[:, self.names.index(likelihood.node.name)]
            return np.cov(column, e.T)[0, 1:] / max(column.std(ddof=1), 1e-5)
        means = softmax(likelihood.log_probabilities(z, outcomes), axis=1) @ e - e.mean(0)
        sizes, directions = np.linalg.eigh(means.T @ means / len(means))
        return directions[:, -1] * math.sqrt(min(max(sizes[-1], 0.0), 1.0))


class ParameterPosterior(Distribution):
    """The marginal posterior of one parameter."""

    def __init__(self, prior: Distribution, beliefs: Beliefs, name: str) -> None:
        self._prior, self._beliefs, self._index = prior, beliefs, beliefs.names.index(name)

    def from_normal(self, u: Any) -> Tensor:
        return self._prior.from_normal(self._beliefs.marginal(self._index, as_tensor(u)))

    def to_normal(self, x: Any) -> Tensor:
        return self._beliefs.marginal(self._index, self._prior.to_normal(x), inverse=True)

    def log_prob(self, x: Any) -> Tensor:
        u, z = self.to_normal(x), self._prior.to_normal(x)
        high, low = (self._beliefs.marginal(self._index, u + step) for step in (0.2, -0.2))
        return self._prior.log_prob(x) + 0.5 * (z**2 - u**2) - ((high - low) / 0.4).log()

    def __repr__(self) -> str:
        return f"Posterior(mean={self.mean:.6g}, std={self.std:.6g})"
