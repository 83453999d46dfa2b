"""Runs deep in the tail of a CVaR, since a response may steepen anywhere beyond its VaR."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.censoring import split
from seqdesign.checks.check import Check
from seqdesign.experiment import Experiment, results_of
from seqdesign.graph.nodes import Surrogate
from seqdesign.sampling.extrapolation import STD_OF_ITS_FACTOR, TailSamples
from seqdesign.sampling.refinement import MINOR

# Whatever the tolerance, at most this share of the excess over the VaR may be extrapolated. A
# decision can turn on much less than a tolerance.
_MOST_EXTRAPOLATED = 1e-3
# A run aims to leave this many times less extrapolated than is allowed, so that the next fit does
# not ask for another run.
_HEADROOM = 4
# The most runs at one design, since a simulator that crashes in the tail may never go deep enough.
_MOST_RUNS = 6


def _leaves_nothing_to_try(run: Experiment) -> bool:
    """Return whether a run makes another deep one pointless.

    A pending run may prove to be enough. After a result that is censored on one side, no run could
    go deeper.
    """
    results = map(split, results_of(run).values())
    return run.state == "pending" or any(side and math.isnan(upper) for _, side, upper in results)


class DeepTail(Check):
    name = "deep tail"
    purpose = (
        "This run lies deep in the tail, so that the mean of the tail does not rest on "
        "extrapolation."
    )

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        if not (tail := TailSamples.of(belief.population)):
            return
        solver = node.simulator
        own = [run for run in belief.runs_at_design(solver, pending) if run.check == self.name]
        if len(own) >= _MOST_RUNS or any(map(_leaves_nothing_to_try, own)):
            return
        by_tolerance = MINOR * self.scope.tolerance * abs(tail.value) / STD_OF_ITS_FACTOR
        allowed = min(by_tolerance, _MOST_EXTRAPOLATED * tail.mean_excess)
        beyond = tail.beyond_the_results(node, belief.at_design(node, belief.points(solver)))
        parts = np.bincount(tail.modes, tail.weights * beyond)
        if parts.sum() <= allowed:
            return

        x = node.clip(np.nan_to_num(belief.view.inputs_of(node, tail.u)))
        in_mode = tail.modes == parts.argmax()
        if not (runnable := in_mode & (beyond > 0) & ~belief.crashes(solver, x)).any():
            return
        # After a run at some depth, only what lies deeper still is extrapolated.
        depths = beyond[runnable]
        left = np.maximum(beyond[in_mode] - depths[:, None], 0) @ tail.weights[in_mode]
        deep_enough = left <= max(allowed / _HEADROOM, left.min())
        distances = np.linalg.norm(tail.u[runnable], axis=1)
        likeliest = np.where(deep_enough, distances, np.inf).argmin()
        yield self._request(belief, solver, x[runnable][likeliest])
