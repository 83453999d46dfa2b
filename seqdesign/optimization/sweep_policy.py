"""A campaign over every value of a sweep.

Runs go wherever the curve is most uncertain. The search for hidden failure regions is expensive, so
it is made only at a few values, and its outcome is taken to hold for those between them.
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

# The surrogates' error may take this share of a tolerance. In quadrature, that leaves 0.8 of it for
# the parameters.
_BESIDE_PARAMETERS = 0.6
_OUTLINE = 5  # This many values are learned first, since the GP then knows most of the rest.
# The next two distances, in standard deviations, decide whether a value needs a search of its own.
# Its search radius may exceed by this much the line between the radii of two searched values.
_BULGE = 0.25
# The radii of those two may differ by this much. With more, a known failure region at one of them
# hides too much.
_LONGEST_STEP = 1.5
# A probability below the first number only needs to be shown to be below the second. Learning it to
# 5% would take the whole budget.
_NIL, _BOUND = 1e-11, 1e-10


class _Between(Verdict):
    """The verdict at a value that lies a ``share`` of the way between two searched values.

    Args:
        midway: whether those two are far apart. If so, this value is searched too, where a known
            failure region blocked their searches.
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
    """Yield the indices of both ends, and then that of the middle of each remaining gap."""
    yield from dict.fromkeys((0, count - 1))
    gaps = [(0, count - 1)]
    for low, high in gaps:
        if high - low > 1:
            yield (middle := (low + high) // 2)
            gaps += [(low, middle), (middle, high)]


class SweepPolicy(Steering):
    """The choice of the next experiment at one step of a sweep.

    The ``values`` of the design variable ``over`` must be distinct and ascending.
    """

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
        """Return the policy at one value.

        Whether that value is searched depends on the values before it in the coarse-to-fine order.
        """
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
            # The first test is cheap, since it draws no fresh samples.
            for test in (_nearly_reached, _reached)
            for i in self._order
        )

    def _for_gain(self, indices: Sequence[int], allowance: float) -> Experiment | None:
        """Return an experiment for the most promising of these values that still needs one.

        The two ends are always searched, so at those a probe may come before a run with little
        gain.
        """
        policies = {index: self._by_itself(index) for index in indices}
        uncertain = [i for i, p in policies.items() if not (_exhausted(p) or p.focus.looks_done)]
        for index in sorted(uncertain, key=lambda i: -_promise(policies[i].belief)):
            planner = policies[index].planner
            choose = planner.next if index in self._order[:2] else planner.for_gain
            if request := choose(self.pending, allowance):
                return request
        return None

    def new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        if not self._moment.started:
            return self._moment.initial_run()
        # The end with the likelier event comes first. Its failure modes are quick to find, and may
        # matter at every value.
        likelier = max(self._order[:2], key=lambda i: _event_probability(self._by_itself(i)))
        stages = [[likelier], self._order[:_OUTLINE], self._order[_OUTLINE:]]
        # With a stochastic simulator, skip that first stage, which could take the whole budget.
        for indices in stages[self._moment.state.graph.is_stochastic :]:
            if request := self._for_gain(indices, self.allowance(under_way)):
                return request
            probes = (self.policy(i).planner.probe(self.pending) for i in indices)
            if request := next(filter(None, probes), None):
                return request
        # Any further request is for an error that only fresh samples show, or for a stop rule that
        # wants more experiments.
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
    """Return the verdict at one value, where a negligible probability needs only an upper bound."""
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
    """Return whether only parameters that no test measures keep a value from converging."""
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
