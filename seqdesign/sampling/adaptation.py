"""The cross-entropy update: fitting a proposal to weighted points that lie in an event."""

import numpy as np

from seqdesign.probability.mixtures import Component, NormalMixture
from seqdesign.probability.tensors import Array
from seqdesign.sampling.weighted import effective_size

VARIANCE_FLOOR = 0.6  # at a half or less, the weights' variance is infinite
_MAX_CLUSTERS = 12


def _cluster(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """k-means labels, and the log likelihood of unit normals at the clusters' centres."""
    centres = points[rng.integers(len(points))][None]
    norms = (points**2).sum(1)[:, None]

    def squared(centres: Array) -> Array:
        return np.maximum(norms - 2 * points @ centres.T + (centres**2).sum(1), 1e-12)

    for _ in range(count - 1):
        far = squared(centres).min(1) ** 2
        centres = np.vstack([centres, points[rng.choice(len(points), p=far / far.sum())]])
    for _ in range(8):
        labels = np.unique(squared(centres).argmin(1), return_inverse=True)[1]
        members = np.eye(labels.max() + 1)[labels]
        centres = members.T @ points / members.sum(0)[:, None]
    logs = np.log(members.mean(0)) - 0.5 * squared(centres)
    return labels, float(np.logaddexp.reduce(logs, axis=1).sum())


def _trimmed(log_weights: Array) -> Array:
    """Weights that sum to one, with the largest tenth cut down so that a few cannot rule."""
    weights = np.exp(np.minimum(log_weights - np.quantile(log_weights, 0.9), 0))
    return weights / weights.sum()


def _component(share: float, points: Array, log_weights: Array, floor: float) -> Component:
    """A unit normal, but for ``floor`` towards its mean and any clearly wider directions.

    Estimating no more than that is what keeps the weights from collapsing in high dimension. A
    floor under a half also admits narrow directions, and is safe only blended with a wider density.
    """
    weights = _trimmed(log_weights)
    size, dimension = effective_size(weights), points.shape[1]
    mean = weights @ points
    if np.linalg.norm(mean) < 1e-9:
        return Component(share, mean)
    outward = mean / np.linalg.norm(mean)
    depth = (points - mean) @ outward
    across = points - mean - np.outer(depth, outward)
    variances, axes = np.linalg.eigh((across.T * weights) @ across)
    wide = variances > (1 + np.sqrt(dimension / size)) ** 2  # beyond what noise would give
    narrow = (variances < 0.5 * max(1 - np.sqrt(dimension / size), 0) ** 2) & (floor < 0.5)
    clear = (wide | narrow) & (np.abs(outward @ axes) < 1e-6)
    kept = [2 * weights @ depth**2, *np.where(narrow, 2 * variances, variances)[clear]]
    return Component(
        share, mean, 1.0, np.c_[outward, axes[:, clear]], np.sqrt(np.maximum(kept, floor))
    )


def _sharp_component(share: float, points: Array, log_weights: Array) -> Component:
    """A unit normal, but twice the points' variance in any direction in which that is far less."""
    weights = _trimmed(log_weights)
    mean, noise = weights @ points, np.sqrt(points.shape[1] / effective_size(weights))
    variances, axes = np.linalg.eigh(((points - mean).T * weights) @ (points - mean))
    narrow = variances < 0.3 * max(1 - noise, 0) ** 2
    return Component(share, mean, 1.0, axes[:, narrow], np.sqrt(2 * variances[narrow] + 1e-8))


def fit_mixture(
    points: Array,
    log_weights: Array,
    rng: np.random.Generator,
    floor: float = VARIANCE_FLOOR,
    sharp: bool = False,
) -> NormalMixture:
    """One component for each cluster of points. Light clusters keep some weight, to live on.

    With ``sharp``, each has a twin that is as narrow as the points are, for a band of failure.
    """
    best, labels, worse = -np.inf, np.zeros(len(points), int), 0
    price = (points.shape[1] + 1) * max(1.5, len(points) / 300)
    for count in range(1, min(_MAX_CLUSTERS, max(len(points) // 5, 1)) + 1):
        tried, fit = max((_cluster(points, count, rng) for _ in range(2)), key=lambda c: c[1])
        worse += 1
        if fit - price * count > best:
            best, labels, worse = fit - price * count, tried, 0
        if worse == 3:
            break
    mass = np.bincount(labels, np.exp(log_weights - log_weights.max()))
    shares = 0.7 * mass / mass.sum() + 0.3 / len(mass)
    clusters = [(s, points[labels == k], log_weights[labels == k]) for k, s in enumerate(shares)]
    components = [_component(*cluster, floor) for cluster in clusters]
    return NormalMixture(components + [_sharp_component(*cluster) for cluster in clusters if sharp])


def fit_gaussian(
    points: Array, log_weights: Array, rng: np.random.Generator, floor: float = VARIANCE_FLOOR
) -> NormalMixture:
    """The papers' update: one normal with the weighted mean and covariance, floored."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = weights @ points
    variances, axes = np.linalg.eigh(((points - mean).T * weights) @ (points - mean))
    return NormalMixture([Component(1.0, mean, 1.0, axes, np.sqrt(variances.clip(min=floor)))])
