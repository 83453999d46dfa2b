"""Where a campaign cannot run its simulators, and the experiments that could shrink that."""

from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling import unexplored
from seqdesign.sampling.estimate import Estimate, with_errors

_MOST_FAILURES = 20  # of a simulator, after which the edge of its crashes is sought no further
_INFORMATIVE = 0.05  # the share of variance that a test must remove to be worth trying
_NEAR_SIDE = 0.7  # of a failed run's radius: about where the region around it is likeliest


class Unrunnable:
    """The regions outside each simulator's bounds, and around its failed runs."""

    def __init__(self, belief: BeliefState) -> None:
        self._belief, self._joint = belief, belief.joint

    @cached_property
    def _crash_samples(self) -> dict[Surrogate, tuple[Array, Array]]:
        found = {}
        for node in self._joint.view.surrogates:
            if not node.crash_fails and len(failed := self._joint.crashed(node.simulator)):
                centres = self._joint.scores(node).locate(failed)
                near = np.vstack([centres, _NEAR_SIDE * centres])
                inside = partial(self._crashes, node)
                found[node] = unexplored.sample_region(self._joint.view, node, near, inside)
        return found

    def _crashes(self, node: Surrogate, x: Array) -> Array:
        return self._joint.crashes(node.simulator, node.clip(x))

    @cached_property
    def crashing(self) -> dict[str, float]:
        """The probability of the region around each simulator's failed runs."""
        return {n.name: min(float(w.sum()), 1.0) for n, (_, w) in self._crash_samples.items()}

    @cached_property
    def outside(self) -> dict[str, float]:
        return unexplored.bounded_probabilities(self._belief.view)

    @cached_property
    def _share_of_event(self) -> float:
        view, population = self._joint.view, self._joint.population
        unseen = np.zeros(len(population.u), bool)
        for node in view.surrogates:
            if node.name in self.outside | self.crashing:
                x = np.nan_to_num(view.inputs_of(node, population.u))
                unseen |= node.outside(x) | self._crashes(node, x)
        return float(population.event_weights @ unseen / (population.event_weights.sum() or 1.0))

    def added_to(self, estimate: Estimate) -> Estimate:
        estimate = unexplored.with_bounds(estimate, self.outside)
        estimate = unexplored.with_unexplored(estimate, crashes=sum(self.crashing.values()))
        return with_errors(estimate, unconfirmed=self._share_of_event)

    def remedy(self, room: float) -> Experiment | None:
        """An experiment that may bring the probability of these regions under ``room``."""
        if (left := room - sum(self.outside.values())) <= 0:
            return self._measurement()
        worst = max(self._crash_samples, key=lambda n: self.crashing[n.name], default=None)
        return None if worst is None else self._run_at_the_edge(worst, left)

    def _run_at_the_edge(self, node: Surrogate, room: float) -> Experiment | None:
        """A run between the failed ones and the rest, unless those show too large a region."""
        belief = self._joint
        u, _ = self._crash_samples[node]
        scores = belief.scores(node)
        failed = belief.crashed(node.simulator)
        nearest = np.linalg.norm(scores.locate(failed), axis=1).min()
        if ndtr(-nearest) > room or len(failed) >= _MOST_FAILURES or not len(u):
            return None
        x = node.clip(np.nan_to_num(belief.view.inputs_of(node, u)))
        points = scores.locate(x)
        tried = scores.locate(np.vstack([failed, belief.points(node.simulator)]))
        promise = np.exp(-0.5 * (points**2).sum(1)) * cdist(points, tried).min(1) ** 2
        return belief.request(node.simulator, x[promise.argmax()], "probe")

    def _measurement(self) -> Experiment | None:
        """The best test of the parameters, if it is their spread that crosses the bounds."""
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
        # How much more the parameters scatter outside the bounds than they do in all.
        excess = (e.T * weights / weights.sum()) @ e - np.eye(e.shape[1])
        best, best_rate = None, 0.0
        for test in self._belief.working_tests:
            loading = state.posterior.loading(Likelihood(state.graph, test))
            gain = loading @ excess @ loading / (weights @ (u**2).sum(1) / weights.sum())
            if gain > _INFORMATIVE and gain / test.cost > best_rate:
                best, best_rate = test.sources[0].request(), gain / test.cost
        return best
