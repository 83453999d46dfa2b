"""Where a campaign cannot run its simulators, and the experiments that could shrink that."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.experiment import Experiment
from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling import unexplored
from seqdesign.sampling.estimate import Estimate

_MOST_FAILURES = 20  # of a simulator, after which the edge of its crashes is sought no further
_INFORMATIVE = 0.05  # the share of variance that a test must remove to be worth trying


class Unrunnable:
    """The regions outside each simulator's bounds, and around its failed runs."""

    def __init__(self, known: Knowledge) -> None:
        self._known, self._averaged = known, known.averaged

    @cached_property
    def _crash_samples(self) -> dict[Surrogate, tuple[Array, Array]]:
        known, found = self._averaged, {}
        for node in known.view.surrogates:
            if len(failed := known.failed(node, node.simulator.fidelity)):
                centres = known.scores(node).locate(failed)
                # The likeliest part of the region around a failed run is on its near side.
                near = np.vstack([centres, 0.7 * centres])
                inside = partial(self._crashes, node)
                found[node] = unexplored.sample_region(known.view, node, near, inside)
        return found

    def _crashes(self, node: Surrogate, x: Array) -> Array:
        return self._averaged.crashes(node, node.simulator.fidelity, node.clip(x))

    @cached_property
    def crashing(self) -> dict[str, float]:
        """The probability of the region around each simulator's failed runs."""
        return {n.name: min(float(w.sum()), 1.0) for n, (_, w) in self._crash_samples.items()}

    @cached_property
    def outside(self) -> dict[str, float]:
        return unexplored.bounded_probabilities(self._known.view)

    @cached_property
    def _share_of_event(self) -> float:
        survey = self._averaged.survey
        unseen = np.zeros(len(survey.u), bool)
        for node in survey.view.surrogates:
            if node.name in self.outside | self.crashing:
                x = np.nan_to_num(survey.view.inputs_of(node, survey.u))
                unseen |= node.outside(x) | self._crashes(node, x)
        return float(survey.event_weights @ unseen / (survey.event_weights.sum() or 1.0))

    def added_to(self, estimate: Estimate) -> Estimate:
        estimate = unexplored.with_bounds(estimate, self.outside)
        estimate = unexplored.with_unexplored(estimate, crashes=sum(self.crashing.values()))
        return replace(estimate, _unconfirmed=self._share_of_event)

    def remedy(self, room: float) -> Experiment | None:
        """An experiment that may bring the probability of these regions under ``room``."""
        if (left := room - sum(self.outside.values())) <= 0:
            return self._measurement()
        worst = max(self._crash_samples, key=lambda n: self.crashing[n.name], default=None)
        return None if worst is None else self._run_at_the_edge(worst, left)

    def _run_at_the_edge(self, node: Surrogate, room: float) -> Experiment | None:
        """A run between the failed ones and the rest, unless those show too large a region."""
        known, (u, _) = self._averaged, self._crash_samples[node]
        scores, failed = known.scores(node), known.failed(node, node.simulator.fidelity)
        nearest = np.linalg.norm(scores.locate(failed), axis=1).min()
        if ndtr(-nearest) > room or len(failed) >= _MOST_FAILURES or not len(u):
            return None
        x = node.clip(np.nan_to_num(known.view.inputs_of(node, u)))
        points, tried = (
            scores.locate(x),
            scores.locate(np.vstack([failed, known.data(node, node.simulator.fidelity)])),
        )
        promise = np.exp(-0.5 * (points**2).sum(1)) * cdist(points, tried).min(1) ** 2
        return known.request(node, node.simulator.fidelity, x[promise.argmax()], "probe")

    def _measurement(self) -> Experiment | None:
        """The best test of the parameters, if it is their spread that crosses the bounds."""
        if not self.outside:
            return None
        view, model = self._known.view, self._known.model
        node = model.graph.node(max(self.outside, key=self.outside.__getitem__), Surrogate)
        if not (own := view.feeding(node)).used_parameters:
            return None
        if node.outside(own.inputs_of(node, np.zeros((1, own.layout.u_size)))).any():
            return None
        u, weights = unexplored.outside_bounds(view, node)
        e = model.posterior.from_sampling(u[:, -len(view.parameters) :])
        # How much more the parameters scatter outside the bounds than they do in all.
        excess = (e.T * weights / weights.sum()) @ e - np.eye(e.shape[1])
        best, best_rate = None, 0.0
        for test in (
            model.graph.node(name, Measurement) for name in model.graph.names(Measurement)
        ):
            loading = model.posterior.loading(Likelihood(model.graph, test))
            gain = loading @ excess @ loading / (weights @ (u**2).sum(1) / weights.sum())
            if gain > _INFORMATIVE and gain / test.cost > best_rate and self._known.working(test):
                best, best_rate = Experiment(name=test.name, cost=test.cost), gain / test.cost
        return best
