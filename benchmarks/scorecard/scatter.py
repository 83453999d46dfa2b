"""Generated stochastic simulators, whose answers follow by quadrature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks.scorecard.problem import Problem

_SCORES = np.linspace(-9, 9, 1801)
_WEIGHTS = stats.norm.pdf(_SCORES) * (_SCORES[1] - _SCORES[0])
_LAWS = {"normal": stats.norm(), "lognormal": stats.norm(), "Gumbel": stats.gumbel_r(scale=0.8)}
_SECOND_MODE = ("hidden mode", "crash")  # These add a mode that is as likely as the first.
_STEEPNESS, _BLUR = 8.0, 0.4  # of a hidden mode; and of the edge of the crashes, in stds


@dataclass(frozen=True)
class Scattering:
    """A response that curves along one direction, with a scatter that grows along it.

    Attributes:
        feature: "hidden mode", "crash", "infinity", "pass or fail", "cheaper model", "outputs",
            "VaR", or none.
    """

    shape: str
    dimension: int
    feature: str = ""

    def __str__(self) -> str:
        return f"a {self.shape} scatter in {self.dimension}" + f", {self.feature}" * bool(
            self.feature
        )

    def __call__(self, rng: np.random.Generator, distance: float | None = None) -> Problem:
        first, second = stats.ortho_group(self.dimension).rvs(random_state=rng)[:2]
        bend, size, growth = rng.uniform(0.02, 0.15), rng.uniform(0.2, 0.4), rng.uniform(0, 0.1)
        law, feature = _LAWS[self.shape], self.feature
        chance = float(ndtr(-(distance or rng.uniform(2.3, 3.2))))
        onset = -stats.norm.ppf(chance)

        def centre_and_size(along: Any) -> tuple[Any, Any]:
            return np.expm1(bend * along) / bend, size * np.exp(growth * along)

        def probability(limit: float) -> float:
            centres, sizes = centre_and_size(_SCORES)
            return float(law.sf((limit - centres) / sizes) @ _WEIGHTS)

        limit = optimize.brentq(lambda limit: probability(limit) - chance, 0, 40)
        scaled = np.exp if self.shape == "lognormal" else lambda y: y

        def response(*x: Any, seed: Any) -> Any:
            shares = _uniform(seed, 2)
            along, across = first @ np.array(x), second @ np.array(x)
            centre, own_size = centre_and_size(along)
            y = centre + own_size * law.ppf(shares[0])
            if feature == "hidden mode":
                y = np.maximum(y, limit + _STEEPNESS * (across - onset))
            if feature == "crash":
                edge = onset * np.hypot(1, _BLUR)
                y = np.where(across + _BLUR * stats.norm.ppf(shares[1]) > edge, np.nan, y)
            if feature == "infinity":
                y = np.where(y > limit + 0.5, np.inf, y)
            if feature == "outputs":  # Their scatters partly cancel.
                part = across + 2 * own_size * stats.norm.ppf(shares[1])
                return {"part": part, "rest": y - part}
            return 1.0 * (y > limit) if feature == "pass or fail" else scaled(y)

        def cheaper(*x: Any, seed: Any) -> Any:
            return 0.9 * response(*x, seed=seed) + 0.2 * x[0]

        model, names = sd.Model(), [f"x{i}" for i in range(self.dimension)]
        for name in names:
            model.random(name, sd.Normal(mean=0, std=1))
        options: dict[str, dict[str, Any]] = {
            "crash": {"on_crash": "failure"},
            "outputs": {"outputs": ["part", "rest"]},
            "cheaper model": {"cheaper": [sd.Fidelity(cheaper, cost=0.1)]},
        }
        name = "solver" if feature == "outputs" else "y"
        own = {"inputs": names, "stochastic": True, "vectorized": True, **options.get(feature, {})}
        model.surrogate(name, response, **own)
        if feature == "outputs":
            model.function("y", lambda part, rest: part + rest)
        if feature == "VaR":
            return Problem(model, sd.VaR("y", 1 - chance), scaled(limit), sd.Converged(0.02), 500)
        truth = 1 - (1 - chance) ** 2 if feature in _SECOND_MODE else chance
        above = 0.5 if feature == "pass or fail" else scaled(limit)
        return Problem(model, sd.Failure("y", above=above), truth, sd.Converged(0.1), 500)


def _uniform(seeds: Any, count: int) -> Any:
    return np.transpose([np.random.default_rng(seed).random(count) for seed in seeds])
