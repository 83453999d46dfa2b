"""Runs that test a simulator's gradients against its own results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import among

# The most runs of this check. Three settle a disagreement, and a disagreement in another place may
# need as many again.
_MOST_TESTS = 6


class GradientTest(Check):
    """A check of a simulator's gradients by a run beside an earlier one.

    One such run is always made. Two more follow if its result disagrees with the gradient.
    """

    name = "gradient"
    purpose = "This run lies beside an earlier one, to test the gradient against the results."

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        solver = node.simulator
        audits = [found.audit for found in belief.findings(node) if found.audit]
        waiting = [run for run in pending if run.label == solver.label and run.check == self.name]
        ended = [run for run in belief.settled_of(solver) if run.check == self.name]
        if not audits or waiting or len(ended) >= _MOST_TESTS:
            return
        wanted = [audit.next_test for audit in audits if audit.next_test is not None]
        if not (wanted or any(run.state == "done" for run in ended)):
            wanted = [audit.first_test for audit in audits if audit.first_test is not None]
        for x in (node.clip(point[None]) for point in wanted):
            if not among(x, belief.tried(solver, pending)).any():
                # It is not marked as a probe, since a missed prediction is no sign of a hidden
                # mode.
                yield replace(self._request(belief, solver, x[0]), reason="gain")
                return
