"""Problems that look like an engineer's formula: a sum, or a product of powers, of skewed inputs.

The other generated problems are simple in the inputs' normal scores. These are simple in the inputs
themselves, or in their logarithms, so that the scorecard favours no one choice of coordinates.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.signal import convolve
from scipy.special import ndtr

import seqdesign as sd
from benchmarks.scorecard.problem import Problem
from benchmarks.scorecard.recipes import DISTANCES

_STEP = 2e-3  # of the grid on which the terms are convolved, in standard deviations of their sum
_RARE = 1e-13  # the probability that is left out at each end of an input


def _positive_law(rng: np.random.Generator) -> Any:
    scale, cov = 10 ** rng.uniform(-3, 5), rng.uniform(0.08, 0.3)
    laws = [
        stats.lognorm(cov, scale=scale),
        stats.gamma(cov**-2, scale=scale * cov**2),
        stats.weibull_min(1.2 / cov, scale=scale),
    ]
    return laws[rng.integers(len(laws))]


def _declared(law: Any) -> Any:
    family = {"lognorm": sd.LogNormal, "gamma": sd.Gamma, "weibull_min": sd.Weibull}[law.dist.name]
    return family(mean=law.mean(), std=law.std())


@dataclass(frozen=True)
class Formula:
    """``kind`` is ``"sum"`` or ``"product"``. A product is a sum of logarithms."""

    kind: str
    dimension: int

    def __str__(self) -> str:
        return f"{self.kind} of {self.dimension} skewed inputs"

    def __call__(self, rng: np.random.Generator, distance: float | None = None) -> Problem:
        distance = rng.uniform(*DISTANCES) if distance is None else distance
        laws = [_positive_law(rng) for _ in range(self.dimension)]
        if self.kind == "product":
            term, undo = np.log, np.exp
            factors = rng.choice([-2, -1, 1, 1, 2], self.dimension)
        else:
            term = undo = np.asarray
            factors = rng.choice([-1, 1, 1], self.dimension) / [law.mean() for law in laws]

        spreads = [np.ptp(term(law.ppf(ndtr([-0.5, 0.5])))) for law in laws]
        step = _STEP * math.hypot(*(factors * spreads))
        masses, lowest = np.ones(1), 0.0
        for factor, law in zip(factors, laws, strict=True):
            low, high = sorted(factor * term([law.ppf(_RARE), law.isf(_RARE)]))
            edges = np.arange(low, high + step, step)
            masses = convolve(masses, np.abs(np.diff(law.cdf(undo(edges / factor)))))
            lowest += low + step / 2
        exceeding = np.cumsum(masses[::-1])[::-1]
        first = int(np.argmax(exceeding < ndtr(-distance)))
        limit = float(undo(lowest + (first - 0.5) * step))

        model, names = sd.Model(), [f"x{index}" for index in range(self.dimension)]
        for name, law in zip(names, laws, strict=True):
            model.random(name, _declared(law))
        model.surrogate("y", lambda *x: undo(factors @ term(x)), inputs=names, vectorized=True)
        return Problem(model, sd.Failure("y", above=limit), float(exceeding[first]))
