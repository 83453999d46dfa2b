"""Responses that are nearly straight up to a knee, and soar beyond it, as a frame's do at yield."""

import numpy as np
from scipy import stats

from benchmarks.problems import Problem

DIMENSIONS = (3, 4, 6)
PROBABILITY = 2e-3
REPORTED = 1000  # the first index of those in the table: the engine was tuned on lower ones
_SAMPLES = 2**22  # Sobol' points that place the limit, to about 0.2% of its probability
_FULLY_PLASTIC = 0.6  # past the knee, where the response stops soaring


def dimension(index: int) -> int:
    return DIMENSIONS[index % len(DIMENSIONS)]


def yielding(index: int) -> Problem:
    """Three random directions matter. In every other problem a second load helps it to yield."""
    rng, d = np.random.default_rng([77, index]), dimension(index)
    axes = stats.special_ortho_group.rvs(d, random_state=rng)[:3]
    size, rate, knee = rng.uniform(0.1, 0.5), rng.uniform(3, 8), rng.uniform(1.6, 2.1)

    def response(v):
        load, strength, stiffness = np.exp(0.22 * v[0]), np.exp(0.12 * v[1]), np.exp(0.04 * v[2])
        second_load = index % 2 * 0.3 * np.expm1(0.3 * v[2])
        plastic = np.clip((load + second_load) / strength - knee, 0, _FULLY_PLASTIC)
        return load / stiffness * (1 + size * np.expm1(rate * plastic))

    scores = stats.norm.ppf(stats.qmc.Sobol(3, seed=rng).random(_SAMPLES))
    limit = np.quantile(response(scores.T), 1 - PROBABILITY)

    def g(*x):
        return limit - response(axes @ np.array(x))

    return Problem([("Normal", 0.0, 1.0)] * d, g, PROBABILITY)
