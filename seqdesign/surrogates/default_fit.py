"""The search for the default GP's hyperparameters: its coordinates, its directions and its noise.

The fit depends on the data alone, never on an earlier fit, so a resumed campaign repeats an
uninterrupted one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.data import Memo
from seqdesign.surrogates.hyperparameters import LEAST_NOISE, Fit, Objective, StiffObjective

# Results beyond one for each input. With fewer, some noise, power or jump fits any results.
SPARE_RESULTS = 6
# The second start:
_SHORTER = 1.0  # the log length scales of the second start, below those of the first
_GLANCE = 6  # evaluations of the second start, to see if it is worth finishing
_PROMISING = 3.0  # how far its loss may then be above the best
_ELSEWHERE = 0.5  # and how far some log length scale must differ, or it is going to the same place
# Learned directions, along which a ridge varies:
_MOST_DIRECTIONS = 4
_FEWEST_INPUTS = 3  # in fewer, the length scales alone serve
_SPARE_FOR_A_DIRECTION = 4  # beyond one for each length scale and each entry of a direction
_LONGER = 0.7  # the log length scales relax by this when a direction takes over their work
_PRICE, _GIVE_UP = 0.5, 0.75  # times d log n: a direction's price by BIC; the debt that ends it
# Noise that nobody declared:
# In log likelihood: a slight lead is allowed for, and the next runs then settle it. A clear one is
# reported.
_NOISE_PRICE, _CLEAR_NOISE = 0.5, 2.0
_SMOOTHER = 1.0  # the log amplitude of the Matern term starts this much lower, to leave it room
# Refitting:
_ALWAYS_REFIT = 20  # results, up to which each new one can change the fit much
_REFIT_GROWTH = 1.1
# The time of a fit grows with the cube of the results' count, and more would hardly change it:
_MOST_FITTED, _MOST_FOR_EACH_INPUT = 220, 4
_MOST_URGENT = 20  # beyond those


def fitted_count(count: int, always: int = _ALWAYS_REFIT, growth: float = _REFIT_GROWTH) -> int:
    """How many of the results to fit to: all the first few, then a number that grows in steps."""
    fitted = min(count, always)
    while fitted < (larger := math.floor(fitted * growth)) <= count:
        fitted = larger
    return fitted


def fitted_rows(count: int, inputs: int, urgent: Sequence[int] = ()) -> Array:
    """Which of the first ``count`` results to fit to: all, or the ``urgent`` and an even choice."""
    most = max(_MOST_FITTED, _MOST_FOR_EACH_INPUT * inputs)
    even = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    return np.union1d(even, np.array(urgent[:_MOST_URGENT], int))


def _with_second_start(objective: Objective, first: Fit) -> Fit:
    """The better of ``first``, from long length scales, and a fit from short ones."""
    start = objective.centre.copy()
    start[objective.slots.lengths] -= _SHORTER
    second = objective.descend(start, _GLANCE)
    promising = second.loss < first.loss + _PROMISING
    if promising and np.abs(second.log_lengths - first.log_lengths).max() > _ELSEWHERE:
        second = objective.descend(second.vector)
    return min(first, second, key=lambda fit: fit.loss)


def _add_direction(objective: Objective, fit: Fit) -> Fit:
    """Refit with the direction along which a shorter length scale helps the most."""
    *_, curvature = objective.likelihood(fit)
    direction = np.linalg.eigh(curvature).eigenvectors[:, 0]
    start = np.concatenate([fit.vector, direction * np.exp(-fit.log_lengths.mean())])
    start[objective.slots.lengths] += _LONGER
    return objective.descend(start)


def _with_directions(objective: Objective, best: Fit) -> Fit:
    """Add directions while the data pay for them. One may be carried on credit."""
    count, d = objective.x.shape
    richer, debt = best, 0.0
    for rank in range(1, min(d, _MOST_DIRECTIONS + 1)):
        if d < _FEWEST_INPUTS or count < (rank + 1) * d + _SPARE_FOR_A_DIRECTION:
            break
        richer = _add_direction(objective, richer)
        debt += _PRICE * d * math.log(count)
        if richer.loss + debt < best.loss:
            best, debt = richer, 0.0
        elif debt > _GIVE_UP * d * math.log(count):
            break
    return best


def _with_noise(noisy: Objective, exact: Fit) -> Fit | None:
    """A fit with noise, if that explains the data better than ``exact`` does."""
    count, d = noisy.x.shape
    if count < d + SPARE_RESULTS:
        return None
    # An exact fit mimics noise by a faint Matern term of short scales. Start by exchanging the two.
    slots = noisy.slots
    matern = slots.amplitudes.start
    start = exact.vector[: len(noisy.centre)].copy()
    start[slots.noise] = min(start[matern] - _SMOOTHER, noisy.centre[slots.noise])
    start[slots.lengths] = noisy.centre[slots.lengths] + _LONGER
    start[matern] = noisy.centre[matern] - _SMOOTHER
    fit = noisy.descend(start, _GLANCE)
    if fit.loss > exact.loss + _PROMISING:
        return None
    fit = _with_directions(noisy, noisy.descend(fit.vector))
    lead = exact.loss - fit.loss
    if fit.noise_variance < LEAST_NOISE**2:
        return None
    return replace(fit, noise_is_clear=lead > _CLEAR_NOISE) if lead > _NOISE_PRICE else None


def fit_default(
    spaces: Sequence[Array],
    y: Array,
    known: Array,
    warp: bool,
    prior: bool,
    memo: Memo,
    stiff: bool,
) -> tuple[int, Fit]:
    """Return which of several sets of coordinates suits the data best, and the fit in it."""

    kind = StiffObjective if stiff else Objective

    def fit() -> tuple[int, Fit]:
        objectives = [kind(x, y, known, warp, prior) for x in spaces]
        fits = [objective.descend(objective.centre) for objective in objectives]
        space = int(np.argmin([each.loss for each in fits]))
        objective = objectives[space]
        exact = _with_directions(objective, _with_second_start(objective, fits[space]))
        noisy = _with_noise(kind(spaces[space], y, known, warp, prior, True), exact)
        return space, noisy or exact

    return memo.recall(
        "hyperparameters",
        [*spaces, y, known, np.array([warp, prior, stiff, *spaces[0].shape])],
        fit,
    )
