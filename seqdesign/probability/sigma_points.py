"""The unscented transform for a standard normal vector (van der Merwe's scaled points)."""

import numpy as np

from seqdesign.probability.tensors import Array

ALPHA, BETA = 0.9, 2.0
RADIUS = ALPHA * 3**0.5  # with kappa = 3 - dimension, the same in every dimension


class SigmaPoints:
    """The sigma points: the centre, then ``+RADIUS`` along each axis, then ``-RADIUS``."""

    def __init__(self, dimension: int) -> None:
        axes = RADIUS * np.eye(dimension)
        self.points: Array = np.vstack([np.zeros((1, dimension)), axes, -axes])
        self.mean_weights: Array = np.full(2 * dimension + 1, 0.5 / RADIUS**2)
        self.mean_weights[0] = 1 - dimension / RADIUS**2
        self.variance_weights: Array = self.mean_weights.copy()
        self.variance_weights[0] += 1 - ALPHA**2 + BETA

    def moments(self, values: Array) -> tuple[Array, Array]:
        """Return the mean and variance of ``... x (2 dimension + 1)`` values at the points."""
        mean = values @ self.mean_weights
        variance = (values - mean[..., None]) ** 2 @ self.variance_weights
        return mean, np.maximum(variance, 0.0)
