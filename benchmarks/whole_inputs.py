"""Whole models with the further kinds of input and test, each still with an exact answer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks import whole_models as whole
from benchmarks.whole_models import Unknowns, WholeModel

_ONE_PARAMETER = (whole.gauged, whole.two_peaked, whole.pass_fail)
_TRAINING_RUNS = 40


class Plain(WholeModel):
    twists = ("plain",)


class Count(Plain):
    """A discrete input adds to the load."""

    posteriors = _ONE_PARAMETER

    def _draw_inputs(self, count: int) -> None:
        super()._draw_inputs(count)
        self._law, self._values, self._chances = self._discrete(self._rng)

    def _discrete(self, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        law = stats.poisson(rng.uniform(0.2, 3))
        return law, np.arange(40), law.pmf(np.arange(40))

    def _chance(self, excess: Any) -> Any:
        return ndtr(np.add.outer(excess, 0.5 * self._values)) @ self._chances

    def _load(self, *x: Any) -> Any:
        return super()._load(*x[:-1]) + 0.5 * np.asarray(x[-1])

    def _declare_inputs(self, model: Any, declared: Callable[[Any], Any]) -> list[str]:
        model.random("k", self._law)
        return [*super()._declare_inputs(model, declared), "k"]


class Absent(Count):
    def _discrete(self, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        import seqdesign as sd

        chance, size = 10 ** -rng.uniform(1, 4), rng.uniform(3, 8)
        nodes, weights = np.polynomial.hermite_e.hermegauss(20)
        law = sd.Mixture([0, sd.Normal(mean=size, std=1)], weights=[1 - chance, chance])
        return law, np.r_[0, size + nodes], np.r_[1 - chance, chance * weights / weights.sum()]


class Data(Count):
    def _discrete(self, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        import seqdesign as sd

        data = rng.gumbel(size=100)
        return sd.Empirical(data), data, np.full(100, 0.01)


class Field(Plain):
    """The load is a weighted mean of the logarithm of a field."""

    def _draw_inputs(self, count: int) -> None:
        self._inputs = {}
        self._at, self._length = np.linspace(0, 1, 60), self._rng.uniform(0.3, 1)
        weights = 1 + self._rng.uniform(-1, 1) * np.cos(np.pi * self._at)
        correlation = np.exp(-((np.subtract.outer(self._at, self._at) / self._length) ** 2))
        self._slopes = weights / np.sqrt(weights @ correlation @ weights)

    def _load(self, *x: Any) -> Any:
        return np.log(np.asarray(x[0])) / 0.2 @ self._slopes

    def _declare_inputs(self, model: Any, declared: Callable[[Any], Any]) -> list[str]:
        model.field("soil", stats.lognorm(0.2), at=self._at, length=self._length)
        return ["soil"]


class Copula(Plain):
    """Two inputs have a Clayton copula, which the load undoes."""

    def _draw_inputs(self, count: int) -> None:
        super()._draw_inputs(max(count, 2))
        self._theta = self._rng.uniform(0.2, 1)

    def _load(self, *x: Any) -> Any:
        laws, theta = self._inputs.values(), self._theta
        scores = [whole.scores_of(law, np.asarray(v)) for law, v in zip(laws, x, strict=True)]
        first, second = stats.norm.logcdf(scores[:2])
        log_given = -(1 + 1 / theta) * np.log1p(np.exp(theta * first) * np.expm1(-theta * second))
        scores[1] = -ndtri(-np.expm1(log_given).clip(-1 + 1e-16, -1e-16))
        return self._slopes @ scores

    def _declare_inputs(self, model: Any, declared: Callable[[Any], Any]) -> list[str]:
        import pyvinecopulib as pv

        names = super()._declare_inputs(model, declared)
        pair = pv.Bicop(family=pv.BicopFamily.clayton, parameters=np.array([[self._theta]]))
        model.correlate(names[:2], copula=pair)
        return names


class TiedParameters(Plain):
    posteriors = (whole.ridge, whole.censored)

    def _draw_inputs(self, count: int) -> None:
        super()._draw_inputs(count)
        self._tie = self._rng.uniform(-0.8, 0.8)

    def _log_prior(self, *scores: Any) -> Any:
        p, q = scores
        return -0.5 * (p**2 + (q - self._tie * p) ** 2 / (1 - self._tie**2))

    def _declare_margin(self, model: Any, inputs: list[str], parameters: list[str]) -> None:
        model.correlate(parameters, self._tie, kind="copula")
        super()._declare_margin(model, inputs, parameters)


def simulated_gauge(rng: np.random.Generator) -> Unknowns:
    """A second simulator gives what the gauge reads, at a setting that scales it."""
    noise, bend = rng.uniform(0.1, 0.4), rng.uniform(-0.3, 0.3)

    def reading(p: Any, gain: Any) -> Any:
        return gain * (p + bend * np.sin(2 * p))

    def declare(model: Any, run: Callable[..., Any], cost: float) -> None:
        model.design_variable("gain", 0.5, 1.5)
        model.surrogate("reading", reading, vectorized=True)
        model.measurement("test", of="reading", noise_std=noise, cost=cost, run=run)

    return Unknowns(
        [stats.lognorm(0.35)],
        declare,
        lambda rng, p, gain: rng.normal(reading(p, gain), noise),
        lambda y, p: -0.5 * ((y[0] - reading(p, y[1])) / noise) ** 2,
        rng.integers(1, 3),
    )


class Calibrated(Plain):
    """A result is a pair: the reading, and the setting."""

    posteriors = (simulated_gauge,)

    def observe(self) -> Any:
        return self._read(1.0), 1.0

    def _read(self, gain: float) -> float:
        return self.unknowns.observe(self._rng, *self.nature, gain)

    def result_of(self, test: Any) -> Any:
        return test.value, test.inputs["gain"]

    def _with_results(self, model: Any) -> Any:
        self.unknowns.declare(model, run=self._read, cost=whole.TEST_COST)
        readings, gains = zip(*self.results, strict=True)
        return model.condition("test", readings, at={"gain": gains})

    def for_estimates(self) -> Any:
        import seqdesign as sd

        return sd.train(self.model(), _TRAINING_RUNS)


class NothingRandom(Plain):
    posteriors = (whole.untested, whole.gauged, whole.ridge, whole.pass_fail)

    def _chance(self, excess: Any) -> Any:
        return 1.0 * (excess >= 0)

    def _load(self, *x: Any) -> Any:
        return 0.0

    def _draw_inputs(self, count: int) -> None:
        self.structure = "cheap" if self.structure == "cheap" else "one_surrogate"
        self.effect = self.effect if self.effect != "band" else "rising"  # a band has a top

    def _declare_inputs(self, model: Any, declared: Callable[[Any], Any]) -> list[str]:
        return []


KINDS = {
    "a count": Count,
    "a load that is usually absent": Absent,
    "data": Data,
    "a field": Field,
    "a copula": Copula,
    "correlated parameters": TiedParameters,
    "a simulated gauge with a setting": Calibrated,
    "nothing random": NothingRandom,
}
