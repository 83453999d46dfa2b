"""Solvers with several outputs, collapse, noise and jumps, and their true probabilities."""

import functools
import math
import struct
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

import seqdesign as sd

ROOT2 = math.sqrt(2)


class Case(NamedTuple):
    """``make`` takes a seed."""

    make: Callable[[int], tuple[sd.Model, sd.Failure]]
    truth: float


def standard(names: Any) -> sd.Model:
    model = sd.Model()
    for name in names:
        model.random(name, sd.Normal(mean=0, std=1))
    return model


def flat(g: Callable[..., Any], names: Any = "ab", **options: Any) -> tuple[sd.Model, sd.Failure]:
    model = standard(names)
    model.surrogate("g", g, inputs=list(names), **options)
    return model, sd.Failure("g")


def wobble(seed: int, *x: float) -> float:
    """A standard normal number that is the same at the same point, as the error of a mesh is."""
    key = zlib.crc32(struct.pack(f"{len(x) + 1}d", seed, *x))
    return float(np.random.default_rng(key).normal())


# Several outputs


def system(
    run: Callable[..., Any], names: Any, count: int, join: Any
) -> tuple[sd.Model, sd.Failure]:
    model, outputs = standard(names), [f"g{i}" for i in range(count)]
    model.surrogate("solver", run, inputs=list(names), outputs=outputs)
    model.function("g", lambda *g: functools.reduce(join, g), inputs=outputs)
    return model, sd.Failure("g")


def branches(a: Any, b: Any) -> list[Any]:
    bowl, along, across = 3 + 0.1 * (a - b) ** 2, (a + b) / ROOT2, a - b
    return [bowl - along, bowl + along, 6 / ROOT2 + across, 6 / ROOT2 - across]


def chain(*u: Any) -> list[Any]:
    return [limit - u[i] - u[i + 1] for i, limit in enumerate((2.677, 2.5, 2.323, 2.25))]


# A Warren truss of 24 m by 2 m, with a load on each of its six top joints.
_PANELS, _PANEL, _DEPTH = 6, 4.0, 2.0
_CHORDS = 2 * _PANELS - 1
_CHORD_LIMIT, _DIAGONAL_LIMIT, _SAG_LIMIT = 345e6, 335e6, 0.12


def _bar_forces(place: float) -> np.ndarray:
    """In the chords, then the diagonals, under a unit load at ``place``: by sections."""
    span = _PANELS * _PANEL
    joints = np.arange(2 * _PANELS + 1) * _PANEL / 2
    moments = np.minimum(joints * (span - place), place * (span - joints)) / span
    chords = moments[1:-1] / _DEPTH * (-1) ** np.arange(_CHORDS)
    shears = np.diff(moments) / (_PANEL / 2)
    return np.r_[chords, -ROOT2 * shears * (-1) ** np.arange(2 * _PANELS)]


_FORCES = np.array([_bar_forces((i + 0.5) * _PANEL) for i in range(_PANELS)])
_IS_CHORD = np.arange(_FORCES.shape[1]) < _CHORDS
_WORK = _bar_forces(_PANELS * _PANEL / 2) * np.where(_IS_CHORD, _PANEL, ROOT2 * _DEPTH)


def truss_response(e1: Any, e2: Any, a1: Any, a2: Any, *loads: Any) -> list[Any]:
    """The stress in each of the 23 bars, and the sag at midspan."""
    forces = np.stack(loads, -1) @ _FORCES
    stresses = forces / np.where(_IS_CHORD, a1[:, None], a2[:, None])
    strains = stresses / np.where(_IS_CHORD, e1[:, None], e2[:, None])
    return [*stresses.T, strains @ _WORK]


def truss_usage(*response: Any) -> list[Any]:
    limits = [*np.where(_IS_CHORD, _CHORD_LIMIT, _DIAGONAL_LIMIT), _SAG_LIMIT]
    return [abs(value) / limit for value, limit in zip(response, limits, strict=True)]


def truss(seed: int) -> tuple[sd.Model, sd.Failure]:
    import torch

    model = sd.Model()
    for name, mean in {"e1": 2.1e11, "e2": 2.1e11, "a1": 2e-3, "a2": 1e-3}.items():
        model.random(name, sd.LogNormal(mean=mean, cov=0.1))
    for i in range(_PANELS):
        model.random(f"p{i}", sd.Gumbel(mean=5e4, std=7.5e3))
    outputs = [*(f"bar{i}" for i in range(len(_IS_CHORD))), "sag"]
    model.surrogate("fe", truss_response, inputs=model.aleatory, outputs=outputs, vectorized=True)
    model.function("usage", lambda *y: torch.stack(truss_usage(*y)).amax(0), inputs=outputs)
    return model, sd.Failure("usage", above=1)


def many(seed: int, count: int = 60) -> tuple[sd.Model, sd.Failure]:
    """Three curved outputs at right angles that matter, among many that are further off."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    others = rng.normal(size=(count - 3, 6))
    normals = np.vstack([axes[:3], others / np.linalg.norm(others, axis=1, keepdims=True)])
    distances = np.r_[3.2, 3.3, 3.4, rng.uniform(6, 12, count - 3)]
    units = 10 ** rng.uniform(-2, 2, count)

    def run(*u: float) -> Any:
        return units * np.expm1(0.15 * (distances - normals @ u))

    return system(run, "uvwxyz", count, np.minimum)


# Collapse


def collapsing(result: Any, **options: Any) -> tuple[sd.Model, sd.Failure]:
    model = sd.Model()
    for name, mean, cov in (("c", 20, 0.2), ("q", 8, 0.2), ("e", 1, 0.15)):
        model.random(name, sd.LogNormal(mean=mean, cov=cov))
    model.surrogate("sag", lambda c, q, e: result if q / c > 0.85 else 40 * q / (c * e), **options)
    return model, sd.Failure("sag", above=40)


# Noise and jumps


def parabola(a: Any, b: Any) -> Any:
    return 2.5 - (a + b) / ROOT2 + 0.1 * (a - b) ** 2


def stress(noise: float, step: float, seed: int) -> tuple[sd.Model, sd.Failure]:
    """A bent bar's stress of about 200, with relative ``noise``, and rounded to ``step``."""
    model, laws = sd.Model(), {"load": 0.15, "span": 0.02, "width": 0.03, "depth": 0.03, "k": 0.05}
    for name, cov in laws.items():
        model.random(name, sd.LogNormal(log_mean=0, log_std=cov))

    def run(load: float, span: float, width: float, depth: float, k: float) -> float:
        exact = 200 * k * load * span / (width * depth**2)
        noisy = exact * (1 + noise * wobble(seed, load, span, width, depth, k))
        return step * round(noisy / step) if step else noisy

    model.surrogate("stress", run)
    return model, sd.Failure("stress", above=340)


def twins(seed: int) -> tuple[sd.Model, sd.Failure]:
    """Two old results that lie 1e-4 apart, and differ by 0.01."""
    model, quantity = flat(parabola)
    a, b = np.array([1.0, 1.0001]), np.array([0.5, 0.5])
    return model.condition("g", parabola(a, b) + np.array([0, 0.01]), at={"a": a, "b": b}), quantity


_STRESS = float(ndtr(-math.log(340 / 200) / math.hypot(0.15, 0.02, 0.03, 0.06, 0.05)))
_TRUSS = 2.178e-3  # by 4e7 plain samples, to 0.4%
_PARABOLA, _COLLAPSE = 4.207e-3, 4.52e-3
CASES = {
    "four_branch, 4 outputs": Case(lambda _: system(branches, "ab", 4, np.minimum), 4.457e-3),
    "parallel_system, 4 outputs": Case(lambda _: system(chain, "vwxyz", 4, np.maximum), 2.13e-4),
    "truss, 24 outputs": Case(truss, _TRUSS),
    "60 outputs": Case(many, 1 - ndtr(3.2) * ndtr(3.3) * ndtr(3.4)),
    "collapse as a crash": Case(lambda _: collapsing(math.nan, on_crash="failure"), _COLLAPSE),
    "collapse as infinity": Case(lambda _: collapsing(math.inf), _COLLAPSE),
    "collapse as censored": Case(lambda _: collapsing(sd.Censored(above=60)), _COLLAPSE),
    "collapse as 1e10": Case(lambda _: collapsing(1e10), _COLLAPSE),
    "parabola": Case(lambda _: flat(parabola), _PARABOLA),
    "parabola, noise of 0.03": Case(
        lambda seed: flat(lambda a, b: parabola(a, b) + 0.03 * wobble(seed, a, b)), _PARABOLA
    ),
    "parabola, rounded to 0.5": Case(
        lambda _: flat(lambda a, b: 0.5 * round(parabola(a, b) / 0.5)), _PARABOLA
    ),
    "parabola, two old results": Case(twins, _PARABOLA),
    "stress": Case(functools.partial(stress, 0, 0), _STRESS),
    "stress, noise of 1%": Case(functools.partial(stress, 0.01, 0), _STRESS),
    "stress, rounded to 0.5": Case(functools.partial(stress, 0, 0.5), _STRESS),
    "stress, rounded to 10": Case(functools.partial(stress, 0, 10), _STRESS),
    "parabola, pass or fail": Case(
        lambda _: flat(lambda a, b: 1.0 if parabola(a, b) > 0 else -1.0), _PARABOLA
    ),
    "jump": Case(
        lambda _: flat(lambda a, b, c: (1.8 if c > 2 else 3.5) - (a + b) / ROOT2, "abc"),
        float(ndtr(-2) * ndtr(-1.8) + ndtr(2) * ndtr(-3.5)),
    ),
}
