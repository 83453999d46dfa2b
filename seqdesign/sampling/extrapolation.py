"""How much of a CVaR comes from results that are worse than any run has given.

A CVaR is a mean over the whole tail, so a response that steepens beyond the last run can change it
by any amount. No GP can foresee that. So the part that is extrapolated is stated, and it counts in
the error as uncertain by a large factor.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import Array, among
from seqdesign.sampling.estimate import Estimate, errors_of, with_spread, with_warnings
from seqdesign.sampling.measures import ConditionalValueAtRisk
from seqdesign.sampling.population import Population
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.spread import SCORES, Spread

# The extrapolated part is taken to be wrong by a lognormal factor. With this standard deviation of
# its logarithm, the 95% interval allows for a response that steepens thirtyfold, as after yielding.
_LOG_STD = 1.75
STD_OF_ITS_FACTOR = math.sqrt(math.expm1(_LOG_STD**2) * math.exp(_LOG_STD**2))
# A run counts as evidence about a failure mode if it goes at least this share as far towards that
# mode as towards any other.
_ALIGNED = 0.75
_NOTABLE = 0.01  # warn if more than this share of the excess over the VaR is extrapolated


@dataclass(frozen=True, eq=False)
class TailSamples:
    """The samples that lie beyond the VaR, at the surrogates' medians.

    Attributes:
        weights: the samples' weights within the tail, which sum to about one.
        modes: for each sample, the index of the design point that it is nearest to.
    """

    population: Population
    u: Array
    weights: Array
    loss: Array
    modes: Array

    @classmethod
    def of(cls, population: Population) -> "TailSamples | None":
        """Return the tail of a CVaR, or None for another quantity or if no sample lies in it.

        The population must have the parameters among its inputs.
        """
        measure, centres = population.target.measure, population.design_points
        inside = population.defined_loss > population.threshold
        if not (isinstance(measure, ConditionalValueAtRisk) and inside.any()):
            return None
        u, weights = population.u[inside], population.weights[inside] / measure.probability
        nearness = u @ centres.T - (centres**2).sum(1) / 2
        modes = nearness.argmax(1) if len(centres) else np.zeros(len(u), int)
        return cls(population, u, weights, population.defined_loss[inside], modes)

    @property
    def mean_excess(self) -> float:
        """The distance from the VaR to the CVaR."""
        return float(self.weights @ (self.loss - self.population.threshold))

    @property
    def value(self) -> float:
        """The CVaR of the loss."""
        return self.population.threshold + self.mean_excess

    def _speaking_for_modes(self, node: Surrogate, x: Array) -> Array:
        """Return, for each mode and each run, whether the run lies towards that mode."""
        view, centres = self.population.target.view, self.population.design_points
        if len(centres) < 2:
            return np.ones((1, len(x)), bool)
        along = centres @ InputScores(view, node).locate(x).T
        along /= np.linalg.norm(centres, axis=1, keepdims=True).clip(min=1)
        return along >= _ALIGNED * along.max(0).clip(min=0)

    def beyond_the_results(self, node: Surrogate, x: Array) -> Array:
        """Return how much of each sample's loss rests on values that no run at ``x`` has given.

        It is the amount by which the loss would fall if each output were held within the range of
        its results.
        """
        target, ranges = self.population.target, {}
        for name in (name for name in target.view.major(node) if name in node.results):
            runs = target.state.evidence.best_runs(name)
            runs = runs[among(runs.x, x) & np.isfinite(runs.y)]
            speaking = self._speaking_for_modes(node, runs.x)
            # For a mode with no run of its own, the range is the median result alone.
            typical = np.median(runs.y) if len(runs) else math.nan
            results = np.c_[np.where(speaking, runs.y, typical), np.full(len(speaking), typical)]
            ranges[name] = results.min(1)[self.modes], results.max(1)[self.modes]
        supported = target.loss_of(target.view.within_ranges(self.u, ranges))
        return (self.loss - np.fmax(supported, self.population.threshold)).clip(min=0)


def _widened(spread: Spread, part: float, sign: float) -> Spread:
    factors = np.exp(sign * _LOG_STD * SCORES)
    return Spread.at_scores(spread.quantiles(ndtr(SCORES)) + sign * part * (factors - 1))


def with_extrapolation(
    estimate: Estimate, population: Population, runs: Mapping[Surrogate, Array]
) -> Estimate:
    """Add to a CVaR the share of it that is extrapolated, and the error of that share.

    An estimate of any other quantity is returned unchanged.

    Args:
        runs: the inputs of each simulator's runs that count.
    """
    tail, spread = TailSamples.of(population), errors_of(estimate).spread
    if tail is None or spread is None:
        return estimate
    part = sum(float(tail.weights @ tail.beyond_the_results(*pair)) for pair in runs.items())
    share = min(part / abs(estimate.value), 1.0) if estimate.value else float(part > 0)
    estimate = replace(estimate, extrapolated=share)
    if part > _NOTABLE * tail.mean_excess:
        warning = (
            f"About {share:.2%} of the value comes from results that are worse than any run has "
            "given. The response may steepen there, so the interval has been widened on that side. "
            "Add runs deeper in the tail, or make the simulator give numbers there."
        )
        estimate = with_warnings(estimate, warning)
    sign = population.target.measure.sign
    return with_spread(estimate, _widened(spread, part, sign)) if part else estimate
