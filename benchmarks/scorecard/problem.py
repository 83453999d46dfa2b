"""One campaign of the scorecard, and the figures that it is judged by."""

import math
from dataclasses import dataclass
from typing import Any

import seqdesign as sd

# A campaign that converges further than this many tolerances from the truth has stopped falsely.
# At the default tolerance of 5%, that is an error of 15%.
FALSE_STOP_TOLERANCES = 3


@dataclass(frozen=True)
class Outcome:
    """What came of one problem.

    Attributes:
        finished: whether the campaign converged, or reached its decision, within its budget.
        false_stop: whether it finished with a wrong value or a wrong decision.
        covered: whether its 95% interval holds the truth.
        error: the relative error of its value.
        stated: the standard error that it claims, relative to the truth.
        runs: its cost, in runs of the simulator. Cheaper models and tests count by their price.
        right: for a known fault, whether all that the fault is about is now as it should be.
        remark: the error that it raised, or what a known fault gave.
        cpu: the CPU time in seconds.
    """

    finished: bool = False
    false_stop: bool = False
    covered: bool = False
    error: float | None = None
    stated: float | None = None
    runs: float | None = None
    right: bool | None = None
    remark: str = ""
    cpu: float = 0.0


@dataclass(frozen=True)
class Problem:
    """A model, a question about it, and the true answer.

    Attributes:
        goal: a ``Converged`` or a ``Decided`` rule.
        budget: the cost, in runs of the simulator, at which the campaign is given up.
    """

    model: sd.Model
    quantity: Any
    truth: float
    goal: Any = sd.Converged()  # noqa: RUF009  (it is frozen)
    budget: int = 80

    def run(self, seed: int) -> sd.CampaignResult:
        # A cheaper model's runs cost little but take time, so their number is limited too.
        stop = self.goal | sd.Budget(2 * self.budget, cost=self.budget)
        return sd.Campaign(self.model, self.quantity, seed=seed).run(stop, retries=0)

    def outcome(self, result: sd.CampaignResult) -> Outcome:
        estimate = result.estimate
        error = estimate.value / self.truth - 1
        low, high = estimate.interval()
        if isinstance(self.goal, sd.Decided):
            finished = result.decision is not None
            wrong = (result.decision == "below") != (self.truth < self.goal.target)
        else:
            finished = result.stopped_by == "converged"
            wrong = abs(error) > FALSE_STOP_TOLERANCES * self.goal.cov
        is_a_number = math.isfinite(error) and math.isfinite(estimate.std)
        return Outcome(
            finished=finished,
            false_stop=bool(finished and wrong),
            covered=bool(is_a_number and low <= self.truth <= high),
            error=float(error) if is_a_number else None,
            stated=float(estimate.std / abs(self.truth)) if is_a_number else None,
            runs=float(estimate.cost),
        )
