"""Runs on the limit state, by which a surrogate that was sure and wrong earns its trust back.

Runs for gain go where a GP is unsure, so they cannot show that it is wrong where it is sure. These
are drawn by probability instead.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import ndtr

from seqdesign.acquisition.belief import REFUTING_STDS, BeliefState
from seqdesign.experiment import Experiment, by_output, misses
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor

# As many checks must pass in a row as results have refuted the surrogate.
_FEWEST_REFUTING = 3  # any young GP is refuted once or twice
_MOST_IN_A_ROW = 5  # which meet a fault in a third of the limit state seven times in eight
_MATERIAL = 0.05  # of the event, which an error would move if it held everywhere: the usual goal
_DRAWS = 64  # of the event
_AT_THE_LIMIT = 16  # of those, with the least loss
_RIVALS = 3  # of those, for the emptiest place: the emptiest of all is an unlikely one
# So that a run still counts beside the draws of a later step:
_FURTHER = 1.1  # times the distance of the furthest
_LEEWAY = 0.25  # of the range of their results
_SAME_POINT = 0.1  # standard deviations


class SpotChecks:
    """``belief`` must be joint."""

    def __init__(self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]) -> None:
        self._belief, self._node, self._pending = belief, node, pending
        self._locate = belief.scores(node).locate

    @cached_property
    def _event(self) -> Array:
        """The inputs at draws of the event, from the limit state inwards."""
        belief, population = self._belief, self._belief.population
        drawn = systematic_choice(population.event_weights, _DRAWS, belief.rng("spot checks"))
        depths = np.abs(population.defined_loss[drawn] - population.threshold)
        u = population.u[drawn[depths.argsort()]]
        x = self._node.clip(belief.view.inputs_of(self._node, u))
        return x[np.isfinite(x).all(1)]

    @cached_property
    def _results_at_the_limit(self) -> dict[str, Array]:
        """Each output's finite medians, at the first of those draws."""
        state = self._belief.state
        x = as_tensor(self._event[:_AT_THE_LIMIT], state.graph.device)
        medians = {k: as_array(state.predictor(k).median(x)) for k in self._outputs}
        return {k: y[np.isfinite(y)] for k, y in medians.items() if np.isfinite(y).any()}

    @cached_property
    def _outputs(self) -> list[str]:
        return [name for name in self._belief.view.major(self._node) if name in self._node.results]

    @cached_property
    def _furthest(self) -> float:
        """Of the draws of the event, in standard deviations."""
        return float(np.linalg.norm(self._locate(self._event), axis=1).max())

    def _is_far_out(self, run: Experiment) -> bool:
        (u,) = self._locate(self._node.signature.of_runs([run]))
        return bool(np.linalg.norm(u) > _FURTHER * self._furthest)

    def _is_a_check(self, run: Experiment) -> bool:
        """Any probe counts that was expected to give what the limit state does."""
        expected = by_output(run, run.predicted)
        at_the_limit = (
            y.min() - _LEEWAY * np.ptp(y) <= expected[name] <= y.max() + _LEEWAY * np.ptp(y)
            for name, y in self._results_at_the_limit.items()
            if name in expected
        )
        return run.reason == "probe" and all(at_the_limit) and not self._is_far_out(run)

    def _matters(self, output: str, error: float) -> bool:
        target, population = self._belief.target, self._belief.population
        shifts = np.array([[error], [-error]])
        values = [target.view.with_errors(population.u, {output: shift}) for shift in shifts]
        up, down = (target.loss_of(np.array(values)) >= population.threshold) @ population.weights
        return bool(abs(up - down) >= _MATERIAL * (up + down) > 0)

    def refutes(self, run: Experiment) -> bool:
        """Whether a result missed its prediction by enough to matter for the event.

        A probe far out says nothing of the surrogate near the event.
        """
        if (run.surprise or 0) < REFUTING_STDS or not len(self._event):
            return False
        if run.reason == "probe" and self._is_far_out(run):
            return False
        return any(
            name in self._outputs and stds >= REFUTING_STDS and self._matters(name, error)
            for name, (error, stds) in misses(run).items()
        )

    def _is_distrusted(self) -> bool:
        """Whether too few have passed, or are under way, since a result last refuted it."""
        runs = self._belief.runs_at_design(self._node.simulator, self._pending)
        surprising = [i for i, run in enumerate(runs) if (run.surprise or 0) >= REFUTING_STDS]
        if len(surprising) < _FEWEST_REFUTING or not len(self._event):
            return False
        latest_first = (i for i in reversed(surprising) if self.refutes(runs[i]))
        refuting = list(islice(latest_first, _MOST_IN_A_ROW))
        if len(refuting) < _FEWEST_REFUTING:
            return False
        return sum(map(self._is_a_check, runs[refuting[0] + 1 :])) < len(refuting)

    def owed(self, radius: float) -> Iterator[Array]:
        """The inputs of the next, if one is owed. An event past ``radius`` needs none."""
        belief, simulator = self._belief, self._node.simulator
        if belief.population.event_weights.sum() <= ndtr(-radius) or not self._is_distrusted():
            return
        x = belief.rng("spot check").permutation(self._event[:_AT_THE_LIMIT])
        gaps = belief.gaps_to_tried(self._node, x, self._pending) * ~belief.crashes(simulator, x)
        if len(rivals := np.flatnonzero(gaps > _SAME_POINT)[:_RIVALS]):
            yield x[rivals[gaps[rivals].argmax()]]
