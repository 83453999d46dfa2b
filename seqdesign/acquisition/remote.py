"""Probes that lie far outside the inputs' usual range, as corners do among several inputs.

A smooth function is at its wildest there, and would bend the GP where it matters. So such a run
serves the search alone, and joins the fit only if it has led to a failure region.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import REFUTING_STDS
from seqdesign.censoring import split
from seqdesign.experiment import Experiment, misses, results_of
from seqdesign.model.nodes import Surrogate
from seqdesign.model.state import State
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import UNBOUNDED, Probability
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.target import Target

FEWEST_INPUTS = 4  # In fewer, no probe is far out.
STEP = 0.25  # standard deviations, from a run to the other corners of its simplex
_REMOTE, _USUAL = 1.5, 0.8  # times that quantile of the other runs' distances from the origin
ALONG = np.array([0.35, 1.0])  # of the way from a simplex to its design point, where runs follow
_ASTRAY = 1.0  # standard deviations by which bounds and steps may move those runs
_MISJUDGED = 1.0  # and by which a plane that was taken far out may be too far
_LEAST_USUAL = 3.5  # standard deviations: runs near the origin do not make the others remote
_TAIL_SAMPLES = 8192  # for a rough threshold


@dataclass(frozen=True, eq=False)
class Observed:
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

    @cached_property
    def _probes(self) -> Array:
        return np.array([e.reason == "probe" for e in self.runs], bool)

    @property
    def usual_radius(self) -> float:
        """Within which most of the runs lie that are no probes."""
        distances = np.linalg.norm(self.u[~self._probes], axis=1)
        return max(np.quantile(distances, _USUAL), _LEAST_USUAL) if len(distances) else math.inf

    @property
    def remote(self) -> Array:
        return self._probes & (np.linalg.norm(self.u, axis=1) > _REMOTE * self.usual_radius)

    def plane(self, start: Array, threshold: float) -> tuple[Array, float] | None:
        """The unit normal and the distance of the limit state, by the runs beside ``start``."""
        near = np.linalg.norm(self.u - start, axis=1) < 2 * STEP
        u, excess = self.u[near], self.loss[near] - threshold
        if len(u) < 2 or not (np.abs(excess) < UNBOUNDED / 2).all():
            return None
        slopes = np.linalg.lstsq(u - u.mean(0), excess - excess.mean())[0]
        if not (size := np.linalg.norm(slopes)):
            return None
        return slopes / size, float((slopes @ u.mean(0) - excess.mean()) / size)

    def leading_to_failure(self, threshold: float, dimension: int) -> Array:
        """The simplices whose plane led to an unforeseen failure, and the failures behind it.

        A simplex that led nowhere lies where the function is merely wild.
        """
        failing, led = ~(self.loss < threshold), np.zeros(len(self.u), bool)
        beside = cdist(self.u, self.u) < 2 * STEP
        alone = beside.sum(1) <= dimension
        missed = [any(stds >= REFUTING_STDS for _, stds in misses(e).values()) for e in self.runs]
        witnesses = self.u[failing & alone & missed & self._probes]
        for i in np.flatnonzero(failing & ~alone):
            if not led[i] and (plane := self.plane(self.u[i], threshold)):
                normal, distance = plane
                # A run on the way there lies off the normal as the simplex does, or else on it.
                across = self.u[i] - (self.u[i] @ normal) * normal
                offsets = witnesses - np.outer(witnesses @ normal, normal)
                near = distance < self.usual_radius + _MISJUDGED
                expected = np.outer(1 - (ALONG if near else ALONG[-1:]), across)
                if (cdist(offsets, expected) < _ASTRAY).any():
                    led |= beside[i] | (failing & alone & (self.u @ normal > distance - _MISJUDGED))
        return led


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
        led = seen.leading_to_failure(_threshold(joint.on(without)), len(scores.directions.basis))
        state = state.with_evidence(state.evidence.setting_aside(node, seen.x[remote & ~led]))
    return state
