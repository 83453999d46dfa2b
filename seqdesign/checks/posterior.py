"""A run where the parameters' posterior lies, if tests are compared with a surrogate.

The posterior was computed from that surrogate, so one run must confirm that the surrogate is right
there.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.inference.calibration_bias import inputs_at
from seqdesign.probability.tensors import Array

# The bulk of the posterior is the central share _BULK of _DRAWS draws from it.
_BULK, _DRAWS = 0.8, 128
# A run this far outside the bulk still counts. The unit is the radius of the region that the priors
# cover.
_LEEWAY = 0.1
# The most runs for each group of test results, since a noisy simulator misses every prediction.
_MOST_RUNS = 6


def _unconfirmed(
    belief: BeliefState, node: Surrogate, x: Array, pending: Sequence[Experiment]
) -> Array | None:
    """Return the point of ``x`` in the posterior's bulk that is furthest from any run.

    Return None if a run in the bulk is pending or has agreed with its prediction, or if too many
    have been made there.
    """
    solver, region = node.simulator, belief.region(node)
    centre = x[[region.distances(x, x).sum(1).argmin()]]
    reach = np.quantile(region.gaps(x, centre), _BULK) + _LEEWAY
    asked = [e for e in (*belief.settled, *pending) if e.label == solver.label]
    foretold = [e for e in asked if e.reason in ("gain", "probe")]
    gaps = region.gaps(node.signature.of_runs(foretold), centre)
    near = [e for e, gap in zip(foretold, gaps, strict=True) if gap < reach]
    agreed = any(e.state != "failed" and not belief.refuted_by(e) for e in near)
    if agreed or len(near) >= _MOST_RUNS:
        return None
    x = x[(region.gaps(x, centre) < reach) & ~belief.crashes(solver, x)]
    gaps = region.gaps(x, belief.explored(solver, pending))
    return x[gaps.argmax()] if gaps.any() else None


class AtThePosterior(Check):
    name = "posterior"
    purpose = (
        "This run is at the values of the parameters that the measurements point to, to confirm "
        "that the measurements were read correctly."
    )

    def requests(self, belief: BeliefState, pending: Sequence[Experiment]) -> Iterator[Experiment]:
        """Yield the runs still needed, also for simulators that only the tests depend on."""
        for node in belief.surrogates if belief.view.used_parameters else ():
            yield from self._of_simulator(belief, node, pending)

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        posterior = belief.state.posterior
        for likelihood in posterior.emulated:
            if node in likelihood.view.surrogates:
                points = inputs_at(likelihood, node, posterior.cloud[1][:_DRAWS])
                if (x := _unconfirmed(belief, node, points, pending)) is not None:
                    yield self._request(belief, node.simulator, x)
