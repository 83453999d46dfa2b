"""Responses that are nearly straight up to a knee, and soar beyond it, as a frame's do at yield."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

from benchmarks.generator import Shape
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


def knee(rng: np.random.Generator) -> Shape:
    """The same kind of response as a shape of a load and a strength, with an exact probability."""
    size, rate = rng.uniform(0.1, 0.5), rng.uniform(3, 8)
    lead = rng.uniform(0.3, 1)  # in standard deviations: the load yields this far before it fails

    def response(load, strength, distance):
        ratio = np.exp(0.22 * (load - distance + lead) - 0.12 * strength)
        plastic = np.clip(2 * (ratio - 1), 0, _FULLY_PLASTIC)
        return np.exp(0.22 * (load - distance)) * (1 + size * np.expm1(rate * plastic))

    def g(v, distance):
        return (response(distance, 0, distance) - response(v[0], v[1], distance)) / 0.22

    def probability(distance):
        strength, step = np.linspace(-9, 9, 1801, retstep=True)
        low, high = np.full((2, len(strength)), [[-20.0], [40.0]])
        for _ in range(40):  # Bisection finds the load that fails at each strength.
            middle = (low + high) / 2
            safe = g([middle, strength], distance) > 0
            low, high = np.where(safe, middle, low), np.where(safe, high, middle)
        return ndtr(-low) @ stats.norm.pdf(strength) * step

    return g, probability
