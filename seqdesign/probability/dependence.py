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

_TERMS = 60


def _hermite_coefficients(marginal: Distribution) -> Array:
    """Coefficients of the standardised variable on the orthonormal Hermite polynomials."""
    nodes, weights = hermite_e.hermegauss(2 * _TERMS)
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
    values = weights * as_array(marginal.from_normal(nodes))
    coefficients = values @ hermite_e.hermevander(nodes, _TERMS) / norms
    coefficients[0] = 0.0
    return coefficients / np.linalg.norm(coefficients)


def _copula_pearson(series: Array, target: float, pair: str) -> float:
    """Invert Mehler's series, which gives Pearson's correlation from the copula's."""
    low, high = polynomial.polyval([-1.0, 1.0], series)
    if not low < target < high:
        raise InputError(
            f"{pair} cannot have a Pearson correlation of {target:g}: their distributions allow "
            f"only values between {low:.6f} and {high:.6f}."
        )
    return float(brentq(lambda rho: polynomial.polyval(rho, series) - target, -1, 1, xtol=1e-14))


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
        or not (np.abs(target - np.eye(size)) < 1).all()
    ):
        raise InputError(
            f"The correlation of {', '.join(names)} must be a number strictly between -1 and 1, "
            f"or a symmetric {size} x {size} matrix of such numbers with ones on its diagonal."
        )
    if kind == "spearman":
        return 2 * np.sin(np.pi * target / 6)
    if kind == "kendall":
        return np.sin(np.pi * target / 2)
    result = target.copy()
    if kind == "pearson":
        for name, marginal in zip(names, marginals, strict=True):
            if not math.isfinite(marginal.std):
                raise InputError(f"{name!r} has no finite variance: use kind='spearman'.")
        series = [_hermite_coefficients(marginal) for marginal in marginals]
        for i, j in zip(*np.nonzero(np.triu(target, 1)), strict=True):
            pair = f"{names[i]!r} and {names[j]!r}"
            result[i, j] = result[j, i] = _copula_pearson(series[i] * series[j], target[i, j], pair)
    return result


def matrix_root(covariance: Array) -> Array:
    """The symmetric square root, whose columns stay as close as can be to the variables."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
