"""Series systems in which the likelier mode is far steeper, so that it leaves no trace nearby."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

from benchmarks.problems import Problem

DIMENSIONS = (4, 6, 8, 12, 20, 40)
_T = np.linspace(-10, 10, 4001)


def dimension(index: int) -> int:
    return DIMENSIONS[index % len(DIMENSIONS)]


def is_curved(index: int) -> bool:
    return index // len(DIMENSIONS) % 2 == 1


def hidden(index: int, family: int) -> Problem:
    """Two modes at right angles in random directions. In every other problem both are curved."""
    rng, d = np.random.default_rng([16, family, index]), dimension(index)
    axes = stats.special_ortho_group.rvs(d, random_state=rng)[:4]
    seen = rng.uniform(2.8, 4.4)
    distances = seen, seen + rng.uniform(-0.5, 0.2)
    steepness = 3 * (100 / 3) ** rng.random()
    bends = rng.uniform(-0.05, 0.05, 2) * is_curved(index)

    def g(*x):
        v = axes @ np.array(x)
        gentle, steep = (distances[k] + bends[k] * v[k + 2] ** 2 - v[k] for k in (0, 1))
        return np.minimum(gentle, steepness * steep)

    weights = stats.norm.pdf(_T) * (_T[1] - _T[0])
    first, second = (ndtr(-b - c * _T**2) @ weights for b, c in zip(distances, bends, strict=True))
    return Problem([("Normal", 0.0, 1.0)] * d, g, first + second - first * second)
