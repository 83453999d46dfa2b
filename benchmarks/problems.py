"""The flat problems of the campaign suite. NumPy only, so that peers can import them too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Problem:
    """Failure is ``g(*x) <= 0``. Each input is a family's name, its mean and its std."""

    inputs: list[tuple[str, float, float]]
    g: Callable[..., Any]
    truth: float

    def model(self) -> tuple[Any, Any]:
        import seqdesign as sd

        model, names = sd.Model(), [f"x{i}" for i in range(len(self.inputs))]
        for name, (family, mean, std) in zip(names, self.inputs, strict=True):
            model.random(name, getattr(sd, family)(mean=mean, std=std))
        model.surrogate("g", self.g, inputs=names, vectorized=True)
        return model, sd.Failure("g")


def normals(*moments: tuple[float, float]) -> list[tuple[str, float, float]]:
    return [("Normal", mean, std) for mean, std in moments]


def one_dimensional(x: Any) -> Any:
    bumps = np.exp(-11.534 * np.abs(x) ** 1.95) + np.exp(-5 * (x - 0.8) ** 2)
    return 1 - (0.4 * x - 0.3) ** 2 - bumps


def rp38(x1: Any, x2: Any, x3: Any, x4: Any, x5: Any, x6: Any, x7: Any) -> Any:
    top = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    return 15.59e4 - x1 * x2**3 / (2 * x3**3) * top / (x4 * x5 * (x4 + x6 + 2 * x6 * x7))


def four_branch(a: Any, b: Any) -> Any:
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6 / 2**0.5 - abs(a - b))


def oscillator(m: Any, c1: Any, c2: Any, r: Any, force: Any, t: Any) -> Any:
    w = np.sqrt((c1 + c2) / m)
    return 3 * r - abs(2 * force / (m * w**2) * np.sin(w * t / 2))


def cantilever(modulus: Any, load: Any) -> Any:
    w, t = 2.6535, 3.9792
    return 6 - 4e6 / (modulus * w * t) * np.hypot(500 / t**2, load / w**2)


def six_lognormals(*x: Any) -> Any:
    return np.tensordot([1, 2, 2, 1, -5, -5], x, 1) + 0.001 * np.sin(100 * np.array(x)).sum(0)


def heat(z1: Any, z2: Any) -> Any:
    middle = (np.arange(256) + 0.5) / 256
    bumps = np.exp(-0.5 * (middle - np.array([[0.5], [0.8]])) ** 2 / 0.0225)
    return ((1 - middle) / (np.exp(np.stack([z1, z2], -1)) @ bumps)).mean(-1) - 0.75


UNIT = (0.0, 1.0)
SUITE = {
    "one_dimensional": Problem(normals((-0.5, 0.2)), one_dimensional, 2.32407e-2),
    "rp38_flat": Problem(
        normals(*((m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036))), rp38, 8.0505e-3
    ),
    "four_branch": Problem(normals(UNIT, UNIT), four_branch, 4.45733e-3),
    "oscillator": Problem(
        normals((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)),
        oscillator,
        2.86e-2,
    ),
    "wavy": Problem(
        normals((1.5, 1), (2.5, 1)),
        lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20,
        3.132e-2,
    ),
    "parabola_and_line": Problem(
        normals(UNIT, UNIT), lambda a, b: np.minimum(8 - a**2 - b, 6 - a / 5 - b), 5.471e-3
    ),
    "linear_10d": Problem(normals(*[UNIT] * 10), lambda *x: 5 * 10**0.5 - sum(x), 2.8665e-7),
    "hyperbola": Problem(normals(UNIT, UNIT), lambda a, b: 12.5 - abs(a * b), 8.035e-7),
    "cantilever": Problem(normals((29e6, 5e6), (700, 100)), cantilever, 4.994e-6),
    "six_lognormals": Problem(
        [("LogNormal", m, s) for m, s in [(120, 12)] * 4 + [(50, 5), (40, 6)]],
        six_lognormals,
        2.079e-6,
    ),
    "heat": Problem(normals(*[(1, 0.1**0.5)] * 2), heat, 3.7825e-9),
}
