"""Holding one state of knowledge against a stop rule: go on with what, or stop and why."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.acquisition.planner import Planner
from seqdesign.campaign import cautions
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.stopping import Budget, Converged, Decided, Goal, Standing, StopRule
from seqdesign.campaign.store import spending
from seqdesign.experiment import Experiment
from seqdesign.model.data import MAX_RESULTS
from seqdesign.sampling.double_loop import MINOR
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
        self._goals = stop._goals() or [Converged()]
        probability = isinstance(known.quantity, Failure)
        covs = [goal.cov for goal in self._goals if isinstance(goal, Converged)]
        self._targets = [goal for goal in self._goals if isinstance(goal, Decided)]
        self._tolerance = min([0.05 if probability else 0.01, *covs])
        floor = min(goal.target for goal in self._targets) if probability and not covs else 0.0
        self.planner = Planner(known, criterion, self._looks_done, floor)

    def _looks_done(self, estimate: Estimate, goals: Sequence[Goal] = ()) -> bool:
        """Whether a goal would be met if sampling error were made as small as it can be."""
        sampling = MINOR * self._tolerance * estimate.value if self.known.engine.guards else 0.0
        # A step's few draws of the parameters give a noisy spread: let the precise one decide.
        lenience = 0.85 if self.known.view.parameters and self.known.engine.guards else 1.0
        std = math.hypot(lenience * estimate.epistemic_std, sampling)
        return any(goal._met(estimate.value, std) for goal in goals or self._goals)

    @cached_property
    def _verified(self) -> bool:
        return (
            self.known.started and self.planner.probe() is None and not cautions.blind(self.known)
        )

    def _reached(self, goal: Goal) -> bool:
        known = self.known
        if not (known.started and self._looks_done(known.rough, [goal]) and self._verified):
            return False
        estimate = known.precise(self._tolerance)
        return not known.engine.guards or goal._met(estimate.value, estimate.std)

    def _standing(self, under_way: Sequence[Experiment] = ()) -> Standing:
        over = sum(e.reason != "given" for e in self.known.settled)
        cost = sum(total["cost"] for total in spending(self._experiments).values())
        return Standing(over + len(under_way), cost + sum(e.cost for e in under_way), self._reached)

    def allowance(self, under_way: Sequence[Experiment]) -> float:
        """What is left of the budget."""
        return self._stop._cost_limit() * (1 + 1e-12) - self._standing(under_way).cost

    def reason(self, under_way: Sequence[Experiment] = ()) -> str | None:
        return (self._stop | Budget(MAX_RESULTS))._reason(self._standing(under_way))

    def step(self, running: Sequence[Experiment]) -> Experiment | str:
        """The experiment to start, with no id if it is new, or the reason to start none."""
        busy = {e.id for e in running}
        under_way = [e for e in self.pending if e.id in busy]
        if reason := self.reason(under_way):
            return reason
        allowance = self.allowance(under_way)
        request = next((e for e in self.pending if e.id not in busy), None)
        if request is None:
            done = self.known.started and self._looks_done(self.known.rough)
            # A precise answer does not end a rule that asks for a set number of experiments.
            more = (
                self._stop._reason(replace(self._standing(under_way), reached=lambda _: True))
                is None
            )
            if (
                done
                and not more
                and (under_way or cautions.blind(self.known))
                and not self.planner.probe(self.pending)
            ):
                return "stalled"  # for good, unless a result that is under way changes things
            request = self.planner.next(self.pending, allowance, insist=done and more)
        return "stalled" if request is None else "budget" if request.cost > allowance else request

    def billed(self, estimate: Estimate) -> Estimate:
        spent = spending(self._experiments)
        calls = {label: int(total["calls"]) for label, total in spent.items()}
        cost = sum(total["cost"] for total in spent.values())
        return replace(estimate, method="campaign", calls=calls, cost=cost)

    def _estimate(self) -> Estimate:
        known = self.known
        if not (known.started or (known.ready and not any(n.gp.trend for n, _ in known.short()))):
            warning = "Not every surrogate has enough results yet, so there is no estimate."
            return Estimate(
                quantity=known.quantity, value=math.nan, epistemic_std=math.inf, warnings=(warning,)
            )
        estimate = known.precise(self._tolerance)
        warnings = [*estimate.warnings, *cautions.about_surrogates(known)]
        if not (self._verified and known.engine.guards):
            warnings.append(cautions.blind(known) or cautions.UNVERIFIED)
        return replace(estimate, warnings=tuple(warnings))

    def result(self, stopped_by: str | None) -> CampaignResult:
        estimate = self._estimate()

        def met(goal: Goal) -> bool:
            return self._verified and goal._met(estimate.value, estimate.std)

        if stopped_by == "stalled":  # the fresh samples may show what the step's own did not
            stopped_by = self._stop._reason(replace(self._standing(), reached=met)) or stopped_by
        if stopped_by == "stalled" and estimate.value and self._verified:
            estimate = replace(estimate, warnings=(*estimate.warnings, cautions.stalled(estimate)))
        target = next((goal.target for goal in self._targets if met(goal)), None)
        return CampaignResult(
            estimate=self.billed(estimate),
            stopped_by=stopped_by,
            decision=None if target is None else "below" if estimate.value < target else "above",
            target=target,
            spent=spending(self._experiments),
        )
