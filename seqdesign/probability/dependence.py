"""The Nataf model: a Gaussian copula chosen to give the correlation that was asked for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.optimize import brentq

from seqdesign.errors import InputError, check_choice
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.tensors import Array, as_array

_TERMS = 60  # the degree of the Hermite series of each marginal
# A fine grid of scores for a discrete marginal, on which Gaussian quadrature is inaccurate.
_STAIRCASE = np.linspace(-10, 10, 40001)
_ROUNDING = 1e-9  # a correlation may pass its limit, or an eigenvalue fall below zero, by this much
_REPAIR = 0.01  # the most that the scores' correlations are moved, to make their matrix valid


def _hermite_coefficients(marginal: Distribution) -> Array:
    """Return the standardised variable's coefficients on the orthonormal Hermite polynomials."""
    nodes, weights = hermite_e.hermegauss(2 * _TERMS)
    if not marginal.continuous:
        nodes, weights = _STAIRCASE, np.exp(-0.5 * _STAIRCASE**2)
    weights = weights / weights.sum()
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
    values = as_array(marginal.from_normal(nodes))
    values = values - weights @ values
    coefficients = (weights * values) @ hermite_e.hermevander(nodes, _TERMS) / norms
    return coefficients / np.sqrt(weights @ values**2)


def _copula_pearson(series: Array, target: float, pair: str) -> float:
    """Invert Mehler's series, which gives Pearson's correlation from the copula's."""
    low, high = polynomial.polyval([-1.0, 1.0], series)
    if not low - _ROUNDING <= target <= high + _ROUNDING:
        raise InputError(
            f"{pair} cannot have a Pearson correlation of {target:g}: their distributions allow "
            f"only values between {low:.6f} and {high:.6f}."
        )
    if not low < target < high:
        return math.copysign(1.0, target)
    return float(brentq(lambda rho: polynomial.polyval(rho, series) - target, -1, 1, xtol=1e-14))


def is_valid(correlation: Array) -> bool:
    """Return whether the matrix is positive semidefinite, as a correlation matrix must be."""
    return bool(np.linalg.eigvalsh(correlation)[0] > -_ROUNDING * len(correlation))


def _repaired(correlation: Array) -> Array:
    """Return a valid correlation matrix close to this one, or this one if none is close.

    A nearly singular matrix may be valid for the values, and yet become slightly invalid when it is
    converted to their scores.
    """
    if is_valid(correlation):
        return correlation
    root = matrix_root(correlation)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    nearest = root @ root.T
    return nearest if np.abs(nearest - correlation).max() < _REPAIR else correlation


def copula_correlation(
    names: Sequence[str], marginals: Sequence[Distribution], rho: Any, kind: str
) -> Array:
    """Return the correlation matrix of the normal scores of ``marginals``."""
    check_choice("kind", kind, ("pearson", "spearman", "kendall", "copula"))
    size = len(names)
    target = as_array(rho)
    if target.ndim == 0:
        target = np.where(np.eye(size, dtype=bool), 1.0, target)
    if (
        target.shape != (size, size)
        or not np.allclose(target, target.T)
        or not np.allclose(np.diag(target), 1)
        or not (np.abs(target) <= 1 + _ROUNDING).all()
    ):
        raise InputError(
            f"The correlation of {', '.join(names)} must be a number from -1 to 1, "
            f"or a symmetric {size} x {size} matrix of such numbers with ones on its diagonal."
        )
    if not is_valid(target):
        raise InputError(
            f"The correlations of {', '.join(names)} cannot hold together: their matrix is not "
            "positive definite, or even singular. Check their signs, and give more digits."
        )
    result = target.copy()
    if kind == "spearman":
        result = 2 * np.sin(np.pi * target / 6)
    if kind == "kendall":
        result = np.sin(np.pi * target / 2)
    if kind == "pearson":
        for name, marginal in zip(names, marginals, strict=True):
            if not math.isfinite(marginal.std):
                raise InputError(f"{name!r} has no finite variance: use kind='spearman'.")
        series = [_hermite_coefficients(marginal) for marginal in marginals]
        for i, j in zip(*np.nonzero(np.triu(target, 1)), strict=True):
            pair = f"{names[i]!r} and {names[j]!r}"
            result[i, j] = result[j, i] = _copula_pearson(series[i] * series[j], target[i, j], pair)
    return _repaired(result)


def matrix_root(covariance: Array) -> Array:
    """Return the symmetric square root, whose columns stay closest to the original variables."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
