"""Generated lives and choices, whose answers follow by quadrature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.special import log_ndtr, ndtr

import seqdesign as sd
from benchmarks.scorecard.problem import Outcome, Problem

_SCORES = np.linspace(-9, 9, 1801)
_WEIGHTS = stats.norm.pdf(_SCORES) * (_SCORES[1] - _SCORES[0])
_UNIT = sd.Normal(mean=0, std=1)
_MOST_REGRET = 0.15  # of the best action's cost: a decision that loses more is a false stop


@dataclass(frozen=True)
class Life:
    """A capacity that wears, under a fresh load in each period.

    Attributes:
        solver: whether the simulator takes the "time", or returns the whole "history".
    """

    solver: str
    periods: int

    def __str__(self) -> str:
        return f"a life of {self.periods} periods, by a {self.solver} solver"

    def __call__(self, rng: np.random.Generator, distance: float | None = None) -> Problem:
        wear, power, load_std = rng.uniform(0.5, 1.5), rng.uniform(1, 2), rng.uniform(0.4, 1.0)
        angle, bend = rng.uniform(0.3, 1.2), rng.uniform(0.05, 0.2)
        ages = np.arange(1, self.periods + 1) / self.periods

        def loss(weakness: Any, age: Any) -> Any:
            return np.expm1(bend * weakness) / bend + wear * age**power * np.exp(0.1 * weakness)

        def probability(start: float) -> float:
            indices = (start - loss(_SCORES[:, None], ages)) / load_std
            return float(-np.expm1(log_ndtr(indices).sum(1)) @ _WEIGHTS)

        truth = float(ndtr(-(distance or rng.uniform(2.5, 3.8))))
        start = optimize.brentq(lambda start: probability(start) - truth, 0, 40)

        def capacity(a: Any, b: Any, age: Any = ages) -> Any:
            weakness = np.cos(angle) * a + np.sin(angle) * b
            return start - loss(weakness, age)

        model = sd.Model()
        model.time("age", ages)
        model.random("a", _UNIT)
        model.random("b", _UNIT)
        model.random("load", sd.Normal(mean=0, std=load_std), each="age")
        if self.solver == "history":
            model.surrogate("capacity", capacity, inputs=["a", "b"], over="age")
        else:
            model.surrogate("capacity", capacity, vectorized=True)
        model.function("g", lambda capacity, load: capacity - load)
        return Problem(model, sd.Failure("g"), truth, budget=72)


@dataclass(frozen=True)
class _Chosen(Problem):
    """``truth`` is the probability of the failure that leaving the structure alone risks."""

    def run(self, seed: int) -> sd.CampaignResult:
        return sd.Campaign(self.model, self.quantity, seed=seed).run(sd.Budget(self.budget))

    def outcome(self, result: sd.CampaignResult) -> Outcome:
        leave, repair = self.quantity.actions.values()
        costs = {"leave": leave.failure_cost * self.truth, "repair": repair.cost}
        is_wrong = costs[result.decision or "leave"] > (1 + _MOST_REGRET) * min(costs.values())
        finished, found = result.stopped_by == "decided", super().outcome(result)
        return Outcome(**vars(found) | {"finished": finished, "false_stop": finished and is_wrong})


@dataclass(frozen=True)
class ChoiceOf:
    """Whether to repair, for the model of another ``kind``. A run costs 0.2% of the repair."""

    kind: Any

    def __str__(self) -> str:
        return f"a choice about a {self.kind}"

    def __call__(self, rng: np.random.Generator) -> Problem:
        plain, repair = self.kind(rng), 500.0
        ratio = rng.uniform(1.5, 3) ** rng.choice([-1, 1])  # of the risk to the repair's cost
        leave = sd.Action(failure=plain.quantity, failure_cost=ratio * repair / plain.truth)
        choice = sd.Choice(leave=leave, repair=sd.Action(cost=repair))
        return _Chosen(plain.model, choice, plain.truth, budget=plain.budget)
