"""Random whole models with exact answers: inputs, parameters, tests and surrogates.

Each fails where ``limit - effect(parameters) - load(inputs) <= 0``. The load is a standard normal
in disguise, so the probability given the parameters is a closed form, and the posterior mean is a
sum over a grid. The oracle uses SciPy alone.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, log_expit, log_ndtr, ndtr, ndtri, softmax

TEST_COST = 20  # in runs of a simulator


def scores_of(law: Any, x: Any) -> Any:
    return np.where(x < law.median(), ndtri(law.cdf(x)), -ndtri(law.sf(x)))


def values_of(law: Any, z: Any) -> Any:
    return np.where(z < 0, law.ppf(ndtr(z)), law.isf(ndtr(-z)))


def _declared(law: Any) -> Any:
    """The same distribution as a user would declare it."""
    import seqdesign as sd

    if law.dist.name == "expon":
        return sd.Exponential(mean=law.mean())
    family = {"norm": sd.Normal, "lognorm": sd.LogNormal, "gumbel_r": sd.Gumbel}[law.dist.name]
    return family(mean=law.mean(), std=law.std())


# What is unknown, and how it is tested


@dataclass(frozen=True)
class Unknowns:
    """Attributes:
    priors: of the parameters p and, if there are two, q.
    declare: adds the measurement "test" to a model, given its other options.
    observe: draws a result, given a generator and the parameters.
    log_likelihood: of a result, given it and the parameters.
    results: how many results the model starts with.
    """

    priors: Sequence[Any]
    declare: Callable[..., None] | None = None
    observe: Callable[..., Any] | None = None
    log_likelihood: Callable[..., Any] | None = None
    results: int = 0


def _prior(rng: np.random.Generator) -> Any:
    laws = [stats.norm(1, 0.4), stats.lognorm(0.35), stats.gumbel_r(0.8, 0.3), stats.expon(0, 0.5)]
    return laws[rng.integers(len(laws))]


def _reading(priors: Sequence[Any], f: Callable[..., Any], noise: float, results: int) -> Unknowns:
    def declare(model: Any, **options: Any) -> None:
        model.function("reading", f)
        model.measurement("test", of="reading", noise_std=noise, **options)

    return Unknowns(
        priors,
        declare,
        lambda rng, *theta: rng.normal(f(*theta), noise),
        lambda y, *theta: -0.5 * ((y - f(*theta)) / noise) ** 2,
        results,
    )


def untested(rng: np.random.Generator) -> Unknowns:
    return Unknowns([_prior(rng) for _ in range(rng.integers(1, 3))])


def gauged(rng: np.random.Generator) -> Unknowns:
    return _reading([_prior(rng)], lambda p: p, rng.uniform(0.1, 0.5), rng.integers(3))


def two_peaked(rng: np.random.Generator) -> Unknowns:
    return _reading([stats.norm(rng.uniform(0, 0.5), 1)], lambda p: p**2, rng.uniform(0.1, 0.4), 1)


def ridge(rng: np.random.Generator) -> Unknowns:
    priors = [stats.norm(rng.uniform(0, 1.5), 1) for _ in "pq"]
    return _reading(priors, lambda p, q: p * q, rng.uniform(0.08, 0.3), 1)


def censored(rng: np.random.Generator) -> Unknowns:
    """Specimens of unknown mean and scatter, on a rig that cannot break the strong ones."""
    import seqdesign as sd

    rig = rng.uniform(0.6, 1.4)

    def declare(model: Any, **options: Any) -> None:
        model.random("specimen", lambda p, q: sd.Normal(mean=p, std=q))
        model.measurement("test", of="specimen", **options)

    def observe(rng: np.random.Generator, p: float, q: float) -> Any:
        strength = rng.normal(p, q)
        return strength if strength < rig else sd.Censored(above=rig)

    def log_likelihood(y: Any, p: Any, q: Any) -> Any:
        return log_ndtr((p - rig) / q) if isinstance(y, sd.Censored) else stats.norm.logpdf(y, p, q)

    priors = [_prior(rng), stats.lognorm(0.4, scale=0.3)]
    return Unknowns(priors, declare, observe, log_likelihood, rng.integers(2, 7))


def pass_fail(rng: np.random.Generator) -> Unknowns:
    import torch

    prior, sharpness = _prior(rng), rng.uniform(2, 10)
    level = prior.ppf(rng.uniform(0.3, 0.9))

    def declare(model: Any, **options: Any) -> None:
        def likelihood(p: Any) -> Any:
            return torch.distributions.Bernoulli(logits=sharpness * (p - level))

        model.measurement("test", likelihood=likelihood, **options)

    return Unknowns(
        [prior],
        declare,
        lambda rng, p: float(rng.random() < expit(sharpness * (p - level))),
        lambda y, p: log_expit((2 * y - 1) * sharpness * (p - level)),
        rng.integers(1, 4),
    )


POSTERIORS = [untested, gauged, two_peaked, ridge, censored, pass_fail, untested]
# Each is a function of the parameters' standardised sum, and of a place from -1 to 1.
EFFECTS: dict[str, Callable[[Any, float], Any]] = {
    "rising": lambda t, place: t,
    "falling": lambda t, place: -t,
    "two_sided": lambda t, place: ((t - place / 2) ** 2 + 0.3) ** 0.5,
    "band": lambda t, place: 1 / (1 + (t - 2.5 * place) ** 2),
    "wave": lambda t, place: t + 1.2 * np.sin(2 * t + 3 * place),
}
STRUCTURES = ["cheap", "one_surrogate", "beside_parameters", "chained"]
TWISTS = ["plain", "correlated", "bounds", "noise", "new_goal", "new_prior"]


def _censored(margin: Any, wobble: Any) -> Any:
    import seqdesign as sd

    return [sd.Censored(below=0) if each <= 0 else each + 1 for each in margin]


# What a solver makes of the margin, in standard deviations of the load, given a repeatable noise.
# Each keeps its sign, or nearly, so the answer stays as it is.
SOLVERS: dict[str, Callable[[Any, Any], Any]] = {
    "outputs": lambda margin, wobble: (
        [margin + k * (3 + np.tanh(margin / k)) for k in range(1, 7)] + [margin]
    ),
    "crash": lambda margin, wobble: np.where(margin > 0, margin + 1, np.nan),
    "infinite": lambda margin, wobble: np.where(margin > 0, margin + 1, -np.inf),
    "censored": _censored,
    "pass or fail": lambda margin, wobble: np.sign(margin),
    "jump": lambda margin, wobble: margin + np.sign(margin),
    "noise": lambda margin, wobble: margin + 0.02 * wobble,
    "rounded": lambda margin, wobble: 0.01 * np.round(margin / 0.01),
}


class WholeModel:
    """The model of one ``index``. Another ``family`` gives other models of the same kinds.

    Args:
        inspected: also offer a sharp inspection of each parameter. ``mean`` does not allow for
            those results, so its grid is left coarse.
        solver: one of ``SOLVERS``, which then takes all inputs and parameters.
    """

    posteriors, twists = POSTERIORS, TWISTS

    def __init__(
        self, index: int, family: int = 0, inspected: bool = False, solver: str = ""
    ) -> None:
        self._inspected, self.solver = inspected, solver
        self._rng = rng = np.random.default_rng([11, family, index])
        posterior = self.posteriors[index % len(self.posteriors)]
        self.posterior, self.unknowns = posterior.__name__, posterior(rng)
        self.effect = list(EFFECTS)[index % len(EFFECTS)]
        self.twist = self.twists[index % len(self.twists)]
        self.twist = "plain" if solver and self.twist == "noise" else self.twist
        needs_simulator = self.twist not in ("plain", "correlated")
        self.structure = str(rng.choice(STRUCTURES[needs_simulator:]))
        self.share = 1 - 0.9 * 90 ** -rng.random()  # of the variance: 10% to 99%
        self._place, self._units = rng.uniform(-1, 1), 10 ** rng.uniform(-3, 3)
        self._draw_inputs(rng.integers(1, 5) + (self.twist == "correlated"))
        self.nature = [float(prior.ppf(rng.random())) for prior in self.unknowns.priors]
        self.results = [self.observe() for _ in range(self.unknowns.results)]
        self._scale_effect()
        aim = 10 ** -rng.uniform(1, 8)
        self.limit = brentq(lambda b: math.log(self.mean(limit=b) / aim + 1e-300), -50, 5000)

    def _draw_inputs(self, count: int) -> None:
        rng, laws = self._rng, [stats.norm(5, 1), stats.lognorm(0.15), stats.gumbel_r(3, 0.4)]
        self._inputs = {f"x{i}": laws[rng.integers(len(laws))] for i in range(count)}
        self._rho = rng.uniform(0.3, 0.8) if self.twist == "correlated" else 0.0
        slopes = rng.normal(size=count)
        correlation = self._rho + (1 - self._rho) * np.eye(count)
        self._slopes = slopes / math.sqrt(slopes @ correlation @ slopes)
        self._bounded_at = rng.uniform(2, 6.5)

    def _scale_effect(self) -> None:
        weights, total = self._weights(self.results), sum(self._grid)
        self._centre = weights @ total
        self._spread = math.sqrt(weights @ (total - self._centre) ** 2)
        self._gain = 1.0
        effect = self._effect(*self._grid)
        variance = weights @ (effect - weights @ effect) ** 2
        self._gain = math.sqrt(self.share / (1 - self.share) / variance)

    def _effect(self, *theta: Any) -> Any:
        standardised = (np.asarray(sum(theta)) - self._centre) / self._spread
        return self._gain * EFFECTS[self.effect](standardised, self._place)

    def _load(self, *x: Any) -> Any:
        laws = self._inputs.values()
        return self._slopes @ [
            scores_of(law, np.asarray(v)) for law, v in zip(laws, x, strict=True)
        ]

    def observe(self) -> Any:
        """A result of the test, at nature's parameters."""
        return self.unknowns.observe(self._rng, *self.nature)

    def result_of(self, test: Any) -> Any:
        """A finished experiment, as ``mean`` takes it."""
        return test.value

    # The oracle

    @cached_property
    def _scores(self) -> list[Any]:
        count = len(self.unknowns.priors)
        nodes = 301 if self._inspected else 40_001 if count == 1 else 1501
        return [np.linspace(-9, 9, nodes)] * count

    @cached_property
    def _grid(self) -> list[Any]:
        axes = map(values_of, self.unknowns.priors, self._scores)
        return [axis.ravel() for axis in np.meshgrid(*axes)]

    def _log_prior(self, *scores: Any) -> Any:
        return -0.5 * sum(z**2 for z in scores)

    def _chance(self, excess: Any) -> Any:
        """Of failure, where the effect is so far past the limit."""
        return ndtr(excess)

    def _weights(self, results: Sequence[Any]) -> Any:
        logs = self._log_prior(*(z.ravel() for z in np.meshgrid(*self._scores)))
        return softmax(logs + sum(self.unknowns.log_likelihood(y, *self._grid) for y in results))

    @cached_property
    def _start(self) -> tuple[Any, Any]:
        """The posterior's weights and the effect, where the weights are not negligible."""
        weights = self._weights(self.results)
        return weights[weights > 1e-20], self._effect(*self._grid)[weights > 1e-20]

    def mean(self, later: Sequence[Any] = (), limit: float | None = None) -> float:
        """The posterior mean of the failure probability, given ``later`` results too."""
        weights, effect = self._start
        if later:
            weights, effect = self._weights([*self.results, *later]), self._effect(*self._grid)
        return float(weights @ self._chance(effect - (self.limit if limit is None else limit)))

    def reliability_index(self) -> float:
        """Of the nearest design point, with the parameters' sum as one variable."""
        total = sum(self._grid)
        order = np.argsort(total)
        weights = self._weights(self.results)[order]
        below, above = np.cumsum(weights), np.cumsum(weights[::-1])[::-1]
        scores = ndtri(np.minimum(below, above).clip(max=0.5))
        loads = (self.limit - self._effect(total[order])).clip(min=0)
        return float(np.hypot(loads, scores).min())

    def at_nature(self) -> float:
        """The failure probability at nature's parameters, which were drawn from the prior."""
        return float(ndtr(self._effect(*self.nature) - self.limit))

    # The model

    def model(self, shift: float = 0.0) -> Any:
        """With ``shift``, every prior and input is that many standard deviations from its own."""
        import seqdesign as sd

        def moved(law: Any) -> Any:
            if not shift:
                return _declared(law)
            return sd.Normal(mean=law.median() + shift * law.std(), std=0.3 * law.std())

        model, parameters = sd.Model(), ["p", "q"][: len(self.unknowns.priors)]
        inputs = self._declare_inputs(model, moved)
        for name, prior in zip(parameters, self.unknowns.priors, strict=True):
            model.parameter(name, _declared(prior) if self.unknowns.declare else moved(prior))
            if self._inspected:
                noise, truth = 0.05 * prior.std(), self.nature[parameters.index(name)]
                read = partial(self._rng.normal, truth, noise)
                model.measurement(
                    f"inspect {name}", of=name, noise_std=noise, run=read, cost=TEST_COST
                )
        self._declare_margin(model, inputs, parameters)
        return model if self.unknowns.declare is None else self._with_results(model)

    def _with_results(self, model: Any) -> Any:
        self.unknowns.declare(model, run=self.observe, cost=TEST_COST)
        return model.condition("test", self.results) if self.results else model

    def for_estimates(self) -> Any:
        """The model, with any runs that a method other than a campaign needs first."""
        return self.model()

    def _declare_inputs(self, model: Any, declared: Callable[[Any], Any]) -> list[str]:
        for name, law in self._inputs.items():
            model.random(name, declared(law))
        if self._rho:
            model.correlate(list(self._inputs), self._rho, kind="copula")
        return list(self._inputs)

    def _declare_margin(self, model: Any, inputs: list[str], parameters: list[str]) -> None:
        def margin(load: Any, *theta: Any) -> Any:
            return self._units * (self.limit - self._effect(*theta) - np.asarray(load))

        def whole(*values: Any) -> Any:
            return margin(self._load(*values[: len(inputs)]), *values[len(inputs) :])

        def stress(*x: Any) -> Any:
            return np.exp(0.1 * self._load(*x))

        def from_stress(stress: Any, *theta: Any) -> Any:
            return margin(10 * np.log(np.asarray(stress).clip(min=1e-9)), *theta)

        if self.solver:
            self._declare_solver(model, whole, inputs + parameters)
        elif self.structure == "cheap":
            model.function("g", whole, inputs=inputs + parameters)
        elif self.structure == "one_surrogate":
            self._declare_simulator(model, "g", whole, inputs + parameters, self._units)
        else:
            self._declare_simulator(model, "stress", stress, inputs, 0.1)
            if self.structure == "chained":
                model.surrogate("g", from_stress, inputs=["stress", *parameters], vectorized=True)
            else:
                model.function("g", from_stress, inputs=["stress", *parameters])

    def _declare_solver(self, model: Any, margin: Callable[..., Any], inputs: list[str]) -> None:
        def run(*x: Any) -> Any:
            wobble = math.sqrt(2) * np.sin(1e7 * sum(x))
            return SOLVERS[self.solver](margin(*x) / self._units, wobble)

        outputs = [f"g{k}" for k in range(7)] if self.solver == "outputs" else []
        model.surrogate(
            "solver" if outputs else "g",
            run,
            inputs=inputs,
            bounds=self._bounds,
            vectorized=True,
            outputs=outputs,
            on_crash="failure" if self.solver == "crash" else "avoid",
        )
        if outputs:
            model.function("g", lambda *each: np.minimum.reduce(each), inputs=outputs)

    @property
    def _bounds(self) -> dict[str, Any]:
        if self.twist != "bounds":
            return {}
        ends = np.array([-self._bounded_at, self._bounded_at])
        return {"x0": tuple(values_of(self._inputs["x0"], ends))}

    def _declare_simulator(
        self, model: Any, name: str, run: Callable[..., Any], inputs: list[str], load_std: float
    ) -> None:
        noise = 0.03 * load_std * (self.twist == "noise")

        def noisy(*x: Any) -> Any:
            return run(*x) + noise * self._rng.normal(size=len(x[0]))

        model.surrogate(
            name,
            noisy if noise else run,
            inputs=inputs,
            noise_std=noise,
            bounds=self._bounds,
            vectorized=True,
        )
