"""Design problems and fragility curves whose answers are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import study

YOUN_CHOI_BEST = 6.729
FRAGILITIES = np.geomspace(1e-6, 0.5, 20)
_SCORES = np.linspace(-8, 8, 1601)


def youn_choi_probabilities(design: dict[str, float]) -> list[float]:
    """By quadrature over x1. In x2 each limit is found on a fine grid, between its points."""
    margins = study.model_file("youn_choi")["margins"]
    x1, x2 = (design[name] + 0.3 * _SCORES for name in ("d1", "d2"))
    weights = stats.norm.pdf(_SCORES) * (_SCORES[1] - _SCORES[0])
    cells = np.diff(stats.norm.cdf(_SCORES))
    found = []
    for g in margins(x1[:, None], x2).values():
        failing = (np.minimum(g[:, 1:], 0) + np.minimum(g[:, :-1], 0)) / -(
            abs(g[:, 1:]) + abs(g[:, :-1])
        )
        found.append(float(weights @ failing @ cells))
    return found


@dataclass(frozen=True)
class Fragility:
    """A lognormal capacity against a demand that is a product of powers of lognormal inputs.

    Attributes:
        covs: of the capacity, the ground motion's scatter, and any further inputs.
        powers: of the ground motion, and of those further inputs.
        brittle: the median and the scatter of a second mode, in which a support lets go suddenly.
    """

    covs: tuple[float, ...]
    powers: tuple[float, ...]
    brittle: tuple[float, float] | None = None

    def probability(self, pga: Any) -> Any:
        variances = np.log1p(np.square(self.covs))
        weights = np.r_[-1, self.powers]
        mean = self.powers[0] * np.log(pga) - weights @ variances / 2
        ductile = stats.norm.cdf(mean / np.sqrt(weights**2 @ variances))
        if self.brittle is None:
            return ductile
        median, scatter = self.brittle
        return ductile + (1 - ductile) * stats.norm.cdf(np.log(pga / median) / scatter)

    @property
    def values(self) -> Any:
        """Those at which the probabilities are ``FRAGILITIES``."""
        pga = np.geomspace(0.02, 1.5, 4000)
        scores = stats.norm.ppf(self.probability(pga))
        return np.interp(stats.norm.ppf(FRAGILITIES), scores, pga)

    def margin(self, pga: float, capacity: float, *inputs: float) -> float:
        factors = np.array(inputs[: len(self.powers)]) * np.r_[pga, np.ones(len(self.powers) - 1)]
        ductile = capacity - np.prod(factors ** np.array(self.powers))
        if self.brittle is None:
            return ductile
        median, scatter = self.brittle
        return min(ductile, 20 * (inputs[-1] - np.log(pga / median) / scatter))

    def model(self) -> tuple[Any, Any]:
        import seqdesign as sd

        model = sd.Model()
        model.design_variable("pga", 0.9 * self.values[0], 1.1 * self.values[-1], unit="g")
        for i, cov in enumerate(self.covs):
            model.random(f"x{i}", sd.LogNormal(mean=1, cov=cov))
        if self.brittle is not None:
            model.random("support", sd.Normal(mean=0, std=1))
        model.surrogate("margin", self.margin, inputs=["pga", *model.aleatory])
        return model, sd.Failure("margin")


CURVES = {
    "4 inputs": Fragility((0.12, 0.3, 0.15, 0.3), (1.1, -0.4, -0.3)),
    "8 inputs": Fragility((0.2, 0.25, *[0.15] * 6), (0.9, 0.5, -0.5, 0.3, -0.3, 0.2, 0.1)),
    "a hidden mode at one end": Fragility((0.15, 0.2, 0.1), (1.0, 0.5), brittle=(1.6, 0.4)),
}
