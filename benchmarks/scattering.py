"""Stochastic simulators whose true answers are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd


class Case(NamedTuple):
    model: sd.Model
    quantity: Any
    truth: float


def _lognormal(rng: np.random.Generator, cov: float) -> float:
    std = np.sqrt(np.log1p(cov**2))
    return float(np.exp(std * rng.standard_normal() - std**2 / 2))


def hidden_factors() -> Case:
    """A resistance less a load, each with a factor that is drawn inside the simulator."""

    def margin(resistance: float, load: float, seed: int) -> float:
        rng = np.random.default_rng(seed)
        return resistance / _lognormal(rng, 0.028) - load * _lognormal(rng, 0.096)

    model = sd.Model()
    model.random("resistance", sd.LogNormal(mean=5, cov=0.16))
    model.random("load", sd.LogNormal(mean=2, cov=0.3))
    model.surrogate("margin", margin, stochastic=True)
    return Case(model, sd.Failure("margin"), 3.154e-3)


FRAGILITIES = {0.2: 4.19e-3, 0.3: 0.1149, 0.45: 0.505, 0.8: 0.924}  # by the intensity


def drift(intensity: float, strength: float, seed: int) -> float:
    size = 0.2 + 0.3 * intensity / (intensity + 0.4)
    score = np.random.default_rng(seed).standard_normal()
    return float(2.5 * intensity / 0.45 * (strength / 0.25) ** -0.4 * np.exp(size * score))


def earthquake(swept: bool = False) -> Case:
    model = sd.Model()
    if swept:
        model.design_variable("intensity", 0.1, 1.0)
    else:
        model.random("intensity", sd.LogNormal(mean=0.06, cov=1.0))
    model.random("strength", sd.LogNormal(mean=0.25, cov=0.15))
    model.surrogate("drift", drift, stochastic=True)
    return Case(model, sd.Failure("drift", above=2.5), 4.128e-3)


_DEPTH, _SEA_STATE = 110.0, 10_800.0  # metres, and seconds
# The formulas do not hold for absurdly steep seas, which the true value leaves out. Those that make
# the 100-year crest have a steepness of about 0.06.
_STEEPEST = 0.15


def highest_crest(height: float, period: float, seed: int) -> float:
    """Of a sea state, by the second-order distribution of Forristall (2000)."""
    ratio = period / np.sqrt(height)
    peak = 5.0 if ratio < 3.6 else 1.0 if ratio > 5 else np.exp(5.75 - 1.15 * ratio)
    powers = peak ** np.arange(4)
    mean_period = period * powers @ [0.7303, 0.04936, -0.006556, 0.0003610]
    crossing_period = period * powers @ [0.6673, 0.05037, -0.006230, 0.0003341]
    deep = (2 * np.pi / mean_period) ** 2 / 9.81 * _DEPTH
    number = deep / _DEPTH / np.tanh(np.sqrt(deep) * (1 + deep / 6 + deep**2 / 30))
    steepness = min(2 * np.pi * height / (9.81 * mean_period**2), _STEEPEST)
    ursell = height / (number**2 * _DEPTH**3)
    scale = height * (0.35355 + 0.2568 * steepness + 0.08 * ursell)
    shape = 2 - 1.7912 * steepness - 0.5302 * ursell + 0.2824 * ursell**2
    log_share = np.log(np.random.default_rng(seed).random()) * crossing_period / _SEA_STATE
    return float(scale * (-np.log(-np.expm1(log_share))) ** (1 / shape))


def crest() -> Case:
    """The crest height of 100 years in the North Sea, which has 2,922 sea states a year."""

    def period(height: Any) -> Any:
        log_variance = 0.005 + 0.137 * (-0.454 * height).exp()
        median = (1.557 + 0.403 * height**0.408).exp()
        return sd.LogNormal(mean=median * (log_variance / 2).exp(), cov=log_variance.expm1().sqrt())

    model = sd.Model()
    model.random("height", stats.weibull_min(1.2550, loc=0.5026, scale=1.9536))
    model.random("period", period)
    model.surrogate("crest", highest_crest, stochastic=True)
    return Case(model, sd.VaR("crest", 1 - 1 / 292_200), 17.18)


_SHARES = (np.arange(200_000) + 0.5) / 200_000
# Scatters whose shapes the surrogate does not offer, each by its quantile function.
ODD_SHAPES: dict[str, Callable[[Any], Any]] = {
    "two peaks": lambda p: (
        np.where(p < 0.7, -0.6, 1.4)
        + 0.4 * stats.norm.ppf(np.where(p < 0.7, p / 0.7, (p - 0.7) / 0.3))
    ),
    "heavy tail": lambda p: 0.6 * stats.t.ppf(p, 3),
}


def odd_shape(name: str) -> Case:
    """Two normal inputs add up to one, so the truth is a quadrature over the scatter."""
    quantile, limit, size = ODD_SHAPES[name], 3.3, 0.6

    def load(a: float, b: float, seed: int) -> float:
        return float(0.6 * a + 0.8 * b + size * quantile(np.random.default_rng(seed).random()))

    model = sd.Model()
    model.random("a", sd.Normal(mean=0, std=1))
    model.random("b", sd.Normal(mean=0, std=1))
    model.surrogate("load", load, stochastic=True)
    truth = float(ndtr(size * quantile(_SHARES) - limit).mean())
    return Case(model, sd.Failure("load", above=limit), truth)
