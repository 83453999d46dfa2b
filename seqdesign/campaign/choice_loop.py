"""A campaign for a ``Choice``: it buys an experiment only if that is worth more than it costs."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.candidates import candidates, look_ahead
from seqdesign.acquisition.measuring import possible_settings
from seqdesign.acquisition.worth import Stake, WorthOfTests, worth_of_runs
from seqdesign.campaign.choice import Choice, failures_of
from seqdesign.campaign.goals import SHARE_BEYOND
from seqdesign.campaign.loop import Loop
from seqdesign.campaign.policy import Policy
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.stopping import Converged, Goal, StopRule
from seqdesign.campaign.verdict import Verdict
from seqdesign.checks.check import Scope
from seqdesign.checks.ordered import URGENT, owed
from seqdesign.costs import Cost
from seqdesign.experiment import Experiment
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.sampling.reach import radius_for
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import NEGLIGIBLE

# Sequences of these lengths are valued too, since several experiments of one kind may pay where a
# single one does not.
_REPEATS = (2, 4, 8)


class Offer(NamedTuple):
    """An experiment, its own expected saving, and the best net saving of a sequence it starts."""

    experiment: Experiment
    worth: float
    net: float


class _AtBreakEven(Verdict):
    """A verdict whose checks try to refute which side of ``break_even`` a probability is on."""

    break_even = math.inf

    def scope_for(self, belief: BeliefState, estimate: Estimate | None = None) -> Scope:
        room = self.break_even - belief.joint.rough.value
        if room > 0:
            radius = radius_for(SHARE_BEYOND * room / belief.view.exposure)
            return Scope(radius, self._tolerance, strict=True)
        usual = super().scope_for(belief, estimate)
        return usual._replace(search=False, exceeded=max(self.break_even, 0.0))


class ChoicePolicy(Policy):
    """The policy for a ``Choice``. ``belief`` is about the first failure of the ``choice``."""

    def __init__(
        self, belief: BeliefState, experiments: Sequence[Experiment], stop: StopRule, choice: Choice
    ) -> None:
        super().__init__(belief, experiments, stop)
        self._actions, state = choice.actions, replace(belief.state, until=math.inf)
        first, *others = failures_of(choice)
        beliefs = {first: belief} | {
            k: belief.about(Target.of(state, k)).screened() for k in others
        }
        self._stakes = {
            name: Stake(
                action.cost,
                beliefs[action.failure] if action.failure else None,
                action.failure_cost or 0.0,
            )
            for name, action in choice.actions.items()
        }
        self._risky = {name: s.belief for name, s in self._stakes.items() if s.belief}

    # The actions

    @cached_property
    def _contenders(self) -> dict[str, BeliefState]:
        """The risky actions whose initial runs are done, or cost less than they could save."""
        sure = min((s.cost for s in self._stakes.values() if not s.belief), default=math.inf)

        def first_runs(belief: BeliefState) -> float:
            missing = (
                (s, belief.initial_size(s.node) - len(belief.points(s)))
                for s in belief.incomplete()
            )
            return sum(solver.cost * max(count, 1) for solver, count in missing)

        risky = self._risky.items()
        return {k: b for k, b in risky if b.started or first_runs(b) < sure - self._stakes[k].cost}

    @cached_property
    def _rough_costs(self) -> dict[str, float]:
        """The rough expected cost of each action that has no failure or has its initial runs."""
        return {
            name: s.cost + (s.failure_cost * s.belief.joint.rough.value if s.belief else 0.0)
            for name, s in self._stakes.items()
            if not s.belief or s.belief.started
        }

    def _break_even(self, name: str) -> float:
        """Return the probability at which a risky action costs as much as the best other one."""
        rival = min((c for k, c in self._rough_costs.items() if k != name), default=math.inf)
        return (rival - self._stakes[name].cost) / self._stakes[name].failure_cost

    @cached_property
    def _verdicts(self) -> dict[str, _AtBreakEven]:
        found = {}
        for name, belief in self._risky.items():
            if belief.started:
                found[name] = _AtBreakEven(belief, Converged(), self._tolerance)
                found[name].break_even = self._break_even(name)
        return found

    # The experiments

    def _tests(self) -> Iterator[Offer]:
        stakes = [self._stakes[name] for name in self._rough_costs]
        worth, state = WorthOfTests(self.belief, stakes), self.belief.state
        awaited = [e for e in self.pending if state.graph.source_of(e).is_test]
        before = worth.of(awaited)
        best = []
        for test in self.belief.working_tests:
            options = map(test.sources[0].request, possible_settings(self.belief, test))
            best.append(max(options, key=lambda request: worth.of([request])))
        for request in best:
            alone = max(worth.of([*awaited, request]) - before, 0.0)
            net = alone - request.cost
            sequences = [[request] * count for count in _REPEATS]
            sequences += [[request, other] for other in best if other.cost > request.cost]
            for sequence in sequences if net <= 0 else ():
                cost = sum(each.cost for each in sequence)
                if cost < worth.of_perfect_information - before:
                    net = max(net, worth.of([*awaited, *sequence]) - before - cost)
            yield Offer(request, alone, net)

    def _runs(self, name: str) -> Iterator[Offer]:
        joint, stake = self._risky[name].joint, self._stakes[name]
        if not (joint.view.surrogates and joint.population.point_stds.any()):
            return
        rough, break_even = joint.rough, self._break_even(name)
        for found in candidates(joint, look_ahead(joint, self.pending), self.pending):
            left = 1 - min(max(found.gain, 0.0), 1.0)
            worths = {
                count: stake.failure_cost
                * worth_of_runs(rough.value, rough.epistemic_std, break_even, 1 - left**count)
                for count in (1, *_REPEATS)
            }
            if found.is_run:
                net = max(worth - count * found.cost for count, worth in worths.items())
                yield Offer(found.experiment, worths[1], net)

    @cached_property
    def offers(self) -> list[Offer]:
        """The best experiment of each kind, in falling order of net saving per unit cost."""
        found = itertools.chain(self._tests(), *map(self._runs, self._verdicts))
        ranked = sorted(found, key=lambda offer: -offer.net / offer.experiment.cost)
        best = {offer.experiment.label: offer for offer in reversed(ranked)}
        return [offer for offer in ranked if best[offer.experiment.label] is offer]

    def _at_stake(self, name: str) -> float:
        """Return the most that would be lost if an action's surrogates were wrong."""
        verdict, cost = self._verdicts[name], self._stakes[name].failure_cost
        value, break_even = verdict.belief.joint.rough.value, verdict.break_even
        if value >= break_even:
            return cost * break_even
        return cost * (value + verdict.searched.beyond - break_even)

    def _checks(self) -> Iterator[Experiment]:
        """Yield the runs that each action's checks need, if they cost less than is at stake."""
        for name, verdict in self._verdicts.items():
            if verdict.belief.view.surrogates:
                runs = list(owed(verdict.belief, self.pending, verdict.scope))
                if sum(run.cost for run in runs) < self._at_stake(name):
                    yield from runs

    @cached_property
    def _purchase(self) -> Experiment | None:
        """The next experiment that is worth its cost, if there is one."""
        for belief in (belief for belief in self._contenders.values() if not belief.started):
            return Policy(belief, self.experiments, Converged()).planner.next(self.pending)
        for verdict in self._verdicts.values():
            if urgent := next(owed(verdict.belief, self.pending, verdict.scope, URGENT), None):
                return urgent
        allowance = self.allowance(self.pending)
        paying = [offer for offer in self.offers if offer.net > 0]
        if offer := next((each for each in paying if each.experiment.cost <= allowance), None):
            more = "" if offer.worth > offer.experiment.cost else ", and more with further ones"
            saving = f"{offer.worth:,.3g} by a better choice of action{more}"
            purpose = f"This experiment is expected to save {saving}."
            return replace(offer.experiment, purpose=purpose)
        return next(itertools.chain(self._checks(), (each.experiment for each in paying)), None)

    # The methods of Policy

    def reason(self, under_way: Sequence[Experiment] = ()) -> str | None:
        is_waiting = bool(self.pending) or not all(b.started for b in self._contenders.values())
        return "decided" if not is_waiting and self._purchase is None else super().reason(under_way)

    def reached(self, goal: Goal) -> bool:
        return False

    def new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        return self._purchase

    def requests(self, count: int) -> list[Experiment]:
        chosen: list[Experiment] = []
        while len(chosen) < count:
            step = self._with(chosen) if chosen else self
            can_offer = all(belief.started for belief in self._risky.values())
            offered = (offer.experiment for offer in step.offers) if can_offer else ()
            request = step._purchase or next(iter(offered), None)  # noqa: SLF001
            if (request := request or step.planner.next(step.pending, insist=True)) is None:
                break
            chosen.append(request)
        return chosen

    def _with(self, chosen: Sequence[Experiment]) -> "ChoicePolicy":
        experiments = [*self.experiments, *chosen]
        return ChoicePolicy(self.belief, experiments, self.stop, Choice(**self._actions))

    def valued(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        gains = {row["label"]: row["gain"] for row in rows}
        found = [(offer.experiment, offer.worth) for offer in self.offers]
        return [
            {"label": e.label, "inputs": e.inputs, "cost": e.cost, "gain": gains.get(e.label, 0.0)}
            | {"gain_per_cost": gains.get(e.label, 0.0) / e.cost, "worth": worth}
            for e, worth in sorted(found, key=lambda pair: pair[0].cost - pair[1])
        ]

    def _cost(self, name: str) -> Cost:
        stake = self._stakes[name]
        if not stake.belief:
            return Cost({"action": stake.cost})
        if name not in self._verdicts:
            return Cost({"action": stake.cost, "failure": math.nan}, math.inf)
        estimate = self._verdicts[name].estimate
        error = estimate.diagnostics.get("surrogate_std", estimate.epistemic_std)
        parts = {"action": stake.cost, "failure": stake.failure_cost * estimate.value}
        return Cost(parts, stake.failure_cost * math.hypot(error, estimate.sampling_std))

    def _cautions(self, best: str, costs: dict[str, Cost]) -> Iterator[str]:
        for name in (name for name, cost in costs.items() if math.isnan(cost)):
            why = (
                "do not have their first runs"
                if name in self._contenders
                else "cost too much to run"
            )
            yield f"The action {name!r} could not be valued, since its simulators {why}."
        if verdict := self._verdicts.get(best):
            value, unseen = verdict.estimate.value, verdict.estimate.unexplored
            if value + unseen > verdict.break_even and unseen > NEGLIGIBLE * value:
                yield (
                    f"A probability of {unseen:.2g} has not been looked at. If much of it fails, "
                    f"{best!r} is not the best action."
                )
        for name, verdict in self._verdicts.items():
            if verdict.belief is not self.belief:
                yield from (f"For {name!r}: {text}" for text in verdict.estimate.warnings)

    def result(self, stopped_by: str | None) -> CampaignResult:
        lead = next((v for v in self._verdicts.values() if v.belief is self.belief), None)
        if lead is not None:
            self.verdicts = {lead.goal: lead}
        result = super().result(None)
        costs = {name: self._cost(name) for name in self._stakes}
        known = {name: cost for name, cost in costs.items() if not math.isnan(cost)}
        best = min(known, key=known.__getitem__, default=None)
        estimate = with_warnings(result.estimate, *(self._cautions(best, costs) if best else ()))
        return replace(
            result, estimate=estimate, stopped_by=stopped_by, decision=best, expected_costs=costs
        )


class ChoiceLoop(Loop):
    """The loop for a ``Choice``. Its target is the first failure of that choice."""

    def __init__(self, choice: Choice, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._choice = choice
        self.made_by["quantity"] = repr(choice)

    def _policy(self, belief: BeliefState, experiments: Sequence[Experiment]) -> Policy:
        return ChoicePolicy(belief, experiments, self.stop, self._choice)
