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

# When a learned direction or noise is added, it explains some of what the Matern term did. So the
# fit restarts with that term's log length scales raised by this much. For noise, the term's log
# amplitude is also lowered by this much.
_RELAXED = 0.85
# The most directions that are learned. Each is one along which the response varies, as across a
# ridge.
_MOST_DIRECTIONS = 4
_FEWEST_INPUTS = 3  # With fewer inputs, the length scales suffice and no direction is learned.
# The lead in log likelihood that a fit with undeclared noise needs over an exact one. It is small,
# so that noise is allowed for on slight evidence until further runs settle the question.
NOISE_PRICE = 0.5
CLEAR_LEAD = 2.0  # A larger lead settles whether there is noise, one way or the other.
_GLANCE = 6  # evaluations spent on a fit with noise, to see whether it is worth finishing
_PROMISING = 3.0  # It is finished only if its loss is then at most this much above the exact fit's.
# Up to this many results, each new one can change the fit much, so each causes a refit. After that,
# the count must grow by the following factor.
_ALWAYS_REFIT = 20
_REFIT_GROWTH = 1.1
# A fit uses at most the first number of results, or the second for each input if that is more. Its
# time grows with the cube of their count, and more results would hardly change it.
_MOST_FITTED, _MOST_FOR_EACH_INPUT = 220, 4


def fitted_count(count: int, always: int = _ALWAYS_REFIT, growth: float = _REFIT_GROWTH) -> int:
    """Return how many of ``count`` results the hyperparameters are fitted to.

    That is all of them up to ``always``. Beyond it, the number rises in steps by the factor
    ``growth``, so that a fit can be reused between steps.
    """
    fitted = min(count, always)
    while fitted < (larger := math.floor(fitted * growth)) <= count:
        fitted = larger
    return fitted


def fitted_rows(count: int, inputs: int) -> Array:
    """Return the rows to fit to: the first ``count``, or an evenly spaced subset if too many."""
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
    """Add learned directions for as long as they improve the fit by more than their penalty.

    The search continues past one direction that fails to, in case it succeeds together with the
    next.
    """
    count, d = objective.x.shape
    # the penalty for d more parameters, by Schwarz's criterion (BIC)
    price = d / 2 * math.log(count)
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
    """Return the index of the coordinates in ``spaces`` that fit best, and the fit in them."""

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
