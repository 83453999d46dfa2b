"""Lives with known curves, and a choice with known values of information."""

from typing import Any

import numpy as np
import torch

import seqdesign as sd

FAILURE = sd.Failure("margin")
WEARING_BAR = {50: 1.58e-2}  # failure by that time, to 1% (Sudret, 2008)
# The inspected crack, by quadrature: by each year, failure by then and failure in that year.
CRACK = {
    1: (1.589e-7, 1.589e-7),
    9: (3.373e-5, 1.788e-5),
    15: (7.273e-4, 2.328e-4),
    25: (9.089e-3, 1.510e-3),
}
UPDATED_CRACK = {9: (2.504e-6, 2.504e-6), 15: (2.602e-4, 1.012e-4), 25: (5.339e-3, 1.004e-3)}
TOOLS = {"eddy": (1.16, 0.9, 20), "acfm": (0.4, 1.43, 50), "visual": (8, 1.5, 5)}
CRACK_COSTS = {"failure_cost": 1e5, "repair_cost": 300, "repair": "perfect"}
RENEWED_CRACK = {10: 3.97e-3, 20: 2.66e-2, 30: 6.33e-2}  # after Leroy and others (2023)
RENEWAL_COSTS = {
    "failure_cost": 1e4,
    "repair_cost": 20,
    "repair": "renew",
    "discount": 1 / 0.95 - 1,
}


def wearing_bar(periods: int = 101) -> sd.Model:
    model = sd.Model()
    model.time("t", np.linspace(0, 50, periods))
    model.random("strength", sd.Normal(mean=5, std=0.3))
    model.field("load", sd.Normal(mean=3, std=0.5), at="t", length=10)
    model.function("margin", lambda strength, t, load: strength - 0.01 * t - load)
    return model


def crack_size(a0: Any, k: Any, year: Any) -> Any:
    return np.maximum(a0**-0.5 - k * year, 0.2) ** -2


def inspected_crack(growth: str = "function", periods: int = 25) -> sd.Model:
    """Its ``growth`` is a "function", a "surrogate" of one year, or a whole "history"."""
    model, years = sd.Model(), np.arange(1, periods + 1) * 25 / periods
    model.time("year", years)
    model.parameter("a0", sd.LogNormal(mean=0.4, cov=0.6))
    model.parameter("k", sd.LogNormal(mean=0.016, cov=0.55))
    model.random("load", sd.Gumbel(mean=150, cov=0.15), each="year")
    if growth == "history":
        model.surrogate("size", lambda a0, k: crack_size(a0, k, years), over="year")
    else:
        getattr(model, growth)("size", crack_size)
    model.function("margin", lambda size, load: 420 * (1 - 0.03 * size) - load)
    for name, (scale, shape, cost) in TOOLS.items():

        def detection(size: Any, scale: float = scale, shape: float = shape) -> Any:
            return torch.distributions.Bernoulli(1 - 1 / (1 + (size.clamp_min(0) / scale) ** shape))

        model.measurement(name, likelihood=detection, cost=cost)
    return model


def updated(model: sd.Model) -> sd.Model:
    return model.condition("eddy", False, at={"year": 8}).survived(FAILURE, until=8)


def renewed_crack() -> sd.Model:
    model = sd.Model()
    model.time("year", range(1, 31))
    model.random("first", sd.Exponential(mean=1))
    model.random("stress", sd.Normal(mean=70, std=10))
    model.random("log_c", sd.Normal(mean=-35.2, std=0.5))

    def size(first: Any, stress: Any, log_c: Any, year: Any) -> Any:
        rate = 0.75e6 * log_c.exp() * (np.pi**0.5 * stress.clamp_min(0)) ** 3.5
        return (first**-0.75 - rate * year).clamp_min(1e-3) ** (-4 / 3)

    model.function("size", size)
    model.function("margin", lambda size: 20 - size)
    model.measurement(
        "inspection", likelihood=lambda size: torch.distributions.Bernoulli(-(-size / 8).expm1())
    )
    return model


def true_cost(schedule: list[tuple[float, str]]) -> float:
    """Price a schedule for the updated crack by quadrature, with none of the package's code."""
    scores = np.linspace(-7, 7, 701)
    first, second = (each.ravel() for each in np.meshgrid(scores, scores))
    stds = np.sqrt(np.log1p(np.array([0.6, 0.55]) ** 2))
    a0, k = (
        m * np.exp(s * z - s**2 / 2)
        for m, s, z in zip((0.4, 0.016), stds, (first, second), strict=True)
    )
    scale = 22.5 * 6**0.5 / np.pi
    weights, cost, repaired = np.exp(-(first**2 + second**2) / 2), 0.0, 0.0

    def missed(name: str, size: Any) -> Any:
        return 1 / (1 + (size / TOOLS[name][0]) ** TOOLS[name][1])

    for year in range(1, 26):
        size = crack_size(a0, k, year)
        reduced = (420 * (1 - 0.03 * size) - 150) / scale + np.euler_gamma
        failing = weights * -np.expm1(-np.exp(-reduced))
        weights = weights - failing
        cost += (year > 8) * 1e5 * failing.sum()
        if year == 8:
            weights = weights * missed("eddy", size)
            weights /= weights.sum()
        for name in (name for time, name in schedule if time == year):
            found = weights * (1 - missed(name, size))
            cost += TOOLS[name][2] * weights.sum() + 300 * found.sum()
            weights, repaired = weights - found, repaired + found.sum()
    return float(cost)


CHOICE = sd.Choice(leave=sd.Action(failure=FAILURE, failure_cost=1e5), repair=sd.Action(cost=500))
WORTHS = {0.5: 406.8, 3.0: 176.2, 0.0: 426.8}  # of a test of the strength, by its noise


def tested_strength(noise_std: float, cost: float = 1.0, run: Any = None) -> sd.Model:
    model = sd.Model()
    model.parameter("strength", sd.Normal(mean=10, std=1.5))
    model.random("load", sd.Normal(mean=5.5, std=1))
    model.function("margin", lambda strength, load: strength - load)
    model.measurement("test", of="strength", noise_std=noise_std, cost=cost, run=run)
    return model
