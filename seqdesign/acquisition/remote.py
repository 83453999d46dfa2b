"""Probes that lie far outside the inputs' usual range, as corners do among several inputs.

A smooth function is at its wildest there, and would bend the GP where it matters. So such a run
serves the search alone, and joins the fit only if it has led to a failure region.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.censoring import split
from seqdesign.experiment import Experiment, results_of
from seqdesign.model.nodes import Surrogate
from seqdesign.model.state import State
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import Probability
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.target import Target

FEWEST_INPUTS = 4  # in fewer, no probe is far out, and a GP finds its own way from a surprise
STEP = 0.25  # standard deviations, from a run to the other corners of its simplex
_REMOTE, _USUAL = 1.5, 0.8  # times that quantile of the other runs' distances from the origin
_TAIL_SAMPLES = 8192  # for a rough threshold


class Observed(NamedTuple):
    """A simulator's runs that gave every result: their inputs, their ``u`` and their loss."""

    runs: list[Experiment]
    x: Array
    u: Array
    loss: Array

    @classmethod
    def of(
        cls, joint: Target, node: Surrogate, scores: InputScores, settled: Sequence[Experiment]
    ) -> "Observed":
        names = [name for name in joint.view.emulated[node] if name in node.results]
        own = (e for e in settled if e.label == node.simulator.label)
        runs = [e for e in own if e.state == "done" and results_of(e).keys() >= {*names}]
        x = node.signature.of_runs(runs)
        results = {k: np.array([split(results_of(e)[k])[0] for e in runs]) for k in names}
        results[node.crash_name] = np.zeros(len(runs))
        u = scores.locate(x)
        return cls(runs, x, u, joint.loss_of(joint.view.as_observed(node, u, results, joint.worst)))

    @property
    def remote(self) -> Array:
        probes = np.array([e.reason == "probe" for e in self.runs], bool)
        distances = np.linalg.norm(self.u, axis=1)
        if probes.all():
            return ~probes
        return probes & (distances > _REMOTE * np.quantile(distances[~probes], _USUAL))


def _threshold(joint: Target) -> float:
    if isinstance(joint.measure, Probability):
        return joint.measure.limit
    u = sobol_normal(_TAIL_SAMPLES, joint.layout.u_size, stream(0, "threshold"))
    weights = np.full(len(u), 1 / len(u))
    return float(joint.measure.threshold(np.nan_to_num(joint.loss(u)), weights))


def with_remote_aside(target: Target, settled: Sequence[Experiment]) -> State:
    """The state in which the remote probes are kept out of the fits, unless they were traced."""
    state = target.state
    probed = {e.name for e in settled if e.reason == "probe"}
    for node in target.view.surrogates if target.view.has_runs else ():
        if node.name not in probed or node.dimension < FEWEST_INPUTS:
            continue
        joint = target.on(state).joined()
        scores = InputScores(joint.view, node)
        seen = Observed.of(joint, node, scores, settled)
        if not (remote := seen.remote).any():
            continue
        without = state.with_evidence(state.evidence.setting_aside(node, seen.x[remote]))
        failing = ~(seen.loss < _threshold(joint.on(without)))
        beside = cdist(seen.u, seen.u) < 2 * STEP
        traced = failing & (beside.sum(1) > len(scores.directions.basis))
        kept = beside[traced].any(0) | (failing & traced.any())
        state = state.with_evidence(state.evidence.setting_aside(node, seen.x[remote & ~kept]))
    return state
