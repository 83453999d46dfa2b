"""Runs at several depths of a CVaR's tail, each of which the surrogate must have predicted.

A response may steepen anywhere between its VaR and the deepest run. A surrogate that joins those
two by a smooth curve can be sure of it, and far from the truth.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign.acquisition.belief import REFUTING_STDS, BeliefState
from seqdesign.checks.check import Check
from seqdesign.checks.observed import Observed
from seqdesign.experiment import Experiment, misses
from seqdesign.graph.nodes import Surrogate
from seqdesign.sampling.extrapolation import TailSamples

# Each depth is the share of the tail that lies beyond a run. The depths are about half a standard
# deviation apart.
_DEPTHS = (0.3, 0.06, 0.01)
# A run counts for a depth if the share beyond it is within this factor of that depth.
_LEEWAY = 2.2
_SLIGHT = 0.02  # A miss of less than this share of the mean excess over the VaR changes no answer.
_MOST_RUNS = 9  # The most runs at one design, since a noisy simulator misses every prediction.


class InTheTail(Check):
    name = "tail"
    purpose = "This run lies within the tail, to confirm how steeply the response rises there."

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        solver, tail = node.simulator, TailSamples.of(belief.population)
        own = [run for run in belief.runs_at_design(solver, pending) if run.check == self.name]
        if not tail or len(own) >= _MOST_RUNS or any(run.state == "pending" for run in own):
            return
        excess, order = tail.loss - belief.population.threshold, np.argsort(-tail.loss)
        beyond = np.empty(len(order))
        beyond[order] = np.cumsum(tail.weights[order])

        seen = Observed(belief, node)
        confirmed = [
            tail.weights @ (excess > reached)
            for run, reached in zip(seen.runs, seen.excess, strict=True)
            if reached > 0 and _was_predicted(run, tail.mean_excess)
        ]
        x = node.clip(np.nan_to_num(belief.view.inputs_of(node, tail.u)))
        distances = np.where(belief.crashes(solver, x), np.inf, np.linalg.norm(tail.u, axis=1))
        for depth in _DEPTHS:
            if not any(depth / _LEEWAY <= share <= depth * _LEEWAY for share in confirmed):
                # The likeliest sample beyond a depth lies at that depth.
                choices = np.where(beyond <= depth, distances, np.inf)
                if np.isfinite(choices.min()):
                    yield self._request(belief, solver, x[choices.argmin()])


def _was_predicted(run: Experiment, scale: float) -> bool:
    found = misses(run).values()
    return bool(found) and all(m.stds < REFUTING_STDS or m.error < _SLIGHT * scale for m in found)
