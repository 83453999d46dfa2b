"""The posterior of parameters that measurements tie together.

A Gaussian copula of its marginals maps a standard normal ``e`` close to it. That cannot bend
along a ridge, so each ``e`` also has a weight: the true density over the copula's.
"""

import math
import warnings
from functools import cached_property

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from scipy.special import logsumexp, softmax
from torch import Tensor

from seqdesign.model.particles import LogLikelihood, sample_posterior
from seqdesign.probability.dependence import matrix_root
from seqdesign.probability.mixtures import Component, NormalMixture
from seqdesign.probability.score_table import ScoreTable
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor

_CLUSTERS = 16  # enough short straight pieces to follow a curved ridge
# Components of the density that samples the posterior, as (share, factor on the std). The wide
# ones reach its tails, which the particles do not.
_LOCAL = ((0.35, 1.3), (0.1, 3.0))
_GLOBAL = ((0.25, 1.1), (0.12, 2.0), (0.08, 4.0))
_PRIOR = ((0.04, 1.0), (0.06, 2.5))
_BATCH = 4096  # samples in each independent replicate of the evidence
_FEWEST_BATCHES, _MOST_BATCHES = 8, 64
_EVIDENCE_ERROR = 0.004  # relative: minor beside the sampling error of any estimate
_POOR_EVIDENCE = 0.05
_KNOT_SPACING = 0.1  # of the copula's marginals: coarse, so that their slopes are not noisy
_MOST_FRESH = 2**20  # candidates for one call of `draws`


def _covering(points: Array, rng: np.random.Generator) -> NormalMixture:
    """A density that follows ``points``, with heavier tails than any posterior."""
    size = points.shape[1]
    centre, covariance = points.mean(0), np.cov(points.T) + 1e-14 * np.eye(size)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (points - centre).T).T
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about empty clusters, which are left out below
        labels = kmeans2(whitened, _CLUSTERS, minit="++", rng=rng)[1]
    parts = [(1.0, centre, covariance, _GLOBAL), (1.0, np.zeros(size), np.eye(size), _PRIOR)]
    for label in np.flatnonzero(np.bincount(labels) > 2 * size):
        members = points[labels == label]
        own = np.cov(members.T) + 1e-8 * covariance
        parts.append((len(members) / len(points), members.mean(0), own, _LOCAL))
    return NormalMixture(
        [
            Component.with_covariance(weight * share, mean, factor**2 * matrix)
            for weight, mean, matrix, widths in parts
            for share, factor in widths
        ]
    )


class JointPosterior:
    """A standard normal prior on ``size`` variables, times a likelihood.

    Attributes:
        points, weights: importance samples of it, which reach far into its tails.
        evidence_error: the relative standard error of its normalising constant.
        reliable: whether the particles mixed, and the constant could be found.
    """

    def __init__(self, log_likelihood: LogLikelihood, size: int, rng: np.random.Generator) -> None:
        self._log_likelihood = log_likelihood
        particles = sample_posterior(log_likelihood, size, rng)
        self._proposal = _covering(particles.points, rng)
        self._integrate(rng)
        self.reliable = particles.reliable and self.evidence_error < _POOR_EVIDENCE
        self._marginals = [
            ScoreTable.of_samples(column, self.weights, _KNOT_SPACING) for column in self.points.T
        ]
        covariance = np.cov(self._scores(self.points).T, aweights=self.weights, ddof=0)
        covariance += 1e-9 * np.eye(size)
        spread = np.sqrt(covariance.diagonal())
        self._root = matrix_root(covariance / np.outer(spread, spread))

    def _sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points, log_weights = self._proposal.sample(count, rng, sobol=True)
        return points, log_weights + self._log_likelihood(points)

    def _integrate(self, rng: np.random.Generator) -> None:
        batches = [self._sample(_BATCH, rng) for _ in range(_FEWEST_BATCHES)]
        while True:
            log_evidences = np.array([logsumexp(logs) for _, logs in batches])
            self._log_evidence = logsumexp(log_evidences) - math.log(len(batches))
            scatter = np.exp(log_evidences - self._log_evidence).std(ddof=1)
            self.evidence_error = float(scatter / math.sqrt(len(batches)))
            if self.evidence_error < _EVIDENCE_ERROR or len(batches) >= _MOST_BATCHES:
                break
            batches += [self._sample(_BATCH, rng) for _ in batches]
        points, log_weights = map(np.concatenate, zip(*batches, strict=True))
        weights = softmax(log_weights)
        self.points, self.weights = points[weights > 0], weights[weights > 0]

    def _scores(self, points: Array) -> Array:
        pairs = zip(self._marginals, as_tensor(points).T, strict=True)
        return np.stack([as_array(table.to_normal(column)) for table, column in pairs], 1)

    def _to_normal(self, points: Array) -> Array:
        return np.linalg.solve(self._root, self._scores(points).T).T

    def transport(self, e: Tensor) -> Tensor:
        scores = (e @ as_tensor(self._root, e.device)).unbind(-1)
        pairs = zip(self._marginals, scores, strict=True)
        return torch.stack([table.from_normal(score) for table, score in pairs], -1)

    def log_weight(self, e: Array) -> Array:
        """The log of the posterior density of ``n x k`` points ``e`` over the standard normal."""
        points = as_array(self.transport(as_tensor(e)))
        pairs = zip(self._marginals, (e @ self._root).T, strict=True)
        log_jacobian = sum(table.log_slope(score) for table, score in pairs)
        log_jacobian += np.linalg.slogdet(self._root)[1]
        log_prior_ratio = 0.5 * (e**2 - points**2).sum(1)
        return self._log_likelihood(points) - self._log_evidence + log_prior_ratio + log_jacobian

    @cached_property
    def particles(self) -> Array:
        """Equally weighted draws of ``e``, ordered by their first column."""
        chosen = systematic_choice(self.weights, _BATCH, np.random.default_rng(0))
        e = self._to_normal(self.points[chosen])
        return e[np.argsort(e[:, 0])]

    @cached_property
    def typical_log_weight(self) -> float:
        """At a draw from the posterior. It is about 0 where the copula is right."""
        return float(np.median(self.log_weight(self.particles[::8])))

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """``count`` equally weighted draws of ``e``. A large count gets fresh samples."""
        points, weights = self.points, self.weights
        if 4 * count > len(points):
            points, log_weights = self._sample(min(4 * count, _MOST_FRESH), rng)
            weights = softmax(log_weights)
        return self._to_normal(points[rng.permutation(systematic_choice(weights, count, rng))])
