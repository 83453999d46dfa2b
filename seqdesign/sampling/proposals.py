"""Drawing importance samples: from a proposal, weighted by the true density of what is drawn."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from seqdesign.inference.correction import Correction
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import sobol_normal, systematic_choice
from seqdesign.probability.tensors import Array

# Draw this many useful candidates for each one kept, so that thinning adds little error.
_SPARE = 2.0
_EVEN = 0.7  # if more than this share of the candidates is useful, none is thinned out
_OUTSKIRTS = 0.1  # the share of the samples that go to far parts of a posterior
_PILOT = 64  # trial samples of each component, to see what share of them the thinning would keep
# A component that loses many candidates is given more of them. That compensation stops growing once
# it keeps less than this fraction of the usual share.
_HOPELESS = 0.3
_MAX_CANDIDATES = 2**20  # beyond this the likelihoods would take longer than the estimate


@dataclass(frozen=True)
class Box:
    """A uniform proposal on a cube, which needs no design points.

    The default cube leaves out a probability of about 1e-12 beyond each face.
    """

    dimension: int
    half_width: float = 7.0

    @property
    def floor(self) -> float:
        return (math.sqrt(2 * math.pi) / (2 * self.half_width)) ** self.dimension

    def sample(
        self, count: int, rng: np.random.Generator, sobol: bool = True
    ) -> tuple[Array, Array]:
        u = self.half_width * (2 * ndtr(sobol_normal(count, self.dimension, rng)) - 1)
        return u, -0.5 * (u**2).sum(1) - math.log(self.floor * count)


class Draws(NamedTuple):
    """Points in random order, and their log weights, which sum to about one.

    Attributes:
        trials: how many plain Monte Carlo samples they are worth, wherever an event lies.
        scale_error: the relative standard error of a factor common to all the weights.
    """

    points: Array
    log_weights: Array
    trials: float
    scale_error: float = 0.0


def draw(
    proposal: NormalMixture | Box,
    count: int,
    rng: np.random.Generator,
    correction: Correction | None = None,
    sobol: bool = False,
) -> Draws:
    """Draw ``count`` points. With a ``correction`` they are weighted by the true posterior.

    If the posterior is a thin ridge, most candidates miss it. A candidate costs only a likelihood,
    so many are drawn and then thinned to ``count``, before anything expensive is evaluated.
    """
    if correction is None:
        return Draws(*proposal.sample(count, rng, sobol), max(proposal.floor * count, 1.0))
    assert isinstance(proposal, NormalMixture)
    proposal = proposal.blend(correction.outskirts(proposal.dimension), _OUTSKIRTS)
    pilots = [NormalMixture([c]).points(_PILOT, rng) for c in proposal.components]
    keeps = correction.worth(correction(np.vstack(pilots))).reshape(-1, _PILOT).mean(1)
    error = correction.error
    if proposal.weights @ keeps > _EVEN or count >= _MAX_CANDIDATES:
        points = proposal.points(count, rng, sobol)
        log_factors = correction(points)
        worth = correction.worth(log_factors)
        log_factors -= math.log(count)
    else:
        # A component that loses more of its candidates gets more, so that each keeps its share.
        boosts = 1 / keeps.clip(min=_HOPELESS * correction.efficiency)
        pairs = zip(proposal.components, boosts, strict=True)
        proposal = NormalMixture([replace(c, weight=c.weight * boost) for c, boost in pairs])
        wanted = math.ceil(min(_SPARE * count / (proposal.weights @ keeps), _MAX_CANDIDATES))
        points = proposal.points(wanted, rng, sobol)
        log_factors = correction(points)
        worth = correction.worth(log_factors)
        chance = _inclusion(worth, count)
        kept = rng.permutation(systematic_choice(chance, count, rng))
        points, log_factors = points[kept], log_factors[kept] - np.log(wanted * chance[kept])
        error = math.hypot(error, worth.std() / worth.mean() / math.sqrt(wanted))
    trials = max(proposal.floor * min(count, worth.sum()), 1.0)
    return Draws(points, proposal.log_ratio(points) + log_factors, trials, error)


def _inclusion(worth: Array, count: int) -> Array:
    """Return probabilities in proportion to ``worth``, capped at one, that sum to ``count``."""
    ranked = np.sort(worth)[::-1]
    # With the k best taken for certain, the others share what is left of the count.
    factors = (count - np.arange(count)) / np.cumsum(ranked[::-1])[::-1][:count]
    first_uncertain = np.argmax(factors * ranked[:count] <= 1 + 1e-12)
    return np.minimum(factors[first_uncertain] * worth, 1.0)
