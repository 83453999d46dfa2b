"""The stiff GPs with which forms and coordinates are proposed.

Each is a plane plus a smooth part, with every hyperparameter fixed but for the overall scale. So
thousands of proposals can be scored in the time of one proper fit.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.default_kernel import matern_polynomial
from seqdesign.surrogates.hyperpriors import usual_length

# The standard deviations of the smooth part and of the noise, for each unit of the plane's slope.
# They are for a plane, a gentle curve, a strong one, and a gentle curve with numerical noise.
_SIZES = ((0.003, 3e-7), (0.06, 6e-6), (0.7, 7e-5), (0.06, 0.02))
_LEVEL = 30.0  # the prior standard deviation of the constant, likewise
_ROUNDING = 1e-12  # of the whole variance, so that every matrix can be factorised


def stiff_covariances(x: Array) -> list[Array]:
    """Return the covariance of results at standardised ``x``, under each of the stiff GPs."""
    count, d = x.shape
    distance = math.sqrt(5) * cdist(x, x) / usual_length(d)
    linear = x @ x.T / d
    smooth = matern_polynomial(distance, distance**2) * np.exp(-distance) + (linear / 4) ** 2
    plane, identity = _LEVEL**2 / d + linear, np.eye(count)
    matrices = (plane + curve**2 * smooth + noise**2 * identity for curve, noise in _SIZES)
    return [matrix * (1 + _ROUNDING * identity) for matrix in matrices]
