"""A run that does fail, before a failure probability is declared to be above its target.

That verdict needs no search, so it can come after very few runs. A GP may then be sure of a failure
region that it has only interpolated, between the median inputs and one distant failure.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.checks.follow_up import FRINGE
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.sampling.reach import OVERSHOOT

# The number of points on the ray to the design point at which the surrogate predicts whether the
# structure fails.
_STOPS = 16
# The most runs at one design, since a narrow region may be missed however well it is known.
_MOST_RUNS = 4


class ConfirmedFailure(Check):
    """A check that asks for a failing run, to confirm that the target is exceeded.

    A failure within the distance of the target's reliability index shows that, if the boundary is a
    plane. If it takes several modes to exceed the target, a failure just beyond the likeliest
    design point is enough.
    """

    name = "failure"
    purpose = "This run is expected to fail, and so to confirm that the target is not met."

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        population, solver = belief.population, node.simulator
        own = [run for run in belief.runs_at_design(solver, pending) if run.check == self.name]
        if not (self.scope.exceeded and len(population.design_points)) or len(own) >= _MOST_RUNS:
            return
        centre = population.design_points[0]
        distance = float(np.linalg.norm(centre))
        depth = max(-float(ndtri(self.scope.exceeded)), distance + FRINGE)
        ray = np.outer(np.linspace(0, depth, _STOPS), centre / (distance or 1.0))
        if not len(failing := ray[belief.target.loss(ray) >= population.threshold]):
            return
        x = node.clip(np.nan_to_num(belief.view.inputs_of(node, failing)))

        # Fill in the coordinates that the simulator does not take from the deepest failing point.
        locate = belief.scores(node).locate
        runs = locate(belief.at_design(node, belief.explored(solver, pending)))
        runs = runs + failing[-1] - locate(x[-1:])
        near = runs[np.linalg.norm(runs, axis=1) <= OVERSHOOT * depth]
        if len(near) and (belief.target.loss(near) >= population.threshold).any():
            return
        if len(x := x[~belief.crashes(solver, x)]):
            yield self._request(belief, solver, x[-1])
