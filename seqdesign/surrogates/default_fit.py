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
from seqdesign.surrogates.evidence import SPARE_RESULTS
from seqdesign.surrogates.hyperparameters import LEAST_NOISE, Fit, Objective, StiffObjective

# When a direction or a noise takes over some of the Matern term's work, the fit starts again with
# that term longer and fainter by this much, in logarithms.
_RELAXED = 0.85
# Learned directions, along which a ridge varies:
_MOST_DIRECTIONS = 4
_FEWEST_INPUTS = 3  # in fewer, the length scales alone serve
# Noise that nobody declared:
NOISE_PRICE = 0.5  # in log likelihood: a slight lead is allowed for, and the next runs settle it
CLEAR_LEAD = 2.0  # A larger lead settles whether there is noise, one way or the other.
_GLANCE = 6  # evaluations of a fit with noise, to see if it is worth finishing
_PROMISING = 3.0  # how far its loss may then be above that of the exact fit
# Refitting:
_ALWAYS_REFIT = 20  # results, up to which each new one can change the fit much
_REFIT_GROWTH = 1.1
# The time of a fit grows with the cube of the results' count, and more would hardly change it:
_MOST_FITTED, _MOST_FOR_EACH_INPUT = 220, 4


def fitted_count(count: int, always: int = _ALWAYS_REFIT, growth: float = _REFIT_GROWTH) -> int:
    """How many of the results to fit to: all the first few, then a number that grows in steps."""
    fitted = min(count, always)
    while fitted < (larger := math.floor(fitted * growth)) <= count:
        fitted = larger
    return fitted


def fitted_rows(count: int, inputs: int) -> Array:
    """Which of the first ``count`` results to fit to: all, or an even choice of them."""
    most = max(_MOST_FITTED, _MOST_FOR_EACH_INPUT * inputs)
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _add_direction(objective: Objective, fit: Fit) -> Fit:
    """Refit with the direction along which a shorter length scale helps the most."""
    *_, curvature = objective.likelihood(fit)
    direction = np.linalg.eigh(curvature).eigenvectors[:, 0]
    start = np.concatenate([fit.vector, direction * np.exp(-fit.log_lengths.mean())])
    start[objective.slots.lengths] += _RELAXED
    return objective.descend(start)


def _with_directions(objective: Objective, best: Fit) -> Fit:
    """Add directions while the data pay for them. One may be carried on credit."""
    count, d = objective.x.shape
    price = d / 2 * math.log(count)  # of d more parameters, by Schwarz's criterion (BIC)
    richer, unpaid = best, 0
    for rank in range(1, min(d, _MOST_DIRECTIONS + 1)):
        if d < _FEWEST_INPUTS or count < (rank + 1) * d + SPARE_RESULTS or unpaid > 1:
            break
        richer, unpaid = _add_direction(objective, richer), unpaid + 1
        if richer.loss + unpaid * price < best.loss:
            best, unpaid = richer, 0
    return best


def _with_noise(noisy: Objective, exact: Fit) -> Fit:
    """Return a fit with noise if that explains the data better, or else the ``exact`` one."""
    count, d = noisy.x.shape
    if count < d + SPARE_RESULTS:
        return exact
    # An exact fit mimics noise by a faint Matern term of short scales. Start by exchanging the two.
    slots = noisy.slots
    matern = slots.amplitudes.start
    start = exact.vector[: len(noisy.centre)].copy()
    start[slots.noise] = min(start[matern] - _RELAXED, noisy.centre[slots.noise])
    start[slots.lengths] = noisy.centre[slots.lengths] + _RELAXED
    start[matern] = noisy.centre[matern] - _RELAXED
    fit = noisy.descend(start, maxfun=_GLANCE)
    if fit.loss > exact.loss + _PROMISING:
        return exact
    fit = _with_directions(noisy, noisy.descend(fit.vector))
    lead = exact.loss - fit.loss
    if fit.noise_variance < LEAST_NOISE**2:
        return exact
    return replace(fit if lead > NOISE_PRICE else exact, noise_lead=lead)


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
        exact = _with_directions(objectives[space], fits[space])
        return space, _with_noise(kind(spaces[space], y, known, warp, prior, True), exact)

    return memo.recall(
        "hyperparameters",
        [*spaces, y, known, np.array([warp, prior, stiff, *spaces[0].shape])],
        fit,
    )
