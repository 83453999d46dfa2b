"""A run in each wide gap between the others, where a band or an island of failure could lie.

In one input the corners are just two runs, which say nothing of what lies between them. In more
inputs, closing the gaps would take more runs than all the rest of a campaign.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate

# The greatest distance allowed from any point to the nearest run, in standard deviations. A dip
# that is about one standard deviation wide then leaves a trace in the results.
_WIDEST = 1.25


class Gaps(Check):
    name = "gap"
    purpose = "This run fills a wide gap between the others, in which a failure region could hide."

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        has_one_input = len(belief.scores(node).directions.basis) == 1
        if not (self.scope.search and has_one_input) or self.scope.neighbours:
            return
        region = belief.region(node, self.scope.radius)
        is_safe = belief.target.loss(region.u) < belief.population.threshold
        x = region.x[is_safe & ~belief.crashes(node.simulator, region.x)]
        planned = list(pending)
        while len(x) and (gaps := belief.gaps_to_tried(node, x, planned)).max() > _WIDEST:
            planned.append(self._request(belief, node.simulator, x[gaps.argmax()]))
            x = np.delete(x, gaps.argmax(), axis=0)
            yield planned[-1]
