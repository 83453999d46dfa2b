"""The policy at one belief state: which experiment comes next, or why the campaign stops."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from seqdesign import wording
from seqdesign.acquisition.belief import BeliefState
from seqdesign.campaign import cautions, goals
from seqdesign.campaign.planner import Planner
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.steering import Steering
from seqdesign.campaign.stopping import (
    Converged,
    Decided,
    Goal,
    StopRule,
    goals_of,
    reason_to_stop,
)
from seqdesign.campaign.store import spending
from seqdesign.campaign.verdict import Verdict
from seqdesign.experiment import Experiment, each_of
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure

# The default relative tolerances for a probability, and for a VaR or a CVaR. The sampling error is
# kept small beside them. A goal may ask for a tighter one.
_TOLERANCE, _TAIL_TOLERANCE = 0.05, 0.01

Judge = Callable[[BeliefState, Goal, float], Verdict]  # The float is the tolerance.


class Policy(Steering):
    """Decides, for one belief and a stop rule, what to ask for next and what to report.

    Args:
        judge: the function that makes the verdict on each goal.
    """

    def __init__(
        self,
        belief: BeliefState,
        experiments: Sequence[Experiment],
        stop: StopRule,
        judge: Judge = Verdict,
    ) -> None:
        super().__init__(experiments, stop)
        self.belief = belief
        aims = goals_of(stop) or [Converged()]
        usual = _TOLERANCE if isinstance(belief.target.quantity, Failure) else _TAIL_TOLERANCE
        self._tolerance = min([usual, *(goal.cov for goal in aims if isinstance(goal, Converged))])
        self.verdicts = {goal: judge(belief, goal, self._tolerance) for goal in aims}

    @cached_property
    def focus(self) -> Verdict:
        """The verdict on the goal to work on next, which is a nearly reached one if any is."""
        verdicts = sorted(self.verdicts.values(), key=lambda v: isinstance(v.goal, Decided))
        # Return early, since asking whether it is reached would take a precise estimate each step.
        if len(verdicts) == 1:
            return verdicts[0]
        nearly = [v for v in verdicts if v.looks_done and not v.reached]
        # Among those, a decision comes first, so that a campaign does not converge just short of
        # it.
        return min(reversed(nearly), key=lambda v: v.blocked, default=verdicts[0])

    @property
    def planner(self) -> Planner:
        return Planner(self.belief, self.focus, self._tolerance)

    def reached(self, goal: Goal) -> bool:
        return self.verdicts[goal].reached

    def headline(self) -> str:
        belief = self.belief
        return wording.answer(belief.rough.to_dict()) if belief.started else "initial design"

    def new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        focus = self.focus
        allowance = self.allowance(under_way)
        if not focus.looks_done:
            return self.planner.next(self.pending, allowance)
        # A precise answer does not end a rule that asks for a set number of experiments.
        if not self.would_stop(under_way, reached=True):
            return self.planner.next(self.pending, allowance, insist=True)
        if under_way:  # Their results may be all that is needed, so add only checks.
            return self.planner.probe(self.pending)
        return focus.remedy() if focus.blocked else self.planner.next(self.pending, allowance)

    def requests(self, count: int) -> list[Experiment]:
        """Return ``count`` more experiments, even if none is needed.

        There are fewer only if the model has no experiment to offer.
        """
        remedy = self.focus.remedy() if self.focus.blocked and not self.pending else None
        chosen = [remedy] if remedy else []
        while len(chosen) < count:
            pending = self.pending + chosen
            if (request := self.planner.next(pending, self.allowance(pending), True)) is None:
                break
            chosen += each_of(request)
        return chosen[:count]

    def valued(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Return the rows of ``value_of_information``, with whatever this policy adds to them."""
        return rows

    def billed(self, estimate: Estimate) -> Estimate:
        spent = spending(self.experiments)
        calls = {label: int(total["calls"]) for label, total in spent.items()}
        cost = sum(total["cost"] for total in spent.values())
        return replace(estimate, method="campaign", calls=calls, cost=cost)

    def result(self, stopped_by: str | None) -> CampaignResult:
        belief = self.belief
        spent = spending(self.experiments)
        can_fit = belief.ready and not any(s.node.fewest_runs for s in belief.incomplete())
        if not (belief.started or can_fit):
            warning = "Not every surrogate has enough results yet, so there is no estimate."
            nothing = Estimate(
                quantity=belief.target.quantity,
                value=math.nan,
                epistemic_std=math.inf,
                warnings=(warning,),
            )
            return CampaignResult(estimate=self.billed(nothing), stopped_by=stopped_by, spent=spent)

        met = {goal: verdict for goal, verdict in self.verdicts.items() if verdict.met}
        # The fresh samples may meet a goal that the step's rough estimate did not.
        if stopped_by == "stalled":
            standing = replace(self.standing(), reached=met.__contains__)
            stopped_by = reason_to_stop(self.stop, standing) or stopped_by
        # Report a decision that is met, or else another goal that is met, or else the focus.
        verdict = max(met.values(), key=lambda v: isinstance(v.goal, Decided), default=self.focus)
        estimate = verdict.reported
        warnings = cautions.about(verdict, stalled=stopped_by == "stalled")
        result = CampaignResult(
            estimate=self.billed(replace(estimate, warnings=(*estimate.warnings, *warnings))),
            stopped_by=stopped_by,
            checks_left=verdict.checks_left if belief.started else None,
            spent=spent,
        )
        for goal in (verdict.goal, *self.verdicts):
            if isinstance(goal, Decided):
                result = replace(result, confidence=goals.confidence(goal, estimate))
                if goal in met:
                    result = replace(
                        result, decision=goals.side(goal, estimate), target=goal.target
                    )
                break
        return result
