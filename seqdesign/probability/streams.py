"""Random numbers that depend on a seed and a purpose, never on global state."""

import math
import zlib

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from seqdesign.errors import check_count
from seqdesign.probability.tensors import Array


def stream(seed: int, *labels: int | str) -> np.random.Generator:
    """Return the generator for one purpose, such as ``stream(seed, "ask", step)``."""
    keys = [zlib.crc32(k.encode()) if isinstance(k, str) else k for k in labels]
    return np.random.default_rng([check_count("seed", seed, 0), *keys])


def sobol_normal(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return ``count x dimension`` scrambled Sobol' points, each standard normal."""
    if dimension == 0:
        return np.zeros((count, 0))
    points = qmc.Sobol(dimension, rng=rng).random_base2(math.ceil(math.log2(max(count, 1))))
    return ndtri(points[:count] + 2.0**-31)


def unit_vectors(count: int, dimension: int, rng: np.random.Generator) -> Array:
    vectors = rng.standard_normal((count, dimension))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def systematic_choice(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw ``count`` indices in proportion to ``weights``, evenly spaced along their sum."""
    total = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * total[-1]
    return np.searchsorted(total, marks, side="right").clip(max=len(weights) - 1)
