"""Choosing a test's settings, such as the level of a proof load or the place of a gauge.

A numerical result is valued as if it were normally distributed. A result that is only a pass or a
failure is informative mainly because it cuts off a tail, so it is valued by reweighting draws of
the parameters.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import entr
from scipy.stats import qmc

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import DesignVariable, Measurement, Time
from seqdesign.inference.state import State
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor
from seqdesign.sampling.double_loop import Effort, Outer, outer_loop

# The number of settings that are tried when one setting is free, and when several are.
_ON_A_LINE, _IN_A_BOX = 17, 32
# The best settings are refined in _ZOOMS rounds, each in a box that is _ZOOM times smaller.
_ZOOMS, _ZOOM = 2, 5
# _TRIALS results are simulated to find what a test can give. If they take at most _FEW_OUTCOMES
# values, the test is treated as discrete, like a pass or a count.
_TRIALS, _FEW_OUTCOMES = 256, 8
# Enough draws of the parameters to see a test cut off a tail of 1%.
_EFFORT = Effort(draws=1024, kept=128)
# A simulated decision must clear its target by this multiple of the required sigmas, so that noise
# in the draws does not lead to a test that falls just short.
_MARGIN = 2.0
# The value of removing all of the spread, relative to that of reaching the decision.
_PROGRESS = 0.2


class Decision(NamedTuple):
    """What is to be decided. The fields mean the same as in ``Decided``."""

    target: float
    sigmas: float
    confidence: float


def loading(state: State, test: Measurement, settings: Array, rough: bool = False) -> Array:
    """Return the correlation of a test's next result with each of the parameters' axes."""
    return state.posterior.loading(state.likelihood(test, tuple(settings.tolist())), rough)


def _now(state: State) -> dict[str, float]:
    """Return the present time by name, since an inspection can be bought only at that time.

    If no present time is known, it is the start of the time's range.
    """
    return {time.name: max(state.now, time.low) for time in state.graph.of_kind(Time)}


def possible_settings(belief: BeliefState, test: Measurement) -> Array:
    """Return ``n x k`` settings to try for a test, spread over their ranges.

    A setting that the design fixes is held at that value.
    """
    design = _now(belief.state) | dict(belief.state.design)
    variables = [belief.state.graph.node(name, DesignVariable) for name in test.settings.names]
    ends = [(design[v.name],) * 2 if v.name in design else (v.low, v.high) for v in variables]
    low, high = np.reshape(ends, (-1, 2)).T
    if not (free := int((low < high).sum())):
        return low[None]
    if free == 1:
        return np.linspace(low, high, _ON_A_LINE)
    return low + (high - low) * qmc.Sobol(len(low), rng=belief.rng("settings")).random(_IN_A_BOX)


def few_outcomes(state: State, test: Measurement, options: Array) -> list[float]:
    """Return the possible results of a test with a discrete likelihood, or else an empty list."""
    found: set[float] = set()
    z = state.posterior.cloud[1][:_TRIALS]
    for settings in options.tolist() if test.likelihood else ():
        drawn = state.likelihood(test, tuple(settings)).simulate(z, stream(0, "outcomes"))
        if len(found := found | set(drawn[np.isfinite(drawn)].tolist())) > _FEW_OUTCOMES:
            return []
    return sorted(found)


class Particles:
    """Weighted draws of the unknowns, with the quantity at each. They are drawn on first use."""

    def __init__(
        self, belief: BeliefState, pending: Sequence[Experiment], decision: Decision | None
    ) -> None:
        self._belief, self._pending, self._decision = belief, pending, decision

    @cached_property
    def _outer(self) -> Outer:
        return outer_loop(self._belief.population, _EFFORT, self._belief.rng("particles"))

    @cached_property
    def _z(self) -> Array:
        e = self._outer.e[:, self._belief.view.layout.parameter_columns]
        return as_array(self._belief.state.posterior.transport(as_tensor(e)))

    def _split(
        self, weights: Array, test: Measurement, settings: Array, outcomes: list[float]
    ) -> Array:
        """Return the joint probability of each outcome and each draw, as ``outcomes x draws``."""
        likelihood = self._belief.state.likelihood(test, tuple(settings.tolist()))
        return weights * np.exp(likelihood.log_predictive(self._z, outcomes))

    def _cases(self, test: Measurement, outcomes: list[float]) -> Array:
        """Return ``cases x draws`` weights for the likeliest results of the pending tests."""
        cases = self._outer.weights[None]
        for settings in test.settings.of_runs(e for e in self._pending if e.name == test.name):
            cases = np.vstack([self._split(case, test, settings, outcomes) for case in cases])
            cases = cases[np.argsort(-cases.sum(1))[:_FEW_OUTCOMES]]
        return cases

    def _left(self, cases: Array) -> tuple[float, float]:
        """Return the quantity's std and the doubt about the decision, averaged over the cases."""
        values, chances = self._outer.values, cases.sum(1)
        weights = cases / (chances[:, None] + TINY)
        means = weights @ values
        stds = np.sqrt((weights * (values - means[:, None]) ** 2).sum(1))
        chances = chances / (chances.sum() + TINY)
        if self._decision is None:
            return chances @ stds, 0.0
        target, sigmas, confidence = self._decision
        below = (weights @ (values < target)).clip(0, 1)
        decided = (below >= confidence) & (target - means > _MARGIN * sigmas * stds)
        decided |= (1 - below >= confidence) & (means > target)
        # An open decision needs at least one more test, and about another for each bit of entropy.
        bits = (entr(below) + entr(1 - below)) / np.log(2)
        return chances @ stds, chances @ (~decided * (1 + bits))

    def best_settings(
        self, test: Measurement, options: Array, outcomes: list[float]
    ) -> tuple[Array, float]:
        """Return the best settings, and the share of the std that they should remove.

        The best settings leave the least doubt about the decision, and the least spread.
        """
        cases = self._cases(test, outcomes)
        spread, _ = self._left(cases)

        def after(settings: Array) -> tuple[float, float]:
            split = np.vstack([self._split(case, test, settings, outcomes) for case in cases])
            std, doubt = self._left(split)
            return doubt + _PROGRESS * std / (spread + TINY), 1 - std / (spread + TINY)

        low, high = options.min(0), options.max(0)
        best = min(options, key=after)
        for zoom in range(1, _ZOOMS + 1):
            nearby = best + (options - (low + high) / 2) / _ZOOM**zoom
            best = min([best, *nearby.clip(low, high)], key=after)
        return best, after(best)[1]
