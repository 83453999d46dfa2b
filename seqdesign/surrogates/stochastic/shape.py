"""The shape of a scatter, as an increasing function of a standard normal score.

The logarithm of that function's slope has two parameters. The first is 0 for the normal shape, 1
for Gumbel's law of maxima and -1 for that of minima. The second makes both tails heavier if it is
positive, and lighter if it is negative.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import log_ndtr
from scipy.stats import norm

from seqdesign.probability.tensors import Array

# The normal scores at which a shape is tabulated. They reach past any sample's score.
SCORES = np.linspace(-10, 10, 401)
# The prior standard deviations of the two parameters. The first is wide enough that Gumbel's law is
# no surprise.
PRIOR_STDS = np.array([0.8, 0.3])
# Between these scores, the second parameter bends the tails as a power law such as Student's does.
# Further out it bends them no more, so that every mean is finite.
_HEAVY_FROM, _HEAVY_UP_TO = 2.0, 6.0
_WEIGHTS = norm.pdf(SCORES) / norm.pdf(SCORES).sum()
_CENTRE = len(SCORES) // 2
_GUMBEL = norm.logpdf(SCORES) - log_ndtr(SCORES) - np.log(-log_ndtr(SCORES))  # its log slope
_ODD, _EVEN = (_GUMBEL - _GUMBEL[::-1]) / 2, (_GUMBEL + _GUMBEL[::-1]) / 2 - _GUMBEL[_CENTRE]
_TAILS = (SCORES / _HEAVY_FROM) ** 2 / (1 + (SCORES / _HEAVY_UP_TO) ** 2)


class Likelihoods(NamedTuple):
    """The likelihoods of ``n`` results, in the centre, the log size and the two shape parameters.

    The centre is in units of the size.

    Attributes:
        logs: the log likelihood of each result.
        slopes, information: ``n x 4`` and ``n x 4 x 4``; its gradient and its expected curvature.
    """

    logs: Array
    slopes: Array
    information: Array


def _integral(slopes: Array) -> Array:
    values = cumulative_trapezoid(slopes, SCORES, initial=0)
    return values - values[..., [_CENTRE]]


def _at(scores: Array, tables: Array) -> Array:
    return np.column_stack([np.interp(scores, SCORES, table) for table in tables])


class Shape:
    """The function from a normal score to a residual, in units of the scatter's size.

    It is zero at the median, and has a slope of one there.

    Attributes:
        values: the function's values at the ``SCORES``.
        effects: ``4 x scores``; how a value changes with each number that ``Likelihoods`` names.
    """

    def __init__(self, parameters: Array) -> None:
        skew, tails = parameters
        self._log_slopes = skew * _ODD + skew**2 * _EVEN + tails * _TAILS
        self._slopes = np.exp(self._log_slopes)
        self._log_effects = np.array([_ODD + 2 * skew * _EVEN, _TAILS])
        self.values = _integral(self._slopes)
        by_shape = _integral(self._slopes * self._log_effects)
        self.effects = np.vstack([np.ones(len(SCORES)), self.values, by_shape])

    @cached_property
    def _gradients(self) -> Array:
        """The ``4 x scores`` gradients of the log density of a result at each score."""
        by_centre = (SCORES + np.gradient(self._log_slopes, SCORES)) / self._slopes
        stretches = np.vstack([np.zeros(len(SCORES)), np.ones(len(SCORES)), self._log_effects])
        return self.effects * by_centre - stretches

    @cached_property
    def information(self) -> Array:
        """Fisher's ``4 x 4`` information in one result."""
        return (self._gradients * _WEIGHTS) @ self._gradients.T

    def scores_of(self, residuals: Array) -> Array:
        """Return the normal scores of residuals that are in units of the size.

        Beyond the ends of the table, the scores are extrapolated linearly.
        """
        inside = residuals.clip(self.values[0], self.values[-1])
        slopes = np.where(residuals > 0, self._slopes[-1], self._slopes[0])
        return np.interp(inside, self.values, SCORES) + (residuals - inside) / slopes

    def likelihoods(self, residuals: Array, sides: Array) -> Likelihoods:
        """Return the likelihoods of residuals, without the term for the logarithm of the size.

        Args:
            sides: 1 or -1 where the truth is known only to lie above or below; otherwise 0.
        """
        scores = self.scores_of(residuals)
        log_slopes = np.interp(scores, SCORES, self._log_slopes)
        exact = Likelihoods(
            -(scores**2 + np.log(2 * np.pi)) / 2 - log_slopes,
            _at(scores, self._gradients),
            np.broadcast_to(self.information, (len(scores), 4, 4)),
        )
        if not sides.any():
            return exact
        limits = sides * scores
        logs = log_ndtr(-limits)
        hazards = np.exp(norm.logpdf(limits) - logs)
        moves = self._moves(scores)
        curvatures = (hazards * (hazards - limits)).clip(0, 1)
        is_exact = sides == 0
        return Likelihoods(
            np.where(is_exact, exact.logs, logs),
            np.where(is_exact[:, None], exact.slopes, (sides * hazards)[:, None] * moves),
            np.where(is_exact[:, None, None], exact.information, _squares(moves, curvatures)),
        )

    def _moves(self, scores: Array) -> Array:
        """Return how fast each of the four numbers lowers the score of a fixed limit."""
        return _at(scores, self.effects / self._slopes)

    def information_between(self, low: Array, high: Array) -> Array:
        """Return the ``n x 4 x 4`` information in results that are censored past these scores."""
        inside = (low[:, None] < SCORES) & (high[:, None] > SCORES)
        each = _squares(self._gradients.T, _WEIGHTS)
        found = np.tensordot(1.0 * inside, each, 1)
        for limit, side in ((low, -1), (high, 1)):
            limit = limit.clip(SCORES[0], SCORES[-1])
            weights = np.exp(2 * norm.logpdf(limit) - log_ndtr(-side * limit))
            found += _squares(self._moves(limit), weights)
        return found


def _squares(rows: Array, weights: Array) -> Array:
    return weights[:, None, None] * rows[:, :, None] * rows[:, None, :]


NORMAL = Shape(np.zeros(2))
