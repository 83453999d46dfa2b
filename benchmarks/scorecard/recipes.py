"""Making a problem from a recipe: a shape, a number of inputs, and a list of features."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import seqdesign as sd
from benchmarks import generator, yielding
from benchmarks.differentiable import adjoint
from benchmarks.scorecard.draft import Array, Draft, Point
from benchmarks.scorecard.features import FEATURES
from benchmarks.scorecard.problem import Problem

SHAPES = {shape.__name__: shape for shape in (*generator.SHAPES, yielding.knee)}
DISTANCES = (2.5, 4.5)  # from the origin to the limit state: probabilities of about 6e-3 to 3e-6
_FEWEST_RUNS, _RUNS_FOR_EACH_INPUT = 60, 4  # The budget is about twice what a smooth problem takes.

# A cheaper model is the margin plus a tilted and curved error, of these sizes.
_CHEAPER_ERRORS = {"cheaper model": 0.03, "poor cheaper model": 0.4}
_CHEAPER_COST = 0.1
# With several outputs, the margin is the least of itself and of others that never govern.
_OUTPUTS = [f"g{index}" for index in range(6)]
_TAILS = {"VaR": sd.VaR, "CVaR": sd.CVaR}
_TAIL_TOLERANCE = 0.02  # At the default of 5%, the first few runs would settle most tails.
_TAIL_RATE = 0.3  # The loss grows by this share for each standard deviation, as a lognormal one.
_TARGET_FACTORS = (1.3, 4.0)  # between the truth and the target of a decision
# A simulator may give its gradient, with the derivative by its first input times this factor.
_GRADIENTS = {"gradients": 1.0, "wrong sign": -1.0, "wrong unit": 1000.0}
# An adjoint solver differentiates the smooth margin, and not its noise or its rounding.
_NOT_DIFFERENTIATED = {"noise", "declared noise", "rounding"}

OPTIONS = (*FEATURES, *_CHEAPER_ERRORS, *_TAILS, *_GRADIENTS, "outputs", "decision")


def _loss(margin: Array, distance: float) -> Array:
    return np.exp(_TAIL_RATE * (distance - margin))


def _tail_truth(draft: Draft, kind: str, level: float) -> float:
    """The CVaR is the VaR plus the integral of the exceedance probability over its own."""
    edge = brentq(lambda margin: draft.probability(margin) - (1 - level), -50, 50)
    var = _loss(edge, draft.distance)
    if kind == "VaR":
        return float(var)

    def excess(margin: float) -> float:
        return draft.probability(margin) * _TAIL_RATE * _loss(margin, draft.distance)

    return float(var + quad(excess, edge - 8, edge, epsrel=1e-5)[0] / (1 - level))


@dataclass(frozen=True)
class Recipe:
    """A kind of problem. Each generator gives another problem of that kind.

    Attributes:
        shape: one of ``SHAPES``.
        dimension: the number of continuous inputs, unless the features need more.
        options: some of ``OPTIONS``.
    """

    shape: str
    dimension: int
    options: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if unknown := set(self.options) - set(OPTIONS):
            raise ValueError(f"A recipe has no option {unknown}. Choose from {OPTIONS}.")

    def __str__(self) -> str:
        return ", ".join([f"{self.shape} in {self.dimension}", *self.options])

    def __call__(self, rng: np.random.Generator, distance: float | None = None) -> Problem:
        distance = rng.uniform(*DISTANCES) if distance is None else distance
        draft = Draft(rng, SHAPES[self.shape](rng), distance, self.dimension)
        for name in filter(self.options.__contains__, FEATURES):
            FEATURES[name](draft)
        if tail := next(filter(self.options.__contains__, _TAILS), None):
            draft.reports.append(lambda margin, _: _loss(margin, distance))
        budget = _FEWEST_RUNS + _RUNS_FOR_EACH_INPUT * len(self._declare_simulator(draft))
        if tail:
            level = rng.choice([0.99, 0.999]).item()
            truth, goal = _tail_truth(draft, tail, level), sd.Converged(_TAIL_TOLERANCE)
            return Problem(draft.model, _TAILS[tail]("g", level), truth, goal, budget)
        problem = Problem(draft.model, sd.Failure("g"), draft.probability(), budget=budget)
        if "decision" in self.options:
            factor = math.exp(rng.choice([-1, 1]) * rng.uniform(*np.log(_TARGET_FACTORS)))
            return replace(problem, goal=sd.Decided(factor * problem.truth))
        return problem

    def _with_any_gradient(
        self, run: Callable[..., Any], margin: Callable[..., Any], names: list[str]
    ) -> Callable[..., Any]:
        factors = [factor for name, factor in _GRADIENTS.items() if name in self.options]
        if not factors:
            return run
        smooth = margin if _NOT_DIFFERENTIATED.intersection(self.options) else run
        solver = adjoint(lambda *x: np.array(smooth(*x)), names, {names[0]: factors[0]})

        @np.errstate(invalid="ignore")  # A collapse has no gradient.
        def with_gradient(*x: Array) -> sd.WithGradient:
            return sd.WithGradient(run(*x), solver(*x).gradient)

        return with_gradient

    def _declare_simulator(self, draft: Draft) -> list[str]:
        """Add the node ``g``, and return the simulator's inputs."""
        names, point_at = draft.declare_inputs()
        several = "outputs" in self.options

        def simulator(error_size: float = 0.0) -> Callable[..., Any]:
            def run(*x: Array) -> Any:
                point = point_at(*x)
                result = draft.margin(point) + error_size * _cheap_error(point)
                for report in draft.reports:
                    result = report(result, point)
                return _among_others(result, point) if several else result

            return run

        errors = [size for name, size in _CHEAPER_ERRORS.items() if name in self.options]
        draft.model.surrogate(
            "solver" if several else "g",
            self._with_any_gradient(simulator(), lambda *x: draft.margin(point_at(*x)), names),
            inputs=names,
            vectorized=True,
            cheaper=[sd.Fidelity(simulator(size), _CHEAPER_COST) for size in errors],
            outputs=_OUTPUTS if several else (),
            **draft.options,
        )
        if several:
            draft.model.function("g", lambda *each: np.minimum.reduce(each), inputs=_OUTPUTS)
        return names


def _cheap_error(point: Point) -> Array:
    return 3 + point.v[1] + 2 * np.sin(point.v[0] / 2)


def _among_others(margin: Array, point: Point) -> list[Array]:
    others = (margin + k * (3 + np.tanh(point.v[k % 2])) for k in range(1, len(_OUTPUTS)))
    return [margin, *others]
