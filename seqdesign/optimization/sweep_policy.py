"""A campaign over every value of a sweep.

Gain is sought wherever the curve is vaguest. The search for hidden failure regions is dear, so it
is made at a few values, which vouch for those between them.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.stats import norm

from seqdesign.acquisition.belief import BeliefState
from seqdesign.campaign.policy import Judge, Policy
from seqdesign.campaign.steering import Steering
from seqdesign.campaign.stopping import Converged, Decided, Goal, StopRule
from seqdesign.campaign.study import Moment
from seqdesign.campaign.verdict import Verdict
from seqdesign.checks.check import Neighbour, Scope
from seqdesign.checks.corners import Guarantee
from seqdesign.experiment import Experiment
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure

_BESIDE_PARAMETERS = 0.6  # of a tolerance: the surrogates' part, which leaves the rest 0.8
_OUTLINE = 5  # values that are learned first, since the GP then knows most of the rest
# In standard deviations, for a value to need no search of its own:
_BULGE = 0.25  # by which its radius may pass the line between those of two searched ones
_LONGEST_STEP = 1.5  # between those two: over more, a known region at one hides too much
# A probability under the first needs only to be shown under the second: to learn it to 5% would
# take the whole budget.
_NIL, _BOUND = 1e-11, 1e-10


class _Between(Verdict):
    """At a value that lies a ``share`` of the way from one searched value to the next.

    Args:
        midway: they are far apart, so it is searched where a known region hid their view.
    """

    def __init__(
        self,
        ends: tuple[Verdict, Verdict],
        share: float,
        where: str,
        midway: bool,
        belief: BeliefState,
        goal: Goal,
        tolerance: float,
    ) -> None:
        super().__init__(belief, goal, tolerance)
        self._ends, self._share, self._where = ends, share, where
        self._midway = midway

    def scope_for(self, belief: BeliefState, estimate: Estimate | None = None) -> Scope:
        ends = tuple(Neighbour(end.belief, end.scope) for end in self._ends)
        return super().scope_for(belief, estimate)._replace(search=self._midway, neighbours=ends)

    @cached_property
    def verified(self) -> bool:
        return all(end.verified for end in self._ends) and self._probed(self.scope)

    @cached_property
    def searched(self) -> Guarantee:
        low, high = (end.searched for end in self._ends)
        return Guarantee(
            radius=low.radius + self._share * (high.radius - low.radius),
            share_searched=min(low.share_searched, high.share_searched),
            reach=low.reach + self._share * (high.reach - low.reach),
            curvature=min(low.curvature, high.curvature),
            cheaper=low.cheaper or high.cheaper,
            exposure=low.exposure,
        )

    @property
    def _guarantee(self) -> str:
        if not all(end.scope.search for end in self._ends):
            return ""
        return (
            f"Hidden failure regions were sought at {self._where}. One that matters "
            "only between those values may have been missed."
        )


def _coarse_to_fine(count: int) -> Iterator[int]:
    """Both ends, then the middle of each gap."""
    yield from dict.fromkeys((0, count - 1))
    gaps = [(0, count - 1)]
    for low, high in gaps:
        if high - low > 1:
            yield (middle := (low + high) // 2)
            gaps += [(low, middle), (middle, high)]


class SweepPolicy(Steering):
    """``values`` of the design variable ``over`` are distinct and ascending."""

    def __init__(self, moment: Moment, over: str, values: Sequence[float], stop: StopRule) -> None:
        super().__init__(moment.experiments, stop)
        self._moment, self._over, self._values = moment, over, values
        self._order = list(_coarse_to_fine(len(values)))
        self._alone: dict[int, Policy] = {}
        self._policies: dict[int, Policy] = {}
        self._searched: list[int] = []

    def _by_itself(self, index: int) -> Policy:
        if index not in self._alone:
            (quantity,) = self._moment.study.quantities
            belief = self._moment.belief(quantity, {self._over: self._values[index]})
            self._alone[index] = Policy(belief, self.experiments, self.stop, judge=_judge)
        return self._alone[index]

    def _vouched_for(self, index: int) -> Policy | None:
        below = max((i for i in self._searched if i < index), default=None)
        above = min((i for i in self._searched if i > index), default=None)
        if below is None or above is None:
            return None
        own, ends = self._by_itself(index), (self.policy(below).focus, self.policy(above).focus)
        low, here, high = (self._values[i] for i in (below, index, above))
        share = (here - low) / (high - low)
        radii = [end.scope.radius for end in ends]
        bulges = own.focus.scope.radius > np.interp(share, [0, 1], radii) + _BULGE
        unsought = own.focus.scope.search and not all(end.scope.search for end in ends)
        if unsought or (own.focus.scope.search and bulges):
            return None
        midway = bool(own.focus.scope.search and np.ptp(radii) > _LONGEST_STEP)
        between = partial(_Between, ends, share, f"{self._over} = {low:g} and {high:g}", midway)
        return Policy(own.belief, self.experiments, self.stop, judge=partial(_judge, kind=between))

    def policy(self, index: int) -> Policy:
        """At one value. Whether it is searched depends on those before it in the order."""
        while index not in self._policies:
            following = self._order[len(self._policies)]
            vouched = self._vouched_for(following) if self._moment.started else None
            self._policies[following] = policy = vouched or self._by_itself(following)
            if not vouched or policy.focus.scope.search:
                self._searched.append(following)
        return self._policies[index]

    def reached(self, goal: Goal) -> bool:
        return self._moment.started and all(
            test(self.policy(i).verdicts[goal])
            for test in (_nearly_reached, _reached)  # the first draws no fresh samples
            for i in self._order
        )

    def _for_gain(self, indices: Sequence[int], allowance: float) -> Experiment | None:
        """The ends are sure to be searched, so there a probe may precede a slight gain."""
        policies = {index: self._by_itself(index) for index in indices}
        vague = [i for i, p in policies.items() if not (_exhausted(p) or p.focus.looks_done)]
        for index in sorted(vague, key=lambda i: -_promise(policies[i].belief)):
            planner = policies[index].planner
            choose = planner.next if index in self._order[:2] else planner.for_gain
            if request := choose(self.pending, allowance):
                return request
        return None

    def new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        if not self._moment.started:
            return self._moment.initial_run()
        # The likelier end comes first: its modes are quick to find, and may matter all along.
        likelier = max(self._order[:2], key=lambda i: _event_probability(self._by_itself(i)))
        stages = [[likelier], self._order[:_OUTLINE], self._order[_OUTLINE:]]
        # With scatter, that end alone could take the whole budget.
        for indices in stages[self._moment.state.graph.is_stochastic :]:
            if request := self._for_gain(indices, self.allowance(under_way)):
                return request
            probes = (self.policy(i).planner.probe(self.pending) for i in indices)
            if request := next(filter(None, probes), None):
                return request
        # What is left is what only fresh samples show, or a rule that wants more experiments.
        policies = sorted(map(self.policy, self._order), key=lambda p: -p.belief.joint.rough.cov)
        insist = not self.would_stop(under_way, reached=True)
        unmet = (p for p in policies if insist or not (_exhausted(p) or p.focus.reached))
        return next(filter(None, (policy.new_request(under_way) for policy in unmet)), None)

    def headline(self) -> str:
        if not self._moment.started:
            return "initial design"
        done = sum(policy.focus.looks_done for policy in self._alone.values())
        return f"{done} of {len(self._values)} values are known well enough"


def _judge(belief: BeliefState, goal: Goal, tolerance: float, kind: Judge = Verdict) -> Verdict:
    """A probability that is nil has only to be shown so."""
    converging = isinstance(goal, Converged) and isinstance(belief.target.quantity, Failure)
    if converging and belief.started and belief.rough.value < _NIL:
        goal = Decided(_BOUND)
    return kind(belief, goal, tolerance)


def _event_probability(policy: Policy) -> float:
    return float(policy.belief.joint.population.event_weights.sum())


def _promise(belief: BeliefState) -> float:
    """Return about how much one more run at a value would teach, as a standard deviation.

    The error of a probability is taken in its reliability index. Its relative error is always
    largest at the rare end of a curve, so with a stochastic simulator that end would take the whole
    budget. A run teaches less where many have been made.
    """
    estimate = belief.joint.rough
    error = estimate.cov
    if isinstance(estimate.quantity, Failure) and 0 < estimate.value < 1:
        error = estimate.std / float(norm.pdf(estimate.reliability_index))
    runs = sum(len(belief.runs_at_design(node.simulator)) for node in belief.surrogates)
    return error / math.sqrt(1 + runs)


def _exhausted(policy: Policy) -> bool:
    """Whether what keeps a value from converging is parameters that nothing measures."""
    belief, goal = policy.belief, policy.focus.goal
    if not (isinstance(goal, Converged) and belief.view.parameters) or belief.working_tests:
        return False
    mean = belief.joint.rough
    learned = mean.epistemic_std <= _BESIDE_PARAMETERS * goal.cov * abs(mean.value)
    return learned and not policy.focus.looks_done


def _nearly_reached(verdict: Verdict) -> bool:
    return verdict.looks_done and verdict.verified


def _reached(verdict: Verdict) -> bool:
    return verdict.reached
