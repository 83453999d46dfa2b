"""Following up a run that failed against the surrogate's word, to where its region is likeliest.

Among many inputs a GP takes such a run for a local dip. A simplex of runs beside it gives the plane
that it lies behind, and one more goes just past that plane's design point.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.coverage import points_of
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import UNBOUNDED

_FEWEST_INPUTS = 4  # in fewer, the GP finds its own way from such a run
# In standard deviations:
_STEP = 0.25  # to the simplex's other corners
_PAST = 0.2  # the design point, so that the run there fails if the plane is right
_FRINGE = 0.3  # by which a region may be larger than its plane
_MOST_TRACED = 3  # regions: more are not planes


class FollowUp:
    """``belief`` must be joint."""

    def __init__(
        self, belief: BeliefState, node: Surrogate, radius: float, pending: Sequence[Experiment]
    ) -> None:
        self._belief, self._node, self._radius = belief, node, radius
        self._scores = belief.scores(node)
        simulator = node.simulator
        self._done = self._scores.locate(belief.points(simulator))
        tried = np.vstack([belief.points(simulator, pending), belief.crashed(simulator)])
        self._tried = self._scores.locate(tried)

    def _excess(self, u: Array) -> Array:
        return self._belief.target.loss(u) - self._belief.population.threshold

    def _untried(self, u: Array, within: float) -> Iterator[Array]:
        """The inputs at those of ``u`` that have no run."""
        x = self._node.clip(self._belief.view.inputs_of(self._node, u))
        x = x[np.isfinite(x).all(1)]
        yield from x[cdist(self._scores.locate(x), self._tried).min(1) > within]

    def _design_point(self, start: Array) -> Array | None:
        """Of the plane through the runs around ``start``."""
        near = self._done[np.linalg.norm(self._done - start, axis=1) < 2 * _STEP]
        excess = self._excess(near)
        if len(near) < 2 or not (np.abs(excess) < UNBOUNDED / 2).all():
            return None
        slopes = np.linalg.lstsq(near - near.mean(0), excess - excess.mean())[0]
        depth = slopes @ near.mean(0) - excess.mean()
        return depth * slopes / (slopes @ slopes) if depth > 0 and slopes.any() else None

    def owed(self) -> Iterator[Array]:
        belief, axes = self._belief, self._scores.directions.basis
        if len(axes) < _FEWEST_INPUTS:
            return
        refuting = filter(belief.refuted_by, belief.settled_of(self._node.simulator))
        surprises = self._scores.locate(points_of(self._node, refuting))
        excess = self._excess(surprises) if len(surprises) else np.zeros(0)
        planes = [
            c for c in belief.population.design_points if c @ c < (self._radius + _FRINGE) ** 2
        ]
        traced = 0
        for start in surprises[(excess >= 0) & (excess < UNBOUNDED / 2)]:
            lengths = np.linalg.norm(planes, axis=1) if planes else []
            if any(start @ c > b * (b - _FRINGE) for c, b in zip(planes, lengths, strict=True)):
                continue
            if (traced := traced + 1) > _MOST_TRACED:
                return
            corners = start - _STEP * np.copysign(1, axes @ start)[:, None] * axes
            if untried := list(self._untried(corners, _STEP / 2)):
                yield from untried
                return
            if (centre := self._design_point(start)) is not None:
                planes.append(centre)
                if (distance := np.linalg.norm(centre)) < self._radius:
                    yield from self._untried((centre * (1 + _PAST / distance))[None], _PAST)
