"""Expectation propagation (EP), for results that put a latent value only between two ends.

Rasmussen and Williams (2006), section 3.6. EP replaces each such result by a normal pseudo-result,
its site, so that the posterior is that of an ordinary GP.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_ndtr

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.precision import FIT_JITTER, FURTHEST_SCORE, INTERVAL_JITTER

# An interval truncates the true posterior, but EP's normal approximation keeps its tails. So that
# approximation is trusted only within this many standard deviations.
NORMAL_UP_TO = 2.0
# The most sweeps, and the share of each update that is applied. All sites are updated at once,
# which takes one factorisation per sweep but needs damping.
_SWEEPS, _DAMPING = 100, 0.6
_SETTLED = 0.01  # EP stops when no latent mean has moved by more than this share of its std.
_INSIDE = 1e3  # An interval's ends are clipped to this many stds, which is as good as infinite.


class Sites(NamedTuple):
    """EP's pseudo-results, held as their precisions and their precision-weighted values."""

    precision: Array
    weighted: Array

    @classmethod
    def none(cls, count: int) -> "Sites":
        return cls(np.full(count, FIT_JITTER), np.zeros(count))

    @classmethod
    def uniform(cls, low: Array, high: Array) -> "Sites":
        """Start each finite interval at the mean and variance of a uniform value within it."""
        finite = np.isfinite(high - low)
        low, high = np.where(finite, low, -1.0), np.where(finite, high, 1.0)
        precision = np.where(finite, 12 / (high - low) ** 2, FIT_JITTER)
        return cls(precision, precision * (low + high) / 2)

    @property
    def values(self) -> Array:
        return self.weighted / self.precision


def _cavities(covariance: Array, sites: Sites) -> tuple[Array, Array]:
    """Return the mean and the variance of each latent value, given all the other sites."""
    root = np.sqrt(sites.precision)[:, None]
    factor = cholesky(np.eye(len(root)) + root * covariance * root.T, True, check_finite=False)
    explained = solve_triangular(factor, root * covariance, lower=True, check_finite=False)
    variance = covariance.diagonal() - (explained**2).sum(0)
    mean = covariance @ sites.weighted - explained.T @ (explained @ sites.weighted)
    precision = np.maximum(1 / variance - sites.precision, 1 / covariance.diagonal())
    return (mean / variance - sites.weighted) / precision, 1 / precision


def _truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the log mass, mean and ``1 - variance`` of a truncated standard normal."""
    mirrored = low > -high  # then the interval is moved to the lower tail, where the CDF is exact
    low, high = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
    shift = np.maximum(-FURTHEST_SCORE - high, 0)
    low, high = (np.clip(end + shift, -_INSIDE, _INSIDE) for end in (low, high))
    log_mass = log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
    at_low, at_high = (np.exp(-0.5 * z**2 - log_mass) / math.sqrt(2 * math.pi) for z in (low, high))
    mean = at_low - at_high
    removed = mean**2 + high * at_high - low * at_low
    return log_mass, np.where(mirrored, -1, 1) * (mean - shift), removed


def propagate(covariance: Array, low: Array, high: Array, sites: Sites) -> tuple[Sites, float]:
    """Improve ``sites`` until they settle, for latent values of mean zero.

    Return the sites, and the term that their normalising constants add to the log evidence of a GP
    that is conditioned on them.
    """
    before = np.full(len(covariance), np.inf)
    for _ in range(_SWEEPS):
        mean, variance = _cavities(covariance, sites)
        std = np.sqrt(variance)
        log_mass, moved, removed = _truncated((low - mean) / std, (high - mean) / std)
        if (np.abs(mean - before) < _SETTLED * std).all():
            break
        before = mean
        removed = removed.clip(FIT_JITTER, 1 - INTERVAL_JITTER)  # A site's variance stays finite.
        precision = removed / (1 - removed) / variance
        matched = Sites(precision, precision * (mean + std * moved / removed))
        pairs = zip(sites, matched, strict=True)
        sites = Sites(*(old + _DAMPING * (new - old) for old, new in pairs))
    spread = variance + 1 / sites.precision
    as_normal = -0.5 * (np.log(spread) + (mean - sites.values) ** 2 / spread)
    return sites, float((log_mass - as_normal).sum())
