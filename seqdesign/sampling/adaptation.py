"""The cross-entropy update: fitting a proposal to weighted points that lie in an event."""

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2
from scipy.spatial.distance import cdist

from seqdesign.probability.mixtures import Component, NormalMixture
from seqdesign.probability.tensors import Array
from seqdesign.sampling.weighted import effective_size

# The least variance of a fitted component. At 0.5 or less, the variance of the importance weights
# is infinite.
VARIANCE_FLOOR = 0.6
_SAFE_FLOOR = 0.5  # with a floor below this, a component may also have narrow directions
# Clustering the points:
_MAX_CLUSTERS = 12  # bounds the number of components, and so the cost of the proposal
_FEWEST_MEMBERS = 5  # at most one cluster is tried for this many points
_RESTARTS, _ITERATIONS = 2, 8  # The k-means search is short, since any fair proposal will do.
_PATIENCE = 3  # the search ends when this many cluster counts in a row bring no improvement
# The penalty on each parameter of a cluster, in log likelihood. It is the number of points divided
# by the second number, and at least the first.
_LEAST_PRICE, _PRICE_POINTS = 1.5, 300
_EVEN_SHARE = 0.3  # the share of the weight that is spread evenly, so that light clusters survive
# Fitting a component to a cluster:
_TRIMMED_AT = 0.9  # weights above this quantile are cut to it, so that a few cannot dominate
_INFLATION = 2  # the factor on a variance estimated from the points, to allow for its error
# A direction is narrow if its variance is below this share of the least that sampling noise would
# give a unit normal. The first is for ``_component``, the second for ``_sharp_component``.
_NARROW, _SHARP = 0.5, 0.3
_AT_ORIGIN = 1e-9  # a mean this short has no direction
_ACROSS = 1e-6  # an axis is perpendicular to the mean if their cosine is below this
_THINNEST = 1e-8  # added to a sharp component's variances, so that none is zero


def _cluster(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Return k-means labels, and the log likelihood of unit normals at the clusters' centres."""
    try:
        with np.errstate(invalid="ignore"):
            centres, labels = kmeans2(
                points, count, _ITERATIONS, minit="++", missing="raise", rng=rng
            )
    except ClusterError:  # the points do not form that many clusters
        return np.zeros(len(points), int), -np.inf
    shares = np.bincount(labels) / len(points)
    logs = np.log(shares) - 0.5 * cdist(points, centres, "sqeuclidean")
    return labels, float(np.logaddexp.reduce(logs, axis=1).sum())


def _trimmed(log_weights: Array) -> Array:
    """Return weights that sum to one, with the largest tenth capped so that none dominates."""
    weights = np.exp(np.minimum(log_weights - np.quantile(log_weights, _TRIMMED_AT), 0))
    return weights / weights.sum()


def _component(share: float, points: Array, log_weights: Array, floor: float) -> Component:
    """Fit a normal to one cluster, with unit variance in all but a few directions.

    The variance is estimated along the cluster's mean and in any direction that is clearly wider
    than a unit normal, and it is at least ``floor``. Estimating no more than that keeps the weights
    from collapsing in high dimension. A floor under 0.5 also admits narrow directions. The result
    is then safe only if it is blended with a wider density.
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
    # The stds of a sample from a unit normal scatter by this much (Marchenko and Pastur).
    noise = np.sqrt(dimension / size)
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
    """Fit a normal to one cluster that is narrow wherever the points are.

    In a direction in which the points' variance is far below one, it has twice their variance. In
    every other direction it has unit variance.
    """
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
    """Fit a mixture with one component for each cluster of the weighted points.

    A cluster with little weight is given more than its share, so that it is sampled again. With
    ``sharp``, each cluster gets a second component that is nearly as narrow as its points, which
    suits a failure region that is a thin band.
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
    """Fit one normal with the weighted mean and covariance, as the papers do.

    Its variance is at least ``floor`` in every direction.
    """
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = weights @ points
    variances, axes = np.linalg.eigh(((points - mean).T * weights) @ (points - mean))
    return NormalMixture([Component(1.0, mean, 1.0, axes, np.sqrt(variances.clip(min=floor)))])
