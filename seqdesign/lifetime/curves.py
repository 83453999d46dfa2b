"""The cumulative and per-period failure probabilities, from fresh samples, with their errors."""

from typing import NamedTuple

import numpy as np

from seqdesign.lifetime.lives import LifeSpace, Lives, LogSurvivals, least_of_interest
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import TINY, Array

_BATCH = 2**13  # Samples are drawn this many at a time, which bounds the memory.
_FEWEST_BATCHES, _MOST_BATCHES = 2, 16
_PRECISE = 0.012  # Sampling ends once the relative error is this small.


class Curves(NamedTuple):
    """``2 x periods`` probabilities, as from ``Lives.curves``, and their standard errors."""

    values: Array
    errors: Array
    trials: float


def _sums(lives: Lives) -> Array:
    """Return the sums from which the curves and their errors follow.

    Each point of a curve is a ratio ``sum(a) / sum(b)``. The sums are those of ``a``, ``b``, ``a *
    a``, ``a * b`` and ``b * b``.
    """
    failing, standing = (lives.weights[:, None] * each for each in (lives.failing, lives.standing))
    pairs = (np.cumsum(failing, 1), standing[:, :1] + 0 * standing), (failing, standing)
    return np.array([[x.sum(0) for x in (a, b, a * a, a * b, b * b)] for a, b in pairs])


def _from_sums(sums: Array, trials: float) -> Curves:
    top, bottom, top_squared, product, bottom_squared = sums.swapaxes(0, 1)
    values = top / (bottom + TINY)
    variance = top_squared - 2 * values * product + values**2 * bottom_squared
    return Curves(values.clip(max=1), np.sqrt(variance.clip(min=0)) / (bottom + TINY), trials)


def sampled_curves(
    space: LifeSpace,
    proposal: NormalMixture,
    rng: np.random.Generator,
    samples: int | None = None,
    log_survivals: LogSurvivals | None = None,
) -> Curves:
    """Return the curves from that many ``samples``, or else from enough to make them precise."""
    batches = -(-samples // _BATCH) if samples else _MOST_BATCHES
    sums, trials = np.zeros(()), 0.0
    for batch in range(batches):
        size = len(range(batch, samples, batches)) if samples else _BATCH
        lives = space.draw(proposal, size, rng, log_survivals)
        sums, trials = sums + _sums(lives), trials + lives.trials
        found = _from_sums(sums, trials)
        is_precise = (found.errors <= _PRECISE * least_of_interest(found.values)).all()
        if not space.dimension or (is_precise and not samples and batch + 1 >= _FEWEST_BATCHES):
            break
    return found
