"""The posterior of parameters that measurements tie together.

No smooth map from a standard normal ``e`` gives this posterior exactly. So each ``e`` also has a
weight, which is the true density divided by the density that the map gives. A map together with
those weights is a ``Chart``.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import logsumexp, softmax
from torch import Tensor

from seqdesign.inference.particles import JITTER, PARTICLES, LogLikelihood, sample_posterior
from seqdesign.probability.copula_map import CopulaMap
from seqdesign.probability.mixtures import Component, NormalMixture
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor

_CLUSTERS = 16  # This many clusters are enough to follow a curved ridge with short straight pieces.
# The components of the proposal from which the posterior is sampled, as (share, factor on the std).
# They lie around each cluster of particles, around all the particles, and around the prior. The
# wide ones reach the tails of the posterior, which its own particles do not.
_LOCAL = ((0.3, 1.3), (0.05, 3.0))
_GLOBAL = ((0.2, 1.1), (0.1, 2.0), (0.05, 4.0))
_PRIOR = ((0.02, 1.0), (0.03, 2.5))
# These lie around particles drawn under a prior that is _WIDER_PRIOR times as wide. Such particles
# find the far branches of a ridge.
_FAR = ((0.25, 1.3),)
_WIDER_PRIOR = 2.5
_BATCH = 4096  # samples in each independent estimate of the normalising constant
_FEWEST_BATCHES, _MOST_BATCHES = 8, 64
# The relative error wanted of that constant. It is minor beside the sampling error of any estimate.
_EVIDENCE_ERROR = 0.004
_THRIFT = 4  # A costly likelihood gets this many times fewer samples of every kind.
# From this relative error the constant is unreliable, since an estimate's usual tolerance is no
# larger.
_POOR_EVIDENCE = 0.05
# This share of the overall covariance is added to each cluster's, so that none is singular.
_THINNEST = 1e-8
_CANDIDATES = 4  # weighted samples for each equally weighted draw, so that few repeat
_MOST_FRESH = 2**20  # the most fresh samples for one call of `draws`
_TYPICAL = 512  # A chart's typical weight is judged at this many draws from the posterior.
# A Gaussian copula fits too badly if the standard deviation of its log weights is above this much
# per parameter.
_SCATTER = 0.15


def _clusters(points: Array, rng: np.random.Generator) -> Iterator[tuple[float, Array, Array]]:
    """Yield the share, the mean and the covariance of each cluster of ``points``."""
    size = points.shape[1]
    covariance = np.cov(points.T) + JITTER * np.eye(size)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), points.T).T
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of empty clusters, which are left out below.
        labels = kmeans2(whitened, _CLUSTERS, minit="++", rng=rng)[1]
    for label in np.flatnonzero(np.bincount(labels) > 2 * size):
        members = points[labels == label]
        yield (
            len(members) / len(points),
            members.mean(0),
            np.cov(members.T) + _THINNEST * covariance,
        )


def _covering(points: Array, far: Array, rng: np.random.Generator) -> NormalMixture:
    """Return a mixture that covers both sets of particles, with heavier tails than a posterior."""
    size = points.shape[1]
    parts = [
        ((1.0, points.mean(0), np.cov(points.T) + JITTER * np.eye(size)), _GLOBAL),
        ((1.0, np.zeros(size), np.eye(size)), _PRIOR),
        *((piece, _LOCAL) for piece in _clusters(points, rng)),
        *((piece, _FAR) for piece in _clusters(far, rng)),
    ]
    return NormalMixture(
        [
            Component.with_covariance(weight * share, mean, factor**2 * covariance)
            for (weight, mean, covariance), widths in parts
            for share, factor in widths
        ]
    )


class JointPosterior:
    """A standard normal prior on ``size`` variables, times a likelihood.

    Args:
        costly: whether the likelihood calls a GP, and so changes with each run. Fewer samples are
            then taken.

    Attributes:
        points, weights: importance samples of the posterior, which reach far into its tails.
        far_points: particles under a wider prior.
        evidence_error: the relative standard error of its normalising constant.
        reliable: whether the particles mixed, and the normalising constant is precise enough.
        close: the chart made from the posterior's marginals and a Gaussian copula. Models are
            evaluated in this chart.
        covering: the chart in which rare events are sampled. It is ``close`` if that fits and
            covers the posterior well enough.
    """

    def __init__(
        self,
        log_likelihood: LogLikelihood,
        size: int,
        rng: np.random.Generator,
        costly: bool = False,
    ) -> None:
        self._log_likelihood, self._thrift = log_likelihood, _THRIFT if costly else 1
        count = PARTICLES // self._thrift
        particles = sample_posterior(log_likelihood, size, rng, count)
        far = sample_posterior(
            lambda points: log_likelihood(_WIDER_PRIOR * points), size, rng, count
        )
        self.far_points = _WIDER_PRIOR * far.points
        self._proposal = _covering(particles.points, self.far_points, rng)
        self._integrate(rng)
        self.reliable = particles.reliable and self.evidence_error < _POOR_EVIDENCE
        copula = CopulaMap.fitted(self.points, self.weights)
        self.close = self.covering = Chart(self, copula)
        if self.close.scatter > _SCATTER * size or not copula.covers(self.points, self.weights):
            self.covering = Chart(self, CopulaMap.covering(self.points, self.weights))

    def _sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points, log_weights = self._proposal.sample(count, rng, sobol=True)
        return points, log_weights + self._log_likelihood(points)

    def _integrate(self, rng: np.random.Generator) -> None:
        size, wanted = _BATCH // self._thrift, _EVIDENCE_ERROR * math.sqrt(self._thrift)
        batches = [self._sample(size, rng) for _ in range(_FEWEST_BATCHES)]
        while True:
            log_evidences = np.array([logsumexp(logs) for _, logs in batches])
            self._log_evidence = logsumexp(log_evidences) - math.log(len(batches))
            scatter = np.exp(log_evidences - self._log_evidence).std(ddof=1)
            self.evidence_error = float(scatter / math.sqrt(len(batches)))
            if self.evidence_error < wanted or len(batches) >= _MOST_BATCHES:
                break
            batches += [self._sample(size, rng) for _ in batches]
        points, log_weights = map(np.concatenate, zip(*batches, strict=True))
        weights = softmax(log_weights)
        self.points, self.weights = points[weights > 0], weights[weights > 0]

    def log_ratio(self, points: Array) -> Array:
        """Return the log of the ratio of the posterior density to the prior density."""
        return self._log_likelihood(points) - self._log_evidence

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` equally weighted draws, from fresh samples if too few are stored."""
        points, weights = self.points, self.weights
        if _CANDIDATES * count > len(points):
            points, log_weights = self._sample(min(_CANDIDATES * count, _MOST_FRESH), rng)
            weights = softmax(log_weights)
        return points[rng.permutation(systematic_choice(weights, count, rng))]


@dataclass(frozen=True, eq=False)
class Chart:
    """A posterior, expressed in the coordinates ``e`` of one map from standard normal space."""

    posterior: JointPosterior
    map: CopulaMap

    def from_normal(self, e: Tensor) -> Tensor:
        return self.map.from_normal(e)

    def log_weight(self, e: Array) -> Array:
        """Return the log ratio of the posterior density to the standard normal at points ``e``."""
        points = as_array(self.map.from_normal(as_tensor(e)))
        log_prior_ratio = 0.5 * (e**2 - points**2).sum(1) + self.map.log_jacobian(e)
        return log_prior_ratio + self.posterior.log_ratio(points)

    @cached_property
    def particles(self) -> Array:
        """Equally weighted draws of ``e``, ordered by their first column."""
        e = self.map.to_normal(self.posterior.draws(_BATCH, np.random.default_rng(0)))
        return e[np.argsort(e[:, 0])]

    @cached_property
    def _typical_log_weights(self) -> Array:
        return self.log_weight(self.particles[:: _BATCH // _TYPICAL])

    @property
    def typical_log_weight(self) -> float:
        """The median log weight of a draw from the posterior. It is 0 if the map is exact."""
        return float(np.median(self._typical_log_weights))

    @property
    def scatter(self) -> float:
        """The standard deviation of the log weights of draws from the posterior."""
        return float(self._typical_log_weights.std())

    @cached_property
    def outskirts(self) -> NormalMixture:
        """A density of ``e`` that covers every branch and tail of the posterior about equally."""
        far = self.map.to_normal(self.posterior.far_points)
        clusters = _clusters(far, np.random.default_rng(0))
        return NormalMixture(
            [Component.with_covariance(1.0, mean, 2 * spread) for _, mean, spread in clusters]
        )
