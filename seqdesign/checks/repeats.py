"""A close repeat of an earlier run, which tests a simulator for numerical noise.

Between runs that lie far apart, noise and fine detail look alike, and a GP can pass through noisy
results with confidence. Two runs side by side tell them apart, so every campaign makes one such
pair before it stops.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.checks.gradients import GradientTest
from seqdesign.checks.observed import Observed
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import Array, among
from seqdesign.surrogates.findings import Findings

# The distance from a run to its repeat, in standard deviations. A smooth function is straight over
# this distance, and the error of a mesh is not.
_STEP = 0.02
_CLOSE = 2 * _STEP  # Two runs that are nearer to each other than this count as a pair.
_PAIRS_IF_SUSPECTED = 2  # The first pair may have agreed by chance.
# The pairs needed once noise is found. A GP can take most of the noise for detail, and then only
# the pairs tell its size. That size comes out below a third of the truth one time in four from one
# pair, and one time in fifty from four pairs.
_PAIRS_IF_NOISY = 4


def _are_close(belief: BeliefState, node: Surrogate, a: Array, b: Array) -> Array:
    """Return, for each run in ``a`` and each in ``b``, whether the two make a pair."""
    locate, held = belief.scores(node).locate, ~belief.movable(node)
    alike = np.isclose(a[:, None, held], b[:, held], atol=0).all(-1)
    return alike & (cdist(locate(a), locate(b)) < _CLOSE)


def _with_numbers(belief: BeliefState, node: Surrogate) -> Array:
    """Return the inputs of the runs whose results are plain numbers that the GPs are fitted to."""
    x = belief.points(node.simulator)
    for name in belief.view.major(node):
        if name in node.results:
            runs = belief.state.evidence.best_runs(name)
            x = x[among(x, runs.x[runs.ordinary])]
    return x


def _repeat(
    belief: BeliefState, node: Surrogate, pending: Sequence[Experiment], pairs: int
) -> Iterator[Array]:
    """Yield a near repeat of the run nearest to the event, unless there are enough ``pairs``."""
    view, population = belief.view, belief.population
    tried = belief.tried(node.simulator, pending)
    # A gradient test does not count as a pair, because it may lie far from the event. The pair that
    # is made here tests the gradient again near the event.
    tests = (
        run
        for run in belief.runs_at_design(node.simulator, pending)
        if run.check == GradientTest.name
    )
    tried = tried[~among(tried, node.signature.of_runs(tests))]
    if np.triu(_are_close(belief, node, tried, tried), 1).sum() >= pairs:
        return
    runs = _with_numbers(belief, node)
    u = belief.scores(node).locate(runs)
    # The repeat steps towards the median inputs, which keeps it within any bounds.
    (median,) = node.clip(view.inputs_of(node, np.zeros((1, view.layout.u_size))))
    radii = np.linalg.norm(u, axis=1)
    steps = (median - runs) * belief.movable(node) * _STEP / radii.clip(min=_CLOSE)[:, None]
    unpaired = _are_close(belief, node, runs, tried).sum(1) == 1
    repeats = node.clip(runs + steps)
    usable = unpaired & (radii > _CLOSE) & (repeats != runs).any(1)
    # A run beside a surprising failure would make that failure seem to be predicted by the others.
    seen = Observed(belief, node)
    usable &= ~among(runs, seen.x[seen.surprising])
    # Where an input is a curved function of others, such a step can be too long to make a pair.
    usable &= _are_close(belief, node, repeats, runs).diagonal()
    if usable.any():
        log_density = log_ndtr(-population.margins.eta) - (population.u**2).sum(1) / 2
        distances = np.linalg.norm(u - population.u[log_density.argmax()], axis=1)
        nearest = np.where(usable, distances, np.inf).argmin()
        yield repeats[nearest]


def _pairs_needed(findings: Findings) -> int:
    if findings.noise_found:
        return _PAIRS_IF_NOISY
    return _PAIRS_IF_SUSPECTED if findings.noise_suspected else 1


class Repeat(Check):
    """A check for numerical noise by pairs of nearly equal runs.

    Each simulator needs one pair even if its noise is declared, because the true noise may be
    larger. A simulator in which noise was found needs enough pairs to measure it.
    """

    name = "repeat"
    purpose = "This run nearly repeats an earlier one, to test the simulator for numerical noise."

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        if node.stochastic:  # All of its scatter is learned, from every run.
            return
        pairs = max(map(_pairs_needed, belief.findings(node)))
        for x in _repeat(belief, node, pending, pairs):
            # It is not marked as a probe: it measures the noise, and a missed prediction is no sign
            # of a hidden failure mode.
            yield replace(self._request(belief, node.simulator, x), reason="gain")
