"""The inputs at which a simulator cannot be run, and experiments that may shrink that region."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.crash_region import CrashRegion
from seqdesign.acquisition.measuring import loading, possible_settings
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.sampling import unexplored
from seqdesign.sampling.estimate import Estimate, with_errors

# After this many crashes of a simulator, no more runs are spent on the edge of its crash region.
_MOST_FAILURES = 20
_INFORMATIVE = 0.05  # the share of variance that a test must remove to be worth trying
# A crash probability counts as known once the ends of its interval are within this factor.
_KNOWN_WITHIN = 3.0
_AT_THE_EDGE = (
    "This run is at the edge of the region where the simulator crashes, to find its size."
)
_FOR_THE_BOUNDS = (
    "This test is to show whether the parameters can take values for which the simulator cannot be "
    "run."
)


class Unrunnable:
    """The regions outside each simulator's bounds, and in which it crashes."""

    def __init__(self, belief: BeliefState) -> None:
        self._belief, self._joint = belief, belief.joint

    @cached_property
    def crashing(self) -> dict[Surrogate, CrashRegion]:
        """The crash region of each simulator that has crashed, unless a crash means failure."""
        joint = self._belief.searched
        nodes = (node for node in joint.view.surrogates if not node.crash_fails)
        return {n: CrashRegion(joint, n) for n in nodes if len(joint.crashed(n.simulator))}

    @cached_property
    def outside(self) -> dict[str, float]:
        return unexplored.bounded_probabilities(self._belief.view)

    @cached_property
    def _share_of_event(self) -> float:
        view, population = self._joint.view, self._joint.population
        unseen = np.zeros(len(population.u), bool)
        for node in view.surrogates:
            if node.name in self.outside:
                unseen |= node.outside(np.nan_to_num(view.inputs_of(node, population.u)))
            if node in self.crashing:
                unseen |= self.crashing[node].scores(view.critical(population.u)) > 0
        return float(population.event_weights @ unseen / (population.event_weights.sum() or 1.0))

    def added_to(self, estimate: Estimate) -> Estimate:
        estimate = unexplored.with_bounds(estimate, self.outside)
        if regions := self.crashing:
            total = sum(region.probability for region in regions.values())
            total = min(self._belief.view.exposure * total, 1.0)
            intervals = {node.name: region.interval for node, region in regions.items()}
            estimate = replace(
                unexplored.with_unexplored(estimate, crashes=total),
                diagnostics={**estimate.diagnostics, "crash_intervals": intervals},
            )
        return with_errors(estimate, unconfirmed=self._share_of_event)

    def remedy(self, room: float) -> Experiment | None:
        """Return an experiment that may bring these regions' probability under ``room``."""
        if (left := room - sum(self.outside.values())) <= 0:
            return self._measurement()
        worst = max(self.crashing, key=lambda n: self.crashing[n].probability, default=None)
        return None if worst is None else self._run_at_the_edge(worst, left)

    def _run_at_the_edge(self, node: Surrogate, room: float) -> Experiment | None:
        """Return a run at the edge of the crash region, to learn its probability better.

        Return None if that probability is well known and exceeds ``room``, or if the simulator has
        crashed too often.
        """
        region = self.crashing[node]
        low, high = region.interval
        known = low > room and high < _KNOWN_WITHIN * low
        if known or len(self._joint.crashed(node.simulator)) >= _MOST_FAILURES:
            return None
        request = self._joint.request(node.simulator, region.most_doubtful(), "gain")
        return replace(request, purpose=_AT_THE_EDGE)

    def _measurement(self) -> Experiment | None:
        """Return the best test, if the parameters' spread is what takes inputs out of bounds."""
        if not self.outside:
            return None
        view, state = self._belief.view, self._belief.state
        node = state.graph.node(max(self.outside, key=self.outside.__getitem__), Surrogate)
        if not (own := view.feeding(node)).used_parameters:
            return None
        if node.outside(own.inputs_of(node, np.zeros((1, own.layout.u_size)))).any():
            return None
        u, weights = unexplored.outside_bounds(view, node)
        e = state.posterior.from_sampling(u[:, own.layout.joint_parameter_columns])
        # The parameters' second moments outside the bounds, less their second moments overall.
        excess = (e.T * weights / weights.sum()) @ e - np.eye(e.shape[1])
        best, best_rate = None, 0.0
        for test in self._belief.working_tests:
            for settings in possible_settings(self._belief, test):
                taught = loading(state, test, settings)
                gain = taught @ excess @ taught / (weights @ (u**2).sum(1) / weights.sum())
                if gain > _INFORMATIVE and gain / test.cost > best_rate:
                    best, best_rate = test.sources[0].request(settings), gain / test.cost
        return best and replace(best, purpose=_FOR_THE_BOUNDS)
