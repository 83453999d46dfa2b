"""Following up a run that failed against the surrogate's word, to where its region is likeliest.

Among many inputs a GP takes such a run for a local dip. A simplex of runs beside it gives the plane
that it lies behind, and two more lead along that plane to its design point.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.remote import FEWEST_INPUTS, STEP, Observed
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import UNBOUNDED

# In standard deviations:
_PAST = 0.3  # the plane, so that a run there fails if the plane is about right
_FRINGE = 0.3  # by which a region may be larger than its plane
_MISJUDGED = 1.0  # by which a plane that was taken far out may be too far
_ALONG = np.array([0.5, 1.0])  # of the way to the design point


class FollowUp:
    """``belief`` must be joint."""

    def __init__(
        self, belief: BeliefState, node: Surrogate, radius: float, pending: Sequence[Experiment]
    ) -> None:
        self._belief, self._node, self._radius, self._pending = belief, node, radius, pending

    def _untried(self, u: Array, within: float) -> list[Array]:
        """The inputs at those of ``u`` that have no run."""
        belief, node = self._belief, self._node
        x = node.clip(belief.view.inputs_of(node, u))
        x = x[np.isfinite(x).all(1)]
        tried = [belief.explored(node.simulator, self._pending), belief.failed(node.simulator)]
        locate = belief.scores(node).locate
        return list(x[cdist(locate(x), locate(np.vstack(tried))).min(1) > within])

    def _design_point(self, start: Array, seen: Observed) -> Array | None:
        """Of the plane through the runs around ``start``."""
        near = np.linalg.norm(seen.u - start, axis=1) < 2 * STEP
        u, excess = seen.u[near], seen.loss[near] - self._belief.population.threshold
        if len(u) < 2 or not (np.abs(excess) < UNBOUNDED / 2).all():
            return None
        slopes = np.linalg.lstsq(u - u.mean(0), excess - excess.mean())[0]
        depth = slopes @ u.mean(0) - excess.mean()
        return depth * slopes / (slopes @ slopes) if depth > 0 and slopes.any() else None

    @cached_property
    def _seen(self) -> Observed | None:
        belief, node = self._belief, self._node
        probed = any(e.reason == "probe" for e in belief.settled_of(node.simulator))
        if not probed or len(belief.scores(node).directions.basis) < FEWEST_INPUTS:
            return None
        return Observed.of(belief.target, node, belief.scores(node), belief.settled)

    def _surprising(self, seen: Observed) -> Array:
        """Which probes failed where they were not expected to, or not by so much."""
        belief = self._belief
        excess = seen.loss - belief.population.threshold
        unexpected = seen.remote | [e.reason == "probe" and belief.refuted_by(e) for e in seen.runs]
        return unexpected & (excess >= 0) & (excess < UNBOUNDED / 2)

    @property
    def surprises(self) -> Array:
        """Their inputs. Such a run may lie in two regions at once, so it rules none out."""
        if (seen := self._seen) is None:
            return np.zeros((0, self._node.dimension))
        return seen.x[self._surprising(seen)]

    def _approach(self, start: Array, centre: Array, seen: Observed) -> Iterator[Array]:
        """Runs towards the design point of the plane at ``start``."""
        goal = centre * (1 + _PAST / np.linalg.norm(centre))
        yield from self._untried(start + np.outer(_ALONG, goal - start), _PAST)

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
            if (centre := self._design_point(start, seen)) is not None:
                planes.append(centre)
                if np.linalg.norm(centre) < self._radius + _MISJUDGED:
                    yield from self._approach(start, centre, seen)
