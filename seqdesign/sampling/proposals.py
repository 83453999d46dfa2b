"""Drawing importance samples: from a proposal, weighted by the true density of what is drawn."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from seqdesign.model.beliefs import Correction
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import sobol_normal, systematic_choice
from seqdesign.probability.tensors import Array

_SPARE = 2.0  # candidates worth keeping for each that is kept, so that the thinning adds little
_EVEN = 0.7  # if this share of the candidates is worth keeping, all are kept
_MAX_CANDIDATES = 2**20  # beyond this the likelihoods would take longer than the estimate


@dataclass(frozen=True)
class Box:
    """Uniform on the cube that leaves out about 1e-12 on each side: needs no design points."""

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

    Where that is a thin ridge most candidates miss it. They cost only a likelihood, so many are
    drawn and thinned to ``count``, before anything expensive is evaluated.
    """
    points, log_weights = proposal.sample(count, rng, sobol)
    trials = max(proposal.floor * count, 1.0)
    if correction is None:
        return Draws(points, log_weights, trials)
    log_factors = correction(points)
    worth = correction.worth(log_factors)
    if worth.mean() > _EVEN or count >= _MAX_CANDIDATES:
        return Draws(points, log_weights + log_factors, trials * worth.mean(), correction.error)

    wanted = _SPARE * count**2 / max(worth.sum(), 1e-9)
    points, log_weights = proposal.sample(math.ceil(min(wanted, _MAX_CANDIDATES)), rng, sobol)
    log_factors = correction(points)
    worth = correction.worth(log_factors)
    chance = _inclusion(worth, count)
    kept = rng.permutation(systematic_choice(chance, count, rng))
    thinning_error = worth.std() / worth.mean() / math.sqrt(len(worth))
    return Draws(
        points[kept],
        (log_weights + log_factors)[kept] - np.log(chance[kept]),
        max(proposal.floor * min(count, worth.sum()), 1.0),
        math.hypot(correction.error, thinning_error),
    )


def _inclusion(worth: Array, count: int) -> Array:
    """Chances in proportion to ``worth`` that sum to ``count``, but none above one."""
    ranked = np.sort(worth)[::-1]
    # With the k best taken for certain, the others share what is left of the count.
    factors = (count - np.arange(count)) / np.cumsum(ranked[::-1])[::-1][:count]
    first_uncertain = np.argmax(factors * ranked[:count] <= 1 + 1e-12)
    return np.minimum(factors[first_uncertain] * worth, 1.0)
