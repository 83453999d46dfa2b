"""Random problems with known answers. The first half is for tuning; the second is reported.

Each is a shape in standard normal space whose probability is a closed form or one quadrature,
then rotated, given non-normal inputs in arbitrary units, and distorted in its output.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from benchmarks.problems import Problem

_T = np.linspace(-12, 12, 48_001)
_W = stats.norm.pdf(_T) * (_T[1] - _T[0])
# Each takes a generator, and returns g(v, b) and its failure probability as a function of b.
Shape = tuple[Callable[[Any, float], Any], Callable[[float], float]]


def _over_a_curve(curve: Callable[[Any], Any]) -> Shape:
    return lambda v, b: b + curve(v[1]) - v[0], lambda b: ndtr(-b - curve(_T)) @ _W


def plane(rng: np.random.Generator) -> Shape:
    return _over_a_curve(lambda t: 0 * t)


def parabola(rng: np.random.Generator) -> Shape:
    curvature = rng.choice([-1, 1]) * rng.uniform(0.08, 0.3)
    return _over_a_curve(lambda t: curvature * t**2)


def wave(rng: np.random.Generator) -> Shape:
    height, frequency, phase = rng.uniform(0.4, 1), rng.uniform(1, 2.5), rng.uniform(0, 6.3)
    return _over_a_curve(lambda t: height * np.sin(frequency * t + phase))


def kink(rng: np.random.Generator) -> Shape:
    slope, place = rng.choice([-1, 1]) * rng.uniform(0.4, 1), rng.uniform(-1, 1)
    return _over_a_curve(lambda t: slope * abs(t - place))


def series(rng: np.random.Generator) -> Shape:
    steep, later = rng.uniform(1, 3, 2), rng.uniform(-0.2, 0.2, 2)

    def g(v: Any, b: float) -> Any:
        return np.min(
            [b - v[0], steep[0] * (b + later[0] - v[1]), steep[1] * (b + later[1] + v[0])], 0
        )

    def probability(b: float) -> float:
        first, second = ndtr(-b) + ndtr(-b - later[1]), ndtr(-b - later[0])
        return first + second - first * second

    return g, probability


def two_sided(rng: np.random.Generator) -> Shape:
    steep, later = rng.uniform(1, 4), rng.uniform(-0.2, 0.2)
    return (
        lambda v, b: np.minimum(b - v[0], steep * (b + later + v[0])),
        lambda b: ndtr(-b) + ndtr(-b - later),
    )


def parallel(rng: np.random.Generator) -> Shape:
    steep, ratio = rng.uniform(1, 2), rng.uniform(0.5, 1)
    return (
        lambda v, b: np.maximum(b - v[0], steep * (ratio * b - v[1])),
        lambda b: ndtr(-b) * ndtr(-ratio * b),
    )


def saddle(rng: np.random.Generator) -> Shape:
    shift = rng.uniform(0, 0.15)
    return (
        lambda v, b: b**2 / 2 - v[0] * (v[1] + shift),
        lambda b: ndtr(-(b**2) / 2 / (abs(_T + shift) + 1e-300)) @ _W,
    )


def island(rng: np.random.Generator) -> Shape:
    radius, angle = rng.uniform(1, 2), rng.uniform(1.9, 4.4)

    def g(v: Any, b: float) -> Any:
        centre = (b + radius - 0.2) * np.array([math.cos(angle), math.sin(angle)])
        return np.minimum(b - v[0], np.hypot(v[0] - centre[0], v[1] - centre[1]) - radius)

    return g, lambda b: ndtr(-b) + stats.ncx2.cdf(radius**2, 2, (b + radius - 0.2) ** 2)


SHAPES = [plane, parabola, wave, kink, series, two_sided, parallel, saddle, island]
_DIMENSIONS = [20, 10, 2, 3, 2, 6, 2, 4, 2, 5, 2, 4, 2, 3, 2, 5, 12, 3]
COUNT = 4 * len(_DIMENSIONS)


def marginal(rng: np.random.Generator) -> tuple[tuple[str, float, float], Callable[[Any], Any]]:
    """An input, and its map back to a standard normal."""
    family = rng.choice(["Normal", "LogNormal", "Gumbel", "Gamma"], p=[0.55, 0.25, 0.1, 0.1])
    mean, cov = 10 ** rng.uniform(-4, 6), rng.uniform(0.05, 0.2)
    log_std, scale = math.sqrt(math.log1p(cov**2)), mean * cov * math.sqrt(6) / math.pi
    law = {
        "Normal": stats.norm(mean, mean * cov),
        "LogNormal": stats.lognorm(log_std, scale=mean * math.exp(-(log_std**2) / 2)),
        "Gumbel": stats.gumbel_r(mean - np.euler_gamma * scale, scale),
        "Gamma": stats.gamma(cov**-2, scale=mean * cov**2),
    }[family]
    return (str(family), mean, mean * cov), lambda x: np.where(
        x < mean, ndtri(law.cdf(x)), -ndtri(law.sf(x))
    )


def _dimension(index: int) -> int:
    return _DIMENSIONS[index // 2 % len(_DIMENSIONS)]


def name(index: int) -> str:
    return f"{SHAPES[index // 2 % len(SHAPES)].__name__}_{_dimension(index)}d_{index}"


def generate(index: int) -> Problem:
    rng, d = np.random.default_rng([2024, index]), _dimension(index)
    shape, probability = SHAPES[index // 2 % len(SHAPES)](rng)
    truth = 10 ** -(1 + 8 * (index * 0.381966 % 1))
    b = brentq(lambda b: math.log(probability(b) / truth), 0.05, 14)
    rotation = stats.special_ortho_group.rvs(d, random_state=rng)
    inputs, to_normal = zip(*(marginal(rng) for _ in range(d)), strict=True)
    unit, bend = 10 ** rng.uniform(-6, 6), rng.choice([0, 0, -0.15, 0.15])

    def g(*x: Any) -> Any:
        margin = shape(rotation @ np.array([f(v) for f, v in zip(to_normal, x, strict=True)]), b)
        return unit * (np.expm1(bend * margin) / bend if bend else margin)

    return Problem(list(inputs), g, truth)
