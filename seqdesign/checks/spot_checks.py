"""Runs at random points of the limit state, to test a surrogate that was confidently wrong.

Runs for gain go where a GP is unsure, so they cannot show that it is wrong where it is sure. Spot
checks are drawn by probability instead.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.special import ndtr

from seqdesign.acquisition.belief import REFUTING_STDS, BeliefState
from seqdesign.checks.check import Check
from seqdesign.checks.corners import Corners
from seqdesign.checks.deep_tail import DeepTail
from seqdesign.checks.design_points import AtDesignPoints
from seqdesign.checks.follow_up import FollowUp
from seqdesign.experiment import Experiment, misses
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array

# As many spot checks must pass in a row as results have refuted the surrogate, within two limits.
# Fewer refutations than this need none, since any GP with few runs is refuted once or twice.
_FEWEST_REFUTING = 3
# The most that must pass. This many find a fault in a third of the limit state seven times in
# eight.
_MOST_IN_A_ROW = 5
# An error matters if, applied everywhere, it would change the event's probability by this share.
# That is the tolerance of the default goal.
_MATERIAL = 0.05
_DRAWS = 64  # The number of samples that are drawn from the event.
_AT_THE_LIMIT = 16  # This many of those, the nearest to the limit, represent the limit state.
# The run goes to the emptiest of this many random points. The emptiest of all the points would be
# an unlikely one.
_RIVALS = 3
_SAME_POINT = 0.1  # A point within this many standard deviations of a run counts as already run.
# The runs of these checks lie far out, and say nothing of the surrogate near the limit state.
_FAR_OUT = (Corners.name, FollowUp.name, DeepTail.name)


def _on_the_limit_state(belief: BeliefState, node: Surrogate) -> Array:
    """Return the inputs at those draws of the event whose loss is nearest to the limit."""
    population = belief.population
    drawn = systematic_choice(population.event_weights, _DRAWS, belief.rng("spot checks"))
    depths = np.abs(population.defined_loss[drawn] - population.threshold)
    x = node.clip(belief.view.inputs_of(node, population.u[drawn[depths.argsort()]]))
    return x[np.isfinite(x).all(1)][:_AT_THE_LIMIT]


def spot(belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]) -> Array | None:
    """Return the inputs at a random point of the limit state that has no run yet."""
    x = belief.rng("spot check").permutation(_on_the_limit_state(belief, node))
    gaps = belief.gaps_to_tried(node, x, pending) * ~belief.crashes(node.simulator, x)
    rivals = np.flatnonzero(gaps > _SAME_POINT)[:_RIVALS]
    return x[rivals[gaps[rivals].argmax()]] if len(rivals) else None


def _matters(belief: BeliefState, output: str, error: float) -> bool:
    target, population = belief.target, belief.population
    shifts = np.array([[error], [-error]])
    values = [target.view.with_errors(population.u, {output: shift}) for shift in shifts]
    up, down = (target.loss_of(np.array(values)) >= population.threshold) @ population.weights
    return bool(abs(up - down) >= _MATERIAL * (up + down) > 0)


def refutes(belief: BeliefState, node: Surrogate, run: Experiment) -> bool:
    """Return whether a result missed its prediction by enough to matter for the event."""
    return run.check not in _FAR_OUT and any(
        stds >= REFUTING_STDS and name in belief.view.major(node) and _matters(belief, name, error)
        for name, (error, stds) in misses(run).items()
    )


class SpotChecks(Check):
    name = "spot check"
    purpose = (
        "Several results have differed from their predictions, so this run tests the surrogate at "
        "a random point of the limit state."
    )

    def _owed(self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]) -> int:
        """Return how many more spot checks must pass since the surrogate was last refuted."""
        runs = belief.runs_at_design(node.simulator, pending)
        latest_first = (i for i in reversed(range(len(runs))) if refutes(belief, node, runs[i]))
        refuting = list(islice(latest_first, _MOST_IN_A_ROW))
        if len(refuting) < _FEWEST_REFUTING:
            return 0
        since = runs[refuting[0] + 1 :]
        return len(refuting) - sum(run.check in (self.name, AtDesignPoints.name) for run in since)

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        if belief.population.event_weights.sum() <= ndtr(-self.scope.radius):
            return  # An event that lies past the radius cannot change the answer.
        planned = list(pending)
        for _ in range(self._owed(belief, node, pending)):
            if (x := spot(belief, node, planned)) is None:
                return
            planned.append(self._request(belief, node.simulator, x))
            yield planned[-1]
