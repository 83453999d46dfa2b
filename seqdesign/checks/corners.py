"""The search for hidden failure regions, and what it guarantees."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.initial import CORNER
from seqdesign.checks.check import Check, Scope
from seqdesign.checks.searched_directions import searched_directions
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.sampling.reach import MISSED

# A simulator may leave this share of the directions to a cheaper model that tracks it.
_COARSELY = 0.5


class Corners(Check):
    """Runs far out, until some run has passed the scope's radius in nearly every direction."""

    name = CORNER
    purpose = (
        "This run sets the inputs far from their usual values, to look for a failure mode that the "
        "other runs would not show."
    )

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        if not self.scope.search:
            return
        searched = self.scope.searched_solver(belief, node)
        for solver, missed in ({node.simulator: _COARSELY} | {searched: self.scope.missed}).items():
            for x in searched_directions(belief, solver, self.scope, pending).corners(missed):
                yield self._request(belief, solver, x)


class Guarantee(NamedTuple):
    """What the runs would have found.

    Attributes:
        share_searched: the share of directions in which a region at ``radius`` holds a run.
        reach: the distance for which the simulators' own runs do so in nearly all directions.
        curvature: the curvature that such a region's boundary may have.
        cheaper: whether some of those runs were of a cheaper model.
        exposure: the number of periods in which such a region could fail.
    """

    radius: float
    share_searched: float
    reach: float
    curvature: float
    cheaper: bool
    exposure: int = 1

    @property
    def beyond(self) -> float:
        """The most that a region behind a plane could add, with no run in it."""
        return min(self.exposure * float(ndtr(-self.reach)), 1 / 2)

    def __str__(self) -> str:
        shape = "a flat or gently curved" if self.curvature else "a roughly flat"
        share = math.floor(100 * min(self.share_searched, 1 - MISSED) + 1e-9)
        return (
            "The campaign searched for further failure modes. One with a probability above "
            f"{self.exposure * ndtr(-self.radius):.1e} and {shape} boundary had a {share}% chance "
            f"of being found{', if the cheaper model has it too' * self.cheaper}."
        )


def guarantee(belief: BeliefState, scope: Scope, pending: Sequence[Experiment] = ()) -> Guarantee:
    """Return the weakest guarantee over the simulators."""
    exposure, belief, scope = belief.view.exposure, belief.searched, scope._replace(neighbours=())
    nodes = belief.view.surrogates
    own = {
        node.simulator: searched_directions(belief, node.simulator, scope, pending)
        for node in nodes
    }
    solvers = [scope.searched_solver(belief, node) for node in nodes]
    searches = [
        own.get(solver) or searched_directions(belief, solver, scope, pending) for solver in solvers
    ]
    return Guarantee(
        scope.radius,
        min(search.share_searched for search in searches),
        min(search.reach for search in own.values()),
        min(search.directions.curvature for search in searches),
        any(solver.cheaper is not None for solver in solvers),
        exposure,
    )
