"""Models with counts, fields, copulas and calibration, and their answers by other means."""

import functools
from typing import Any

import numpy as np
import torch
from scipy import integrate, stats
from scipy.special import ndtr

import seqdesign as sd

G = sd.Failure("g")

# Discrete inputs. ``kind`` is "function" or "surrogate".

TRUCKS = float(stats.poisson(3).pmf(np.arange(60)) @ ndtr((np.arange(60) - 12) / 1.5))


def trucks(kind: str) -> sd.Model:
    model = sd.Model()
    model.random("k", stats.poisson(3))
    model.random("r", sd.Normal(mean=12, std=1.5))
    getattr(model, kind)("g", lambda r, k: r - k)
    return model


IMPACT = 0.001 * float(ndtr(-2 / 2.5)) + 0.999 * float(ndtr(-8))


def impact(kind: str) -> sd.Model:
    """A load that is absent 999 times in 1,000."""
    model = sd.Model()
    model.random("load", sd.Mixture([0, sd.Normal(mean=10, std=2)], weights=[0.999, 0.001]))
    model.random("r", sd.Normal(mean=12, std=1.5))
    getattr(model, kind)("g", lambda r, load: r - load)
    return model


# Copulas

COPULAS = {"clayton": (2.0, -1), "gumbel": (2.0, 1)}  # the parameter, and the tail that is tied


def tied(family: str, limit: float) -> tuple[sd.Model, sd.Failure]:
    """Two standard normals, whose sum fails at ``limit`` in the copula's own tail."""
    import pyvinecopulib as pv

    theta, side = COPULAS[family]
    pair = pv.Bicop(family=getattr(pv.BicopFamily, family), parameters=np.array([[theta]]))
    vine = pv.Vinecop.from_structure(structure=pv.DVineStructure([1, 2]), pair_copulas=[[pair]])
    model = sd.Model()
    for name in "ab":
        model.random(name, sd.Normal(mean=0, std=1))
    model.correlate(["a", "b"], copula=vine)
    model.function("g", lambda a, b: limit - side * (a + b))
    return model, G


def tied_by_openturns(family: str, limit: float) -> float:
    """By quadrature over the first variable, of OpenTURNS' conditional CDF of the second."""
    import openturns as ot

    theta, side = COPULAS[family]
    copula = {"clayton": ot.ClaytonCopula, "gumbel": ot.GumbelCopula}[family](theta)

    def density(a: float) -> float:
        below = copula.computeConditionalCDF(ndtr(side * limit - a), [ndtr(a)])
        return float(stats.norm.pdf(a) * (1 - below if side > 0 else below))

    ends = sorted([side * (limit - 7.5), side * 7.5])
    return integrate.quad(density, *ends, points=[side * limit / 2], epsabs=0, epsrel=1e-5)[0]


# A beam on a field

SPAN, CORRELATION, STIFFNESS_COV, SAG_LIMIT = 10.0, 0.8, 0.3, 1.85


def _sag(stiffness: Any, load: Any) -> Any:
    """At the middle of a simply supported beam, by virtual work, over that at the mean values."""
    x = np.linspace(0, 1, stiffness.shape[-1])
    moments = x * (1 - x) * np.minimum(x, 1 - x)
    return load * ((1 / stiffness) @ (moments / moments.sum()))


def beam(points: int = 1000) -> tuple[sd.Model, sd.Failure]:
    model = sd.Model()
    at = np.linspace(0, SPAN, points)
    model.field("stiffness", sd.LogNormal(mean=1, cov=STIFFNESS_COV), at=at, length=CORRELATION)
    model.random("load", sd.LogNormal(mean=1, cov=0.1))
    model.surrogate("sag", _sag, inputs=["stiffness", "load"], vectorized=True)
    return model, sd.Failure("sag", above=SAG_LIMIT)


@functools.cache
def beam_truth(samples: int = 400_000) -> float:
    """Whole fields at 201 points, from the dense matrix; the load is integrated exactly."""
    x = np.linspace(0, SPAN, 201)
    sizes, shapes = np.linalg.eigh(np.exp(-(((x[:, None] - x) / CORRELATION) ** 2)))
    root, rng = shapes * np.sqrt(sizes.clip(min=0)), np.random.default_rng(0)
    spread, load_spread = np.sqrt(np.log1p([STIFFNESS_COV**2, 0.1**2]))
    chances = []
    for _ in range(samples // 10_000):
        fields = np.exp(spread * rng.standard_normal((10_000, len(x))) @ root.T - spread**2 / 2)
        room = np.log(SAG_LIMIT / _sag(fields, 1.0)) + load_spread**2 / 2
        chances.append(ndtr(-room / load_spread).mean())
    return float(np.mean(chances))


# A proof load

PROOF_TARGET = 1e-3
_STRENGTH = stats.lognorm(0.15, scale=10)
_LOAD = stats.norm(5.5, 0.8)


def proof_load(seed: int, level: float | None = None) -> tuple[sd.Model, bool]:
    """A strength drawn from its prior, and whether the structure is in truth below the target.

    The load that a test really applies scatters by 2% about its level.
    """
    rng = np.random.default_rng([15, seed])
    true = _STRENGTH.ppf((seed * 0.618034 + 0.5) % 1)  # evenly over the prior
    model = sd.Model()
    model.parameter("strength", _STRENGTH)
    model.random("load", _LOAD)
    model.design_variable("level", 5, 14)
    model.function("g", lambda strength, load: strength - load)
    model.measurement(
        "proof",
        likelihood=lambda strength, level: torch.distributions.Bernoulli(
            torch.special.ndtr(torch.log(strength / level) / 0.02)
        ),
        run=lambda level: true > level * np.exp(0.02 * rng.standard_normal()),
    )
    return model.fix(level=level) if level else model, bool(_LOAD.sf(true) < PROOF_TARGET)


# Calibration

GAUGE_NOISE = 0.03


def deflection(stiffness: Any, load: Any, place: Any) -> Any:
    """Of a beam that softens under its load, which is about 1 at the middle."""
    return np.sin(np.pi * place) * load / stiffness * (1 + 0.2 * (load / stiffness) ** 2) / 1.2


def gauged(true: float, seed: int = 0, cost: float = 1.0) -> sd.Model:
    """One solver gives the deflection in service, and another that at a gauge under a test load."""
    rng = np.random.default_rng([16, seed])
    model = sd.Model()
    model.parameter("stiffness", sd.LogNormal(log_mean=0, log_std=0.2))
    model.random("load", sd.LogNormal(log_mean=0, log_std=0.15))
    model.design_variable("place", 0.05, 0.7)
    model.surrogate("sag", lambda stiffness, load: deflection(stiffness, load, 0.5))
    model.surrogate("at gauge", lambda stiffness, place: deflection(stiffness, 1.0, place))
    model.function("g", lambda sag: 2.0 - sag)
    model.measurement(
        "gauge",
        of="at gauge",
        noise_std=GAUGE_NOISE,
        cost=cost,
        run=lambda place: deflection(true, 1.0, place) + GAUGE_NOISE * rng.standard_normal(),
    )
    return model


def gauged_truth(places: Any, readings: Any) -> float:
    """The posterior mean by quadrature, with the true solvers."""
    z = np.linspace(-8, 8, 16001)
    stiffness = np.exp(0.2 * z)
    misses = deflection(stiffness[:, None], 1.0, np.array(places)) - np.array(readings)
    logs = -0.5 * z**2 - 0.5 * ((misses / GAUGE_NOISE) ** 2).sum(1)
    weights = np.exp(logs - logs.max())
    ratio = max(np.roots([0.2, 0, 1, -2.4]).real)  # of load to stiffness, at which it fails
    return float(weights @ ndtr(-np.log(ratio * stiffness) / 0.15) / weights.sum())
