"""Stiff GPs, which are used to propose pieces and transforms cheaply.

A stiff GP is a plane plus a smooth part, with every hyperparameter fixed except the overall scale.
So thousands of proposals can be scored in the time of one full fit.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.default_kernel import matern_polynomial
from seqdesign.surrogates.hyperpriors import usual_length
from seqdesign.surrogates.precision import JITTER

# The standard deviations of the smooth part and of the noise, for each unit of the plane's slope.
# They are for a plane, a gentle curve, a strong one, and a gentle curve with numerical noise.
_SIZES = ((0.003, 3e-7), (0.06, 6e-6), (0.7, 7e-5), (0.06, 0.02))
_LEVEL = 30.0  # the prior standard deviation of the constant, for each unit of the plane's slope


def smooth_covariance(x: Array) -> Array:
    """Return the covariance at standardised ``x`` of a function that both slopes and curves."""
    return _plane(x) + _curve(x)


def _plane(x: Array) -> Array:
    return (_LEVEL**2 + x @ x.T) / x.shape[1]


def _curve(x: Array) -> Array:
    d = x.shape[1]
    distance = math.sqrt(5) * cdist(x, x) / usual_length(d)
    return matern_polynomial(distance, distance**2) * np.exp(-distance) + (x @ x.T / d / 4) ** 2


def stiff_covariances(x: Array) -> list[Array]:
    """Return the covariance of results at standardised ``x``, under each of the stiff GPs."""
    plane, curve, identity = _plane(x), _curve(x), np.eye(len(x))
    matrices = (plane + size**2 * curve + noise**2 * identity for size, noise in _SIZES)
    return [matrix * (1 + JITTER * identity) for matrix in matrices]
