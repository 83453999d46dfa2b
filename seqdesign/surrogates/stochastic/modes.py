"""A stochastic result that is the greater, or the lesser, of two responses.

A second failure mode gives results far from what the first one predicts. One smooth fit would
confidently mistake them for a wide scatter. Here each run gives the value of one response and a
bound on the other. Fitting the responses alternates with assigning the runs to them.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor

from seqdesign.probability.tensors import TINY, Array
from seqdesign.surrogates.predictor import OutputMap, Predictor, Projection
from seqdesign.surrogates.stochastic.basis import Basis
from seqdesign.surrogates.stochastic.predictor import Scattering
from seqdesign.surrogates.stochastic.regression import Regression, Results, regress

# To find outliers, a plane is fitted this many times, each time to this share of the results: those
# that fitted best.
_TRIMMINGS, _KEPT = 5, 0.7
# An outlier lies this many median absolute residuals from that plane, which is four standard
# deviations.
_OUTLYING = 6.0
_TURNS = 4  # the most rounds of fitting the responses and assigning the runs
_NO_BOUND = 10.0  # A bound that is this far from a result, in standardised units, says nothing.
_PRICE = 3.0  # the penalty in log evidence for choosing the runs of the second response
HOPELESS = 25.0  # A better assignment cannot make up a deficit of more than this in log evidence.
# A response may decide the result if it would do so with both responses moved by this many standard
# deviations of their errors.
_MAY_SHOW = 2.0


class Modes(NamedTuple):
    """Two fits, of which a result is the greater if ``side`` is 1, and the lesser if it is -1."""

    fits: list[Regression]
    side: int
    log_evidence: float


def combined_scores(each: list[Array], side: int) -> Array:
    """Return the normal scores of results, from their scores under each of the responses."""
    logs = np.sum([log_ndtr(side * scores) for scores in each], axis=0)
    return side * ndtri_exp(np.minimum(logs, -TINY))


def _outliers(results: Results, plane: Array, side: int) -> Array:
    kept = np.ones(len(plane), bool)
    for _ in range(_TRIMMINGS):
        residuals = results.values - plane @ np.linalg.lstsq(plane[kept], results.values[kept])[0]
        kept = np.abs(residuals) <= np.quantile(np.abs(residuals), _KEPT)
    return side * residuals > _OUTLYING * np.median(np.abs(residuals))


def _as_seen_by(results: Results, own: Array, side: int) -> Results:
    """Return the results as data for the one response that gave the ``own`` runs.

    A run of the other response bounds this one, unless that run is itself only a bound on that
    side.
    """
    says_nothing = ~own & (results.sides == side)
    values = results.values + side * _NO_BOUND * says_nothing
    return results._replace(values=values, sides=np.where(own, results.sides, -side))


def _log_odds_of_giving(results: Results, fit: Regression, side: int) -> Array:
    """Return the log density of each result, over the probability of staying short of it."""
    scores = (results.values - fit.centres) / fit.stds
    return -(scores**2) / 2 - np.log(fit.stds) - log_ndtr(side * scores)


def fit_modes(results: Results, basis: Basis, side: int, to_beat: float) -> Modes | None:
    """Return two responses, if some results lie far out on that side of a plane."""
    second, best = _outliers(results, results.functions[:, basis.of_a_plane], side), None
    for _ in range(_TURNS):
        if not all((results.sides[own] == 0).any() for own in (second, ~second)):
            break
        fits = [regress(_as_seen_by(results, own, side), basis) for own in (~second, second)]
        found = Modes(fits, side, sum(fit.log_evidence for fit in fits) - _PRICE)
        best = found if best is None or found.log_evidence > best.log_evidence else best
        if found.log_evidence < to_beat - HOPELESS:
            break
        first_odds, second_odds = (_log_odds_of_giving(results, fit, side) for fit in fits)
        if np.array_equal(second, second := second_odds > first_odds):
            break
    return best


class TwoModes(Predictor):
    """The greater or the lesser of two responses, which share a scale and a scatter score."""

    def __init__(self, modes: list[Scattering], side: int) -> None:
        self.modes, self._side = modes, side
        self.typical_input, self.findings = modes[0].typical_input, modes[0].findings
        for mode, other in zip(modes, reversed(modes), strict=True):
            mode.hidden_by = other, side

    def _latents(self, x: Tensor, e: Tensor | float, fidelity: int | None = None) -> list[Tensor]:
        moments = (mode.marginals(x, fidelity) for mode in self.modes)
        return [mean + std * e for mean, std in moments]

    def _is_second(self, x: Tensor, e: Tensor | float, fidelity: int | None = None) -> Tensor:
        first, second = self._latents(x, e, fidelity)
        return self._side * (second - first) > 0

    def value(self, x: Tensor, e: Tensor, fidelity: int | None = None) -> Tensor:
        pick = torch.maximum if self._side > 0 else torch.minimum
        first, second = self._latents(x, e, fidelity)
        return self.output_map().from_latent(pick(first, second))

    def median(self, x: Tensor) -> Tensor:
        first, second = (mode.median(x) for mode in self.modes)
        return torch.maximum(first, second) if self._side > 0 else torch.minimum(first, second)

    def project(self, x: Tensor, fidelity: int | None = None) -> Projection:
        first, second = (mode.project(x, fidelity) for mode in self.modes)
        is_second = self._side * (second.mean - first.mean) > 0
        loadings = [first.x * ~is_second[..., None], second.x * is_second[..., None]]
        return Projection(torch.cat(loadings, -1), second.mean.where(is_second, first.mean))

    def variance(self, points: Projection) -> Tensor:
        return self.modes[0].variance(points)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        return self.modes[0].covariance(a, b)

    def output_map(self, fidelity: int | None = None) -> OutputMap:
        return self.modes[0].output_map()

    def knows(self, fidelity: int) -> bool:
        return self.modes[0].knows(fidelity)

    def forecast(self, x: Tensor, fidelity: int | None = None) -> tuple[Tensor, Tensor]:
        (first, first_std), (second, second_std) = (m.forecast(x, fidelity) for m in self.modes)
        is_second = self._is_second(x, 0.0, fidelity)
        may_be_other = self._is_second(x, self._side * _MAY_SHOW, fidelity) != is_second
        std = torch.maximum(first_std, second_std).where(
            may_be_other, second_std.where(is_second, first_std)
        )
        return second.where(is_second, first), std

    def path_scores(self, x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        first, second = (mode.path_scores(x, count, rng) for mode in self.modes)
        return second.where(self._is_second(x, self._side * _MAY_SHOW), first)

    def parts(self, x: Tensor, e: Tensor) -> list[tuple[Predictor, Tensor]]:
        is_second = self._is_second(x, e).to(x)
        return [(self.modes[0], 1 - is_second), (self.modes[1], is_second)]

    def revealed_shares(self, x: Tensor) -> list[Tensor]:
        return [share for _, share in self.parts(x, x.new_zeros(()))]

    def scores_at(self, x: Tensor, y: Tensor) -> Array:
        return combined_scores([mode.scores_at(x, y) for mode in self.modes], self._side)
