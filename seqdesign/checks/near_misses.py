"""Runs where the response comes near to failing, far from any known failure region.

A small island of failure can lie between the corners, and a GP with few runs can be sure that it
does not. But if the island sets in about as gently as the known failure, the results around it are
low. So the GP only says where the response is low, and the results themselves say whether there is
room for an island there. That is the bound of Piyavskii (1972) and Shubert (1972) for a function
whose slope is limited.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.sampling.nearest import unit

# In one input the gaps are filled in any case. In more than three, they are too many to fill.
_INPUTS = (2, 3)
_RUNS_AN_INPUT = 5  # The check ends after this many runs for each input.
# These distances are in standard deviations.
_DEPTH = 0.75  # There must be no room for an island that is this deep.
_FURTHER = 0.5  # The middle of an island that matters may lie this far beyond the radius.
_APART = 1.5  # Nearer than this to a known failure, the runs for gain take care of the response.
# A point is a near miss if its result puts it under this share of its distance from known failure.
_NEARER = 2 / 3
_STEPS = 65  # points on the way from a known failure to the median inputs


class _KnownFailure:
    """The failure regions that the surrogates show within ``radius`` of the median inputs."""

    def __init__(self, belief: BeliefState, radius: float) -> None:
        population = belief.population
        self._target, self._threshold = belief.target, population.threshold
        self._usual_margin = self._margin(np.zeros_like(population.u[:1]))[0]
        failing = population.u[population.loss >= self._threshold]
        distances = np.linalg.norm(failing, axis=1)
        self._failing = failing[distances < radius]
        # The nearest sample serves for a mode that has no design point, as at a corner.
        self._modes = list(self._failing[np.argsort(distances[distances < radius])[:1]])
        self._modes += [u for u in population.design_points if 0 < np.linalg.norm(u) < radius]

    @property
    def is_rare(self) -> bool:
        """Whether there is such a region, and the median inputs lie outside it."""
        return bool(len(self._failing) and self._usual_margin > 0)

    def _margin(self, u: Array) -> Array:
        return np.nan_to_num(self._threshold - self._target.loss(u))

    def clearance(self, u: Array) -> Array:
        """Return how far from a known failure the margin of each point usually occurs.

        The margin is looked up on the way from each mode to the median inputs, and the gentlest of
        those ways counts. So the answer does not depend on the scale of the results.
        """
        shares, margins, distances = np.linspace(0, 1, _STEPS), self._margin(u), []
        for mode in self._modes:
            on_the_way = np.maximum.accumulate(self._margin(np.outer(1 - shares, mode)))
            steps = (np.searchsorted(on_the_way, margins, "right") - 1).clip(0)
            distances.append(shares[steps] * np.linalg.norm(mode))
        return np.max(distances, axis=0)

    def _distance(self, u: Array) -> Array:
        """Return the distance to the nearest failing sample, or to the plane of a mode."""
        to_planes = [(mode - u) @ unit(mode) for mode in self._modes]
        return np.min([cdist(u, self._failing).min(1), *to_planes], axis=0)

    def are_near_misses(self, u: Array) -> Array:
        """Return at which points the margin is lower than any known failure accounts for."""
        distance = self._distance(u)
        is_low = (self._margin(u) < self._usual_margin) & (self.clearance(u) < _NEARER * distance)
        return is_low & (distance > _APART)


class NearMisses(Check):
    name = "near miss"
    purpose = (
        "The results around here are near to failure, although no known failure region is. This "
        "run looks for another one."
    )

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        inputs = len(belief.scores(node).directions.basis)
        if not self.scope.search or self.scope.neighbours:
            return
        if inputs not in _INPUTS or node.stochastic:
            return
        solver = self.scope.searched_solver(belief, node)
        known = _KnownFailure(belief, self.scope.radius)
        if not known.is_rare:
            return
        region = belief.region(node, self.scope.radius + _FURTHER)
        wanted = known.are_near_misses(region.u) & ~belief.crashes(solver, region.x)
        if not wanted.any():
            return

        locate = belief.scores(node).locate
        x, expected = region.x[wanted], known.clearance(region.u[wanted])
        tried = np.vstack([belief.tried(each, pending) for each in {solver, node.simulator}])
        u, runs = locate(x), locate(belief.at_design(node, tried))
        # Each run rules out failure in a ball whose radius is its clearance.
        room = (cdist(u, runs) - known.clearance(runs)).min(1, initial=np.inf)
        made = sum(run.check == self.name for run in belief.runs_at_design(solver, pending))
        for _ in range(_RUNS_AN_INPUT * inputs - made):
            if room[deepest := room.argmax()] <= _DEPTH:
                return
            yield self._request(belief, solver, x[deepest])
            room = np.minimum(room, np.linalg.norm(u - u[deepest], axis=1) - expected[deepest])
