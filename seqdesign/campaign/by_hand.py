"""Tests that have no function to call, which a campaign that runs by itself has to leave out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.candidates import NEGLIGIBLE, candidates, look_ahead
from seqdesign.acquisition.settings import LOOK_AHEAD
from seqdesign.experiment import Experiment
from seqdesign.graph.graph import Graph


def is_by_hand(graph: Graph, request: Experiment) -> bool:
    source = graph.source_of(request)
    return source.is_test and source.run is None


def without_lab_requests(graph: Graph, experiments: Iterable[Experiment]) -> list[Experiment]:
    """Return the experiments, with pending tests that have no function shown as cancelled.

    They stay pending in the file.
    """
    return [
        replace(e, state="cancelled") if e.state == "pending" and is_by_hand(graph, e) else e
        for e in experiments
    ]


def tests_that_would_help(belief: BeliefState) -> Iterator[str]:
    """Yield advice about each test that has no function but would reduce the uncertainty."""
    graph = belief.state.graph
    requests = (test.sources[0] for test in belief.working_tests)
    if not (belief.started and belief.view.used_parameters and any(not r.run for r in requests)):
        return
    if belief.criterion not in LOOK_AHEAD:
        belief = belief.about(belief.target, criterion="H3")
    for found in candidates(belief, look_ahead(belief, ()), ()):
        if is_by_hand(graph, found.experiment) and found.gain > NEGLIGIBLE:
            yield (
                f"The test {found.experiment.name!r} has no function to call, so it was left out. "
                f"One more would remove about {100 * found.gain:.2g}% of the remaining "
                "uncertainty. Request it with ask, and enter its result with tell."
            )
