"""Holding one state of knowledge against a stop rule: go on with what, or stop and why."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.acquisition.planner import Planner
from seqdesign.campaign import cautions
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.stopping import Budget, Converged, Decided, Goal, Standing, StopRule
from seqdesign.campaign.store import spending
from seqdesign.campaign.verdict import Verdict
from seqdesign.experiment import MAX_RESULTS, Experiment
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure


class Judge:
    """Args:
    experiments: every request, as it stood when ``known`` was taken.
    """

    def __init__(
        self, known: Knowledge, experiments: Sequence[Experiment], stop: StopRule, criterion: str
    ) -> None:
        self.known, self._experiments, self._stop = known, experiments, stop
        self.pending = [e for e in experiments if e.state == "pending"]
        self.last_id = max((e.id for e in experiments), default=0)
        self._criterion = criterion
        goals = stop._goals() or [Converged()]
        covs = [goal.cov for goal in goals if isinstance(goal, Converged)]
        self._tolerance = min([0.05 if isinstance(known.quantity, Failure) else 0.01, *covs])
        self._verdicts = {goal: Verdict(known, goal, self._tolerance) for goal in goals}

    @cached_property
    def _focus(self) -> Verdict:
        """The goal that the next experiment is for: one that is nearly reached, if there is one."""
        verdicts = sorted(self._verdicts.values(), key=lambda v: isinstance(v.goal, Decided))
        nearly = [v for v in verdicts if v.looks_done and not v.reached]
        # Of those a decision comes first, so that a run does not converge just short of one.
        return min(reversed(nearly), key=lambda v: v.blocked, default=verdicts[0])

    @property
    def planner(self) -> Planner:
        return Planner(self.known, self._criterion, self._focus, self._tolerance)

    def _reached(self, goal: Goal) -> bool:
        return self._verdicts[goal].reached

    def _standing(self, under_way: Sequence[Experiment] = ()) -> Standing:
        over = sum(e.reason != "given" for e in self.known.settled)
        cost = sum(total["cost"] for total in spending(self._experiments).values())
        return Standing(over + len(under_way), cost + sum(e.cost for e in under_way), self._reached)

    def allowance(self, under_way: Sequence[Experiment]) -> float:
        """What is left of the budget."""
        return self._stop._cost_limit() * (1 + 1e-12) - self._standing(under_way).cost

    def reason(self, under_way: Sequence[Experiment] = ()) -> str | None:
        return (self._stop | Budget(MAX_RESULTS))._reason(self._standing(under_way))

    def _affordable(self, under_way: Sequence[Experiment]) -> bool:
        """Whether the budget allows another experiment, whatever the goals say."""
        return (
            self._stop._reason(replace(self._standing(under_way), reached=lambda _: False)) is None
        )

    def _new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        focus, allowance = self._focus, self.allowance(under_way)
        if not focus.looks_done:
            return self.planner.next(self.pending, allowance)
        # A precise answer does not end a rule that asks for a set number of experiments.
        if self._stop._reason(replace(self._standing(under_way), reached=lambda _: True)) is None:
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
        if (reason := self.reason(under_way)) and not (left and self._affordable(under_way)):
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
        known, spent = self.known, spending(self._experiments)
        if not (
            known.started or (known.ready and not any(n.fewest_runs for n, _ in known.short()))
        ):
            warning = "Not every surrogate has enough results yet, so there is no estimate."
            nothing = Estimate(
                quantity=known.quantity, value=math.nan, epistemic_std=math.inf, warnings=(warning,)
            )
            return CampaignResult(estimate=self.billed(nothing), stopped_by=stopped_by, spent=spent)

        met = {goal: verdict for goal, verdict in self._verdicts.items() if verdict.met}
        if stopped_by == "stalled":  # the fresh samples may show what the step's own did not
            standing = replace(self._standing(), reached=met.__contains__)
            stopped_by = self._stop._reason(standing) or stopped_by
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
                result = replace(result, confidence=goal._confidence(estimate))
                if goal in met:
                    result = replace(result, decision=goal._side(estimate), target=goal.target)
                break
        return result
