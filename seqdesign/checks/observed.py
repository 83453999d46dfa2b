"""A simulator's runs as the checks see them: where each lies, and whether it was a surprise."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.initial import CORNER
from seqdesign.censoring import Result, typical
from seqdesign.experiment import Experiment, by_output, results_of
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import TINY, Array, among
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.surrogates.evidence import SPARE_RESULTS

# The next three are prediction errors, as shares of the range of the results.
GROSSLY = 0.2  # A smaller miss near the other runs is left to the GP.
# A corner that the other runs predict this well is part of the same smooth response.
_SLIGHTLY = 0.1
_OUTLYING = 0.35  # A corner that they miss by this much is not.
# A failure was foreseen if its predicted excess over the limit was at least this share of its
# actual excess. A steep mode that hides behind a known one gives a far larger excess.
_ABOUT = 0.5
FOLLOW_UP = "follow-up"  # the name of the check in follow_up.py
# A simplex of more runs than this is put off for as long as it may prove needless.
CHEAP_SIMPLEX = 10
STEP = 0.25  # The distance from a run to those that follow it up, in standard deviations.
# The step of finite differences through the cheap nodes, in standard deviations.
_DIFFERENCE = 1e-4


class Observed:
    """A simulator's runs at the present design that gave every needed result.

    ``belief`` must be joint, which means that the parameters are among its inputs.

    Attributes:
        x, u: their inputs, and the standard normal points that give those.
    """

    def __init__(self, belief: BeliefState, node: Surrogate) -> None:
        self._belief, self._node = belief, node
        self._names = [name for name in belief.view.emulated[node] if name in node.results]
        done = (run for run in belief.runs_at_design(node.simulator) if run.state == "done")
        self.runs = [run for run in done if results_of(run).keys() >= {*self._names}]
        self.x = node.signature.of_runs(self.runs)
        self.u = belief.scores(node).locate(self.x)

    def _excess(self, results: Sequence[Mapping[str, Result]]) -> Array:
        if not results:
            return np.zeros(0)
        target, node = self._belief.target, self._node
        columns = {k: np.array([typical(each[k]) for each in results]) for k in self._names}
        columns[node.crash_name] = np.zeros(len(results))
        values = target.view.as_observed(node, self.u, columns, target.worst)
        return target.loss_of(values) - self._belief.population.threshold

    @cached_property
    def excess(self) -> Array:
        """By how much the loss of each run passes the limit. It is negative for a safe run."""
        return self._excess([results_of(run) for run in self.runs])

    def slopes(self, row: int) -> Array | None:
        """Return the gradient of a run's excess in ``u``, if it has every derivative."""
        belief, node, x = self._belief, self._node, self.x[row]
        shifted = self.u[row] + _DIFFERENCE * np.vstack([0 * self.u[row], np.eye(self.u.shape[1])])
        inputs = belief.view.inputs_of(node, shifted)
        moves, columns = inputs - inputs[0], {node.crash_name: np.zeros(len(shifted))}
        for name in self._names:
            columns[name] = np.full(len(shifted), typical(results_of(self.runs[row])[name]))
            if name in belief.view.minor:
                continue
            audit = belief.state.predictor(name).findings.audit
            if not audit or not len(own := audit.runs[among(audit.runs.x, x[None])]):
                return None
            columns[name] += np.where(moves != 0, moves * own.gradients[0], 0.0).sum(1)
        values = belief.view.as_observed(node, shifted, columns, belief.target.worst)
        loss = belief.target.loss_of(values)
        slopes = (loss[1:] - loss[0]) / _DIFFERENCE
        return slopes if np.isfinite(slopes).all() and slopes.any() else None

    @cached_property
    def _foreseen(self) -> Array:
        """Which runs were predicted, when requested, to fail by about as much as they did."""
        unknown = dict.fromkeys(self._names, math.nan)
        predicted = [by_output(run, run.predicted) for run in self.runs]
        return self._excess([unknown | each for each in predicted]) >= _ABOUT * self.excess

    @cached_property
    def _misfits(self) -> Array:
        return self._belief.view.misfits(self._node, self.x)

    def _mask(self, condition: Callable[[Experiment], bool]) -> Array:
        return np.array(list(map(condition, self.runs)), bool)

    @cached_property
    def followed_up(self) -> Array:
        """Which runs have a follow-up run beside them."""
        beside = cdist(self.u, self.u) < 2 * STEP
        np.fill_diagonal(beside, False)
        return (beside & self._mask(lambda run: run.check == FOLLOW_UP)).any(1)

    @cached_property
    def _on_the_way(self) -> Array:
        """Whether each column's run is a follow-up between the origin and each row's run."""
        squares = (self.u**2).sum(1).clip(min=TINY)
        shares = self.u @ self.u.T / squares[:, None]  # of the way to each row's run
        aside = squares - shares**2 * squares[:, None]
        is_on_the_way = (shares > 0) & (shares < 1) & (aside < (2 * STEP) ** 2)
        np.fill_diagonal(is_on_the_way, False)
        return is_on_the_way & self._mask(lambda run: run.check == FOLLOW_UP)

    def _foreseen_by_the_others(self, rows: Array, predict: Callable[[str, Array], Array]) -> Array:
        """Return which runs in the mask ``rows`` the others predict to fail by about as much.

        A small misfit does not show that. A transform may squeeze all failures together, and a
        follow-up on the way to a run may predict it and say nothing of the region around it. So
        this prediction is in the node's units, and is made without such a follow-up.
        """
        results = [dict(results_of(run)) for run in self.runs]
        names = [name for name in self._names if name in self._belief.view.major(self._node)]
        for row, name in itertools.product(np.flatnonzero(rows).tolist(), names):
            together = np.vstack([self.x[row], self.x[self._on_the_way[row]]])
            if not math.isnan(predicted := float(predict(name, together)[0])):
                results[row][name] = predicted
        return rows & (self._excess(results) >= _ABOUT * self.excess)

    @cached_property
    def _failing(self) -> Array:
        """Which runs failed with a result that has a slope to follow.

        No run of a stochastic simulator has one. It may fail anywhere by chance, and runs side by
        side do not show its slope. Its surrogate fits odd results as a second response instead,
        which attracts runs there.
        """
        if self._node.stochastic:
            return np.zeros(len(self.runs), bool)
        belief, failing = self._belief, (self.excess >= 0) & (self.excess < UNBOUNDED / 2)
        # Like a collapse, a result at a cap has no slope to follow.
        caps = {cap for found in belief.findings(self._node) for cap in found.caps}
        failing &= self._mask(lambda run: caps.isdisjoint(results_of(run).values()))
        if any(found.no_result for found in belief.findings(self._node)):  # A marker is no failure.
            failing &= ~belief.view.gives_no_result(belief.view.major(self._node), self.x)
        return failing

    @cached_property
    def unforeseen_corners(self) -> Array:
        """Which corners failed, and were not predicted to when they were asked for."""
        corners = self._failing & self._mask(lambda run: run.check == CORNER)
        return corners & ~self._foreseen if corners.any() else corners

    @cached_property
    def surprising(self) -> Array:
        """Which runs of the checks failed in a way that the surrogate does not account for.

        A probe near the other runs is surprising if it grossly missed its prediction. A corner lies
        where predictions are vague, so its failure is surprising unless it was predicted, either
        when it was asked for or by the other results since.
        """
        belief, corners = self._belief, self.unforeseen_corners
        refuting = self._mask(lambda run: run.reason == "probe" and belief.refuted_by(run, GROSSLY))
        if corners.any():
            fitting = corners & ~self.followed_up & (self._misfits < _SLIGHTLY)
            corners = corners & ~self._foreseen_by_the_others(fitting, belief.view.left_out)
        return corners | (refuting & self._failing)

    def passes_cross_validation(self, row: int) -> bool:
        """Return whether a surrogate that is fitted afresh without a failed run still foresees it.

        A learned direction has a parameter for each input, so it can be turned until a few distant
        failures seem to predict one another. Only a new fit shows that, and a new fit is slow.
        """
        alone = np.arange(len(self.runs)) == row
        return bool(self._foreseen_by_the_others(alone, self._belief.view.refitted_without)[row])

    @cached_property
    def outlying(self) -> Array:
        """Which surprising runs are far from what all the others predict.

        Such a run has distorted the GP, so the GP's design points cannot be taken to explain it.
        """
        # With fewer runs, the surrogate cannot yet tell a steeply rising response from a second
        # mode.
        d = self._node.dimension
        fewest = d + SPARE_RESULTS if d <= CHEAP_SIMPLEX else 2 * (d + 1)
        if len(self.runs) < fewest or not self.surprising.any():
            return np.zeros(len(self.runs), bool)
        return self.surprising & (self._misfits > _OUTLYING)
