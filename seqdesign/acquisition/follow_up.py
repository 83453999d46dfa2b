"""Following up a run that failed against the surrogate's word, to where its region is likeliest.

A GP may take such a run for a local dip. A simplex of runs beside it gives the plane that it lies
behind, and two more lead along that plane to its design point.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.remote import ALONG, FEWEST_INPUTS, STEP, Observed
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.sampling.reach import radius_for
from seqdesign.sampling.unexplored import NEGLIGIBLE

# In standard deviations:
_PAST = 0.3  # the plane, so that a run there fails if the plane is about right
_FRINGE = 0.3  # by which a region may be larger than its plane
GROSSLY = 0.2  # of the results' range: a smaller miss near the other runs is left to the GP
_NEAREST = 0.5  # of the radius: a plane that seems nearer than this has been misjudged


class FollowUp:
    """``belief`` must be joint."""

    def __init__(
        self, belief: BeliefState, node: Surrogate, radius: float, pending: Sequence[Experiment]
    ) -> None:
        self._belief, self._node, self._pending = belief, node, pending
        # A surprise inflates the mean, and with it shrinks the radius, until it is explained.
        population = belief.population
        at_median = population.weights @ (population.margins.eta < 0)
        self._radius = max(radius, radius_for(NEGLIGIBLE * at_median)) if at_median else radius

    def _untried(self, u: Array, within: float) -> list[Array]:
        """The inputs at those of ``u`` that have no run."""
        belief, node = self._belief, self._node
        x = node.clip(belief.view.inputs_of(node, u))
        x = x[np.isfinite(x).all(1)]
        return list(x[belief.gaps_to_tried(node, x, self._pending) > within])

    @cached_property
    def _seen(self) -> Observed | None:
        belief, node = self._belief, self._node
        runs = belief.runs_at_design(node.simulator)
        if not any(e.reason == "probe" for e in runs):
            return None
        return Observed.of(belief.target, node, belief.scores(node), runs)

    def _surprising(self, seen: Observed) -> Array:
        """Which probes failed where they were not expected to, or not by so much."""
        belief = self._belief
        excess = seen.loss - belief.population.threshold
        refuting = [e.reason == "probe" and belief.refuted_by(e, GROSSLY) for e in seen.runs]
        unexpected = seen.remote | refuting
        return unexpected & (excess >= 0) & (excess < UNBOUNDED / 2)

    @property
    def surprises(self) -> Array:
        """Return the inputs of the probes that failed unexpectedly.

        Among several inputs, such a run may lie in two regions at once, so it rules none out.
        """
        axes = self._belief.scores(self._node).directions.basis
        if len(axes) < FEWEST_INPUTS or (seen := self._seen) is None:
            return np.zeros((0, self._node.dimension))
        return seen.x[self._surprising(seen)]

    def owed(self) -> Iterator[Array]:
        if (seen := self._seen) is None:
            return
        axes = self._belief.scores(self._node).directions.basis
        centres = self._belief.population.design_points
        planes = [c for c in centres if c @ c < (self._radius + _FRINGE) ** 2]
        traced: list[Array] = []
        for start in seen.u[self._surprising(seen)]:
            if any(np.linalg.norm(start - other) < 2 * STEP for other in traced):
                continue
            corners = start - STEP * np.copysign(1, axes @ start)[:, None] * axes
            untried = self._untried(corners, STEP / 2)
            explained = any(start @ c > c @ c - _FRINGE * np.linalg.norm(c) for c in planes)
            if explained and len(untried) == len(corners):
                continue
            traced.append(start)
            if untried:
                yield from untried
                return
            if plane := seen.plane(start, self._belief.population.threshold):
                normal, distance = plane
                # A function that curves puts its plane too far or too near, but its normal is
                # right.
                goal = normal * (np.clip(distance, _NEAREST * self._radius, self._radius) + _PAST)
                # A nearer plane explains nothing until the surrogate has it.
                planes += [distance * normal] * bool(distance > self._radius + _FRINGE)
                yield from self._untried(start + np.outer(ALONG, goal - start), _PAST)
