"""The cross-entropy update: fitting a proposal to weighted points that lie in an event."""

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2
from scipy.spatial.distance import cdist

from seqdesign.probability.mixtures import Component, NormalMixture
from seqdesign.probability.tensors import Array
from seqdesign.sampling.weighted import effective_size

VARIANCE_FLOOR = 0.6  # at a half or less, the weights' variance is infinite
_SAFE_FLOOR = 0.5
# Clusters:
_MAX_CLUSTERS = 12
_FEWEST_MEMBERS = 5  # points for each
_RESTARTS, _ITERATIONS = 2, 8  # of k-means: a proposal need not be the best
_PATIENCE = 3  # counts of clusters in a row that do not pay for themselves
# Of a cluster's parameter, in log likelihood: at least this, and one for so many points.
_LEAST_PRICE, _PRICE_POINTS = 1.5, 300
_EVEN_SHARE = 0.3  # of the weight, spread evenly so that a light cluster lives on
# Components:
_TRIMMED_AT = 0.9  # the quantile to which larger weights are cut
_INFLATION = 2  # on a variance that is taken from the points, as a margin for its error
_NARROW, _SHARP = 0.5, 0.3  # of the least variance that noise would give: clearly less than one
_AT_ORIGIN = 1e-9  # a mean this short has no direction
_ACROSS = 1e-6  # the cosine within which an axis is across the mean
_THINNEST = 1e-8  # variance


def _cluster(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """k-means labels, and the log likelihood of unit normals at the clusters' centres."""
    try:
        with np.errstate(invalid="ignore"):
            centres, labels = kmeans2(
                points, count, _ITERATIONS, minit="++", missing="raise", rng=rng
            )
    except ClusterError:  # there are not that many
        return np.zeros(len(points), int), -np.inf
    shares = np.bincount(labels) / len(points)
    logs = np.log(shares) - 0.5 * cdist(points, centres, "sqeuclidean")
    return labels, float(np.logaddexp.reduce(logs, axis=1).sum())


def _trimmed(log_weights: Array) -> Array:
    """Weights that sum to one, with the largest tenth cut down so that a few cannot rule."""
    weights = np.exp(np.minimum(log_weights - np.quantile(log_weights, _TRIMMED_AT), 0))
    return weights / weights.sum()


def _component(share: float, points: Array, log_weights: Array, floor: float) -> Component:
    """A unit normal, but for ``floor`` towards its mean and any clearly wider directions.

    Estimating no more than that is what keeps the weights from collapsing in high dimension. A
    floor under a half also admits narrow directions, and is safe only blended with a wider density.
    """
    weights = _trimmed(log_weights)
    size, dimension = effective_size(weights), points.shape[1]
    mean = weights @ points
    if np.linalg.norm(mean) < _AT_ORIGIN:
        return Component(share, mean)
    outward = mean / np.linalg.norm(mean)
    depth = (points - mean) @ outward
    across = points - mean - np.outer(depth, outward)
    variances, axes = np.linalg.eigh((across.T * weights) @ across)
    noise = np.sqrt(dimension / size)  # by which a sample's stds scatter (Marchenko and Pastur)
    wide = variances > (1 + noise) ** 2
    narrow = (variances < _NARROW * max(1 - noise, 0) ** 2) & (floor < _SAFE_FLOOR)
    clear = (wide | narrow) & (np.abs(outward @ axes) < _ACROSS)
    kept = [
        _INFLATION * weights @ depth**2,
        *np.where(narrow, _INFLATION * variances, variances)[clear],
    ]
    return Component(
        share, mean, 1.0, np.c_[outward, axes[:, clear]], np.sqrt(np.maximum(kept, floor))
    )


def _sharp_component(share: float, points: Array, log_weights: Array) -> Component:
    """A unit normal, but twice the points' variance in any direction in which that is far less."""
    weights = _trimmed(log_weights)
    mean, noise = weights @ points, np.sqrt(points.shape[1] / effective_size(weights))
    variances, axes = np.linalg.eigh(((points - mean).T * weights) @ (points - mean))
    narrow = variances < _SHARP * max(1 - noise, 0) ** 2
    return Component(
        share, mean, 1.0, axes[:, narrow], np.sqrt(_INFLATION * variances[narrow] + _THINNEST)
    )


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
    price = (points.shape[1] + 1) * max(_LEAST_PRICE, len(points) / _PRICE_POINTS)
    for count in range(1, min(_MAX_CLUSTERS, max(len(points) // _FEWEST_MEMBERS, 1)) + 1):
        tried, fit = max(
            (_cluster(points, count, rng) for _ in range(_RESTARTS)), key=lambda c: c[1]
        )
        worse += 1
        if fit - price * count > best:
            best, labels, worse = fit - price * count, tried, 0
        if worse == _PATIENCE:
            break
    mass = np.bincount(labels, np.exp(log_weights - log_weights.max()))
    shares = (1 - _EVEN_SHARE) * mass / mass.sum() + _EVEN_SHARE / len(mass)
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
