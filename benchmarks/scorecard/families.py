"""The list of generated problems, by family.

A family's list fixes only the kind of each problem. Its numbers, its inputs and its campaign's seed
come from the draw, so a fresh draw is as hard as the fixed one, and shares nothing else with it.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.scorecard.formulas import Formula
from benchmarks.scorecard.over_time import ChoiceOf, Life
from benchmarks.scorecard.problem import Problem
from benchmarks.scorecard.recipes import Recipe
from benchmarks.scorecard.scatter import Scattering

Kind = Callable[[np.random.Generator], Problem]


def _kind(shape: str, dimension: int, *options: str) -> Recipe:
    return Recipe(shape, dimension, options)


FAMILIES: dict[str, list[Kind]] = {
    "smooth": [
        _kind("plane", 2, "bent"),
        _kind("plane", 5, "bent"),
        _kind("parabola", 2),
        _kind("parabola", 4, "bent"),
        _kind("wave", 2),
        _kind("wave", 3),
        _kind("saddle", 3),
        _kind("parabola", 3, "outputs"),
        Formula("sum", 4),
        Formula("product", 3),
        Formula("product", 4),
        Formula("product", 5),
    ],
    "kinked": [
        _kind("kink", 2),
        _kind("kink", 3),
        _kind("kink", 4, "bent"),
        _kind("series", 2),
        _kind("series", 3),
        _kind("two_sided", 2, "bent"),
        _kind("two_sided", 4),
        _kind("parallel", 2),
        _kind("parallel", 3),
        _kind("island", 2),
    ],
    "hidden modes": [
        *(_kind("plane", dimension, "hidden mode") for dimension in (3, 4, 4, 5, 6, 6, 8, 10)),
        *(_kind("parabola", dimension, "hidden mode") for dimension in (3, 5)),
    ],
    "yielding": [_kind("knee", dimension) for dimension in (2, 2, 2, 3, 3, 3, 4, 5)],
    "noise": [
        _kind("plane", 2, "noise"),
        _kind("plane", 3, "noise", "bent"),
        _kind("plane", 5, "noise"),
        _kind("parabola", 2, "noise"),
        _kind("parabola", 3, "noise"),
        _kind("wave", 2, "noise"),
        _kind("plane", 3, "declared noise"),
        _kind("parabola", 2, "declared noise"),
        _kind("plane", 4, "rounding", "bent"),
        _kind("parabola", 2, "rounding"),
    ],
    "collapse": [
        *(_kind("plane", 3, kind) for kind in ("crash", "infinity", "censored", "marker", "jump")),
        _kind("plane", 3, "runaway"),
        _kind("parabola", 2, "runaway"),
        _kind("plane", 3, "ruin"),
        _kind("plane", 2, "pass or fail"),
    ],
    "parameters": [
        _kind("plane", 2, "parameter"),
        _kind("plane", 2, "parameter", "bent"),
        _kind("plane", 3, "parameter"),
        _kind("plane", 4, "parameter", "bent"),
        _kind("parabola", 2, "parameter"),
        _kind("parabola", 3, "parameter"),
        _kind("plane", 2, "simulated gauge"),
        _kind("plane", 3, "simulated gauge"),
    ],
    "decisions": [
        _kind("plane", 3, "decision", "bent"),
        _kind("plane", 6, "decision"),
        _kind("parabola", 2, "decision"),
        _kind("parabola", 4, "decision"),
        _kind("wave", 2, "decision"),
        _kind("saddle", 2, "decision"),
        _kind("series", 2, "decision"),
        _kind("plane", 3, "decision", "hidden mode"),
        _kind("plane", 5, "decision", "hidden mode"),
        _kind("plane", 2, "decision", "parameter"),
    ],
    "tails": [
        _kind(shape, dimension, tail)
        for shape, dimension in (("plane", 4), ("parabola", 2), ("wave", 2), ("kink", 3))
        for tail in ("VaR", "CVaR")
    ],
    "discrete inputs": [
        _kind(shape, dimension, discrete)
        for shape, dimension in (("plane", 2), ("plane", 3), ("plane", 4), ("parabola", 2))
        for discrete in ("count", "scenarios")
    ],
    "cheaper models": [
        _kind(shape, dimension, cheaper)
        for shape, dimension in (("plane", 4), ("parabola", 2), ("parabola", 3), ("wave", 2))
        for cheaper in ("cheaper model", "poor cheaper model")
    ],
    "many inputs": [
        _kind("plane", 10, "bent"),
        _kind("plane", 15),
        _kind("plane", 20, "bent"),
        _kind("plane", 30),
        _kind("parabola", 8),
        _kind("parabola", 10),
        Formula("sum", 12),
        Formula("product", 8),
    ],
    "lives": [Life("time", 10), Life("time", 25), Life("history", 10), Life("history", 40)],
    "choices": [
        ChoiceOf(_kind("plane", 3, "bent")),
        ChoiceOf(_kind("parabola", 2)),
        ChoiceOf(_kind("series", 2)),
        ChoiceOf(_kind("plane", 3, "hidden mode")),
    ],
    "scatter": [
        Scattering("normal", 5),
        Scattering("lognormal", 3),
        Scattering("Gumbel", 2, "VaR"),
        Scattering("Gumbel", 2, "infinity"),
        Scattering("normal", 2, "crash"),
        Scattering("normal", 2, "pass or fail"),
        Scattering("normal", 3, "hidden mode"),
        Scattering("normal", 2, "outputs"),
        Scattering("normal", 3, "cheaper model"),
    ],
    "gradients": [
        _kind("plane", 12, "gradients", "bent"),
        _kind("parabola", 8, "gradients"),
        _kind("wave", 3, "gradients", "CVaR"),
        _kind("kink", 4, "gradients"),
        _kind("knee", 3, "gradients"),
        _kind("parabola", 8, "gradients", "hidden mode"),
        _kind("plane", 3, "gradients", "jump"),
        _kind("plane", 4, "gradients", "noise"),
        _kind("plane", 3, "gradients", "infinity"),
        _kind("plane", 3, "gradients", "count"),
        _kind("plane", 3, "gradients", "parameter"),
        _kind("parabola", 3, "gradients", "outputs"),
        _kind("parabola", 3, "gradients", "cheaper model"),
        _kind("parabola", 4, "wrong sign"),
        _kind("plane", 5, "wrong unit", "bent"),
    ],
}

COMBINATIONS = 12
# A combination takes one choice from each of two or three of these groups.
_GROUPS = {
    "shape": ("kink", "series", "two_sided", "knee"),
    "hidden": ("hidden mode",),
    "noise": ("noise", "declared noise", "rounding"),
    "collapse": ("crash", "infinity", "censored", "marker"),
    "parameter": ("parameter",),
    "question": ("decision", "VaR", "CVaR"),
    "discrete": ("count", "scenarios"),
    "cheaper": ("cheaper model",),
    "dimension": (8,),
}
# A tail has no exact answer with these, or none at all.
_NOT_WITH_A_TAIL = {"series", "two_sided", "knee", "parameter", "rounding", *_GROUPS["collapse"]}
_NOT_WITH_A_TAIL |= {"declared noise"}  # Its size would be in the wrong units.


def _can_be_combined(features: set[str | int]) -> bool:
    if features & {"VaR", "CVaR"} and features & _NOT_WITH_A_TAIL:
        return False
    # A campaign with both of these takes minutes. That is one of the known faults.
    return not ("parameter" in features and features & {*_GROUPS["collapse"]})


def combination(rng: np.random.Generator) -> Recipe:
    """Draw a recipe with two or three features."""
    while True:
        groups = rng.choice(list(_GROUPS), rng.choice([2, 2, 3]), replace=False).tolist()
        chosen = {group: rng.choice(_GROUPS[group]).item() for group in groups}
        if _can_be_combined({*chosen.values()}):
            shape, dimension = chosen.pop("shape", "plane"), chosen.pop("dimension", 2)
            return Recipe(shape, dimension, tuple(chosen.values()))


def kinds(rng: np.random.Generator) -> dict[str, list[Kind]]:
    """Return every family, with combinations that are drawn by ``rng``."""
    return FAMILIES | {"combinations": [combination(rng) for _ in range(COMBINATIONS)]}
