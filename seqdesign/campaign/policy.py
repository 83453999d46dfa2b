"""The policy at one belief state, under a stop rule: go on with what, or stop and why."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.planner import Planner
from seqdesign.campaign import cautions, goals
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.stopping import (
    Budget,
    Converged,
    Decided,
    Goal,
    Standing,
    StopRule,
    cost_limit,
    goals_of,
    reason_to_stop,
)
from seqdesign.campaign.store import spending
from seqdesign.campaign.verdict import Verdict
from seqdesign.experiment import MAX_RESULTS, Experiment
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure

# Relative errors beside which that of the sampling is to be minor, unless a goal asks for less.
_TOLERANCE, _TAIL_TOLERANCE = 0.05, 0.01
_ROUNDING = 1e-12  # relative: costs that add up to a budget are within it


class Policy:
    """Args:
    experiments: every request, as it stood when ``belief`` was taken.
    """

    def __init__(
        self, belief: BeliefState, experiments: Sequence[Experiment], stop: StopRule, criterion: str
    ) -> None:
        self.belief, self._experiments, self._stop = belief, experiments, stop
        self.pending = [e for e in experiments if e.state == "pending"]
        self.last_id = max((e.id for e in experiments), default=0)
        self._criterion = criterion
        aims = goals_of(stop) or [Converged()]
        usual = _TOLERANCE if isinstance(belief.target.quantity, Failure) else _TAIL_TOLERANCE
        self._tolerance = min([usual, *(goal.cov for goal in aims if isinstance(goal, Converged))])
        self._verdicts = {goal: Verdict(belief, goal, self._tolerance) for goal in aims}

    @cached_property
    def _focus(self) -> Verdict:
        """The goal that the next experiment is for: one that is nearly reached, if there is one."""
        verdicts = sorted(self._verdicts.values(), key=lambda v: isinstance(v.goal, Decided))
        nearly = [v for v in verdicts if v.looks_done and not v.reached]
        # Of those a decision comes first, so that a run does not converge just short of one.
        return min(reversed(nearly), key=lambda v: v.blocked, default=verdicts[0])

    @property
    def planner(self) -> Planner:
        return Planner(self.belief, self._criterion, self._focus, self._tolerance)

    def _reached(self, goal: Goal) -> bool:
        return self._verdicts[goal].reached

    def _standing(self, under_way: Sequence[Experiment] = ()) -> Standing:
        over = sum(e.reason != "given" for e in self.belief.settled)
        cost = sum(total["cost"] for total in spending(self._experiments).values())
        return Standing(over + len(under_way), cost + sum(e.cost for e in under_way), self._reached)

    def allowance(self, under_way: Sequence[Experiment]) -> float:
        """What is left of the budget."""
        return cost_limit(self._stop) * (1 + _ROUNDING) - self._standing(under_way).cost

    def reason(self, under_way: Sequence[Experiment] = ()) -> str | None:
        return reason_to_stop(self._stop | Budget(MAX_RESULTS), self._standing(under_way))

    def _would_stop(self, under_way: Sequence[Experiment], reached: bool) -> bool:
        """Whether the rule would hold if all of its goals were reached, or if none was."""
        standing = replace(self._standing(under_way), reached=lambda _: reached)
        return reason_to_stop(self._stop, standing) is not None

    def _new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        focus = self._focus
        allowance = self.allowance(under_way)
        if not focus.looks_done:
            return self.planner.next(self.pending, allowance)
        # A precise answer does not end a rule that asks for a set number of experiments.
        if not self._would_stop(under_way, reached=True):
            return self.planner.next(self.pending, allowance, insist=True)
        if under_way:  # their results may be all that is needed
            return self.planner.probe(self.pending)
        return focus.remedy() if focus.blocked else self.planner.next(self.pending, allowance)

    def step(self, running: Collection[int] = (), begun: Collection[int] = ()) -> Experiment | str:
        """The experiment to start, with no id if it is new, or the reason to start none.

        Args:
            running: the ids of the requests that some process is running.
            begun: of those that were started. Any that is not running may have finished on disk,
                so it is taken up even if the goal is met.
        """
        under_way = [e for e in self.pending if e.id in running]
        idle = [e for e in self.pending if e.id not in running]
        left = [e for e in idle if e.id in begun]
        take_up = left and not self._would_stop(under_way, reached=False)
        if (reason := self.reason(under_way)) and not take_up:
            return reason
        waiting = next(iter(left or idle), None)
        if (request := waiting or self._new_request(under_way)) is None:
            return "stalled"
        return "budget" if request.cost > self.allowance(under_way) else request

    def requests(self, count: int) -> list[Experiment]:
        """That many more experiments, even if none is needed; fewer only if the model has none."""
        remedy = self._focus.remedy() if self._focus.blocked and not self.pending else None
        chosen = [remedy] if remedy else []
        while len(chosen) < count:
            pending = self.pending + chosen
            if (request := self.planner.next(pending, self.allowance(pending), True)) is None:
                break
            chosen.append(request)
        return chosen

    def billed(self, estimate: Estimate) -> Estimate:
        spent = spending(self._experiments)
        calls = {label: int(total["calls"]) for label, total in spent.items()}
        cost = sum(total["cost"] for total in spent.values())
        return replace(estimate, method="campaign", calls=calls, cost=cost)

    def result(self, stopped_by: str | None) -> CampaignResult:
        belief = self.belief
        spent = spending(self._experiments)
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

        met = {goal: verdict for goal, verdict in self._verdicts.items() if verdict.met}
        if stopped_by == "stalled":  # the fresh samples may show what the step's own did not
            standing = replace(self._standing(), reached=met.__contains__)
            stopped_by = reason_to_stop(self._stop, standing) or stopped_by
        # A decision that is reached leads; then another goal that is met; then the one in hand.
        verdict = max(met.values(), key=lambda v: isinstance(v.goal, Decided), default=self._focus)
        estimate = verdict.estimate
        warnings = cautions.about(verdict, stalled=stopped_by == "stalled")
        result = CampaignResult(
            estimate=self.billed(replace(estimate, warnings=(*estimate.warnings, *warnings))),
            stopped_by=stopped_by,
            spent=spent,
        )
        for goal in (verdict.goal, *self._verdicts):
            if isinstance(goal, Decided):
                result = replace(result, confidence=goals.confidence(goal, estimate))
                if goal in met:
                    result = replace(
                        result, decision=goals.side(goal, estimate), target=goal.target
                    )
                break
        return result
