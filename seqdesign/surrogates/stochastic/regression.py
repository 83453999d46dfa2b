"""Fitting a centre, a size and a shape to results that scatter.

A result is ``centre(x) + size(x) * shape(score)``, for a standard normal score. The posterior of
all the weights is Laplace's approximation, found by Fisher scoring. The prior of each block of
weights is learned on the way, by the updates of MacKay (1992).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from seqdesign.probability.tensors import Array
from seqdesign.surrogates.stochastic.basis import CONSTANT, Basis
from seqdesign.surrogates.stochastic.shape import NORMAL, PRIOR_STDS, Likelihoods, Shape

# The bounds on the log size of the scatter, for standardised results. A smaller size is rounding
# error, and a larger one is absurd.
LOG_SIZES = (-9.0, 4.0)
# The shape is held normal for this many first iterations, so that a poor centre is not mistaken for
# an odd shape.
_AS_NORMAL = 4
# The most iterations, and the change of the log evidence below which they end.
_ITERATIONS, _SETTLED = 60, 0.02
_HALVINGS = 12  # the most times that a step is halved if it does not raise the posterior
_LARGEST_SHAPE = 4 * PRIOR_STDS  # Beyond this, the tables of the shape would overflow.
_GUESS_WEIGHT = 1.0  # A block's first guess counts as this many well-measured weights.
_MOST_LEVERAGE = 0.99  # A result's leverage is capped at this, so that its score stays finite.
# The covariance is widened by a share of this number over the number of results, as in a Student-t
# distribution. The number is generous, since a campaign tends to stop when the scatter happens to
# look small.
_FEW_RESULTS = 30
_HELD = 1e-6  # the prior standard deviation of a weight that is not fitted
# The factor on the guesses for the constant and the linear weights, if the results are labels.
# Their unit is then the scatter, and not the results' range.
_LABEL_SCALE = 5.0


class Results(NamedTuple):
    """``n`` standardised results.

    Attributes:
        functions: ``n x k`` values of the basis at their inputs.
        sides: 1 or -1 where the truth is known only to lie above or below the value; otherwise 0.
        is_best: which are of the best fidelity. The others are taken to be normal.
    """

    functions: Array
    values: Array
    sides: Array
    is_best: Array


class Regression(NamedTuple):
    """A fit's weights: those of the centre, then of the log size, then the two of the shape.

    Attributes:
        root: a square root of their covariance.
        centres, stds: the centre at each run, and the scatter's size there combined with the error
            of the centre.
        scores: the normal score of each result, allowing for its own pull on the centre.
    """

    weights: Array
    root: Array
    log_evidence: float
    centres: Array
    stds: Array
    scores: Array


class _Scoring:
    """One fit of the weights by Fisher scoring.

    Labels say nothing about the size or the shape, so those are held fixed if all the results are
    censored.
    """

    def __init__(self, results: Results, basis: Basis) -> None:
        self._results, self._count = results, results.functions.shape[1]
        self._are_labels = bool(results.sides.all())
        self._blocks = basis.blocks
        self._owners = np.repeat(np.arange(2 * len(basis.blocks)), 2 * basis.sizes)
        self.weights = np.zeros(2 * self._count + len(PRIOR_STDS))
        self._iteration = 0
        self._amplitudes = self._guesses(typical_size=1.0)
        self._leverages = np.zeros(len(results.values))

    def _guesses(self, typical_size: float) -> Array:
        centre = [b.for_centre * (typical_size if b.is_detail else 1.0) for b in self._blocks]
        if self._are_labels:
            centre = [b.for_centre * (1.0 if b.is_detail else _LABEL_SCALE) for b in self._blocks]
        return np.array([*centre, *(block.for_size for block in self._blocks)])

    @property
    def _prior_stds(self) -> Array:
        stds = np.r_[self._amplitudes[self._owners], PRIOR_STDS]
        if self._are_labels:
            stds[self._count :] = _HELD
        elif self._iteration < _AS_NORMAL:
            stds[2 * self._count :] = _HELD
        return stds

    def _at(self, weights: Array) -> tuple[Array, Array, Shape]:
        """Return each result's residual in units of its size, its log size, and the shape."""
        functions, (centre, size, shape) = self._results.functions, split(weights)
        log_sizes = (functions @ size).clip(*LOG_SIZES)
        residuals = (self._results.values - functions @ centre) * np.exp(-log_sizes)
        return residuals, log_sizes, Shape(shape)

    def _likelihoods(self, weights: Array) -> tuple[Likelihoods, Array]:
        (residuals, log_sizes, shape), (_, _, sides, is_best) = self._at(weights), self._results
        found = shape.likelihoods(residuals, sides)
        if not is_best.all():
            normal, kept = NORMAL.likelihoods(residuals, sides), np.array([1.0, 1.0, 0.0, 0.0])
            found = Likelihoods(
                np.where(is_best, found.logs, normal.logs),
                np.where(is_best[:, None], found.slopes, normal.slopes * kept),
                np.where(
                    is_best[:, None, None],
                    found.information,
                    normal.information * np.outer(kept, kept),
                ),
            )
        return found._replace(logs=found.logs - log_sizes * (sides == 0)), log_sizes

    def _log_posterior(self, weights: Array, found: Likelihoods) -> float:
        return float(found.logs.sum() - ((weights / self._prior_stds) ** 2).sum() / 2)

    def _factor(self, found: Likelihoods, log_sizes: Array) -> Array:
        """Return the Cholesky factor of the precision of the weights, in units of their priors."""
        functions, information, stds = self._results.functions, found.information, self._prior_stds
        scaled = functions * np.exp(-log_sizes)[:, None]
        both = scaled.T @ (information[:, 0, 1, None] * functions)
        with_shape = np.vstack(
            [scaled.T @ information[:, 0, 2:], functions.T @ information[:, 1, 2:]]
        )
        own = np.block(
            [
                [scaled.T @ (information[:, 0, 0, None] * scaled), both],
                [both.T, functions.T @ (information[:, 1, 1, None] * functions)],
            ]
        )
        precision = np.block([[own, with_shape], [with_shape.T, information[:, 2:, 2:].sum(0)]])
        precision *= np.outer(stds, stds)
        rounding = len(stds) * np.finfo(float).eps * precision.diagonal()
        return cholesky(precision + np.diag(1 + rounding), lower=True, check_finite=False)

    def _step(self, found: Likelihoods, log_sizes: Array, factor: Array) -> None:
        """Take one step of Fisher scoring, halving it until the posterior does not fall.

        A result pulls the centre towards itself, so its leverage is added to its scatter. That is
        the restricted likelihood of Patterson and Thompson (1971).
        """
        functions, stds = self._results.functions, self._prior_stds
        by_size = (found.slopes[:, 1] + self._leverages) * (log_sizes > LOG_SIZES[0])
        by_centre = found.slopes[:, 0] * np.exp(-log_sizes)
        gradient = np.r_[by_centre @ functions, by_size @ functions, found.slopes[:, 2:].sum(0)]
        step = stds * cho_solve((factor, True), stds * gradient - self.weights / stds)
        before = self._log_posterior(self.weights, found) + self._leverages @ log_sizes
        for halving in range(_HALVINGS):
            weights = self.weights + step / 2**halving
            weights[2 * self._count :] = split(weights)[2].clip(-_LARGEST_SHAPE, _LARGEST_SHAPE)
            found, log_sizes = self._likelihoods(weights)
            if self._log_posterior(weights, found) + self._leverages @ log_sizes >= before:
                self.weights = weights
                return

    def _learn_priors(self, inverse: Array, log_sizes: Array) -> None:
        used = len(self._owners)
        measured = np.bincount(self._owners, 1 - (inverse[:, :used] ** 2).sum(0))
        squares = np.bincount(self._owners, self.weights[:used] ** 2)
        guesses = self._guesses(float(np.exp(np.median(log_sizes[self._results.is_best]))))
        learned = np.sqrt((squares + _GUESS_WEIGHT * guesses**2) / (measured + _GUESS_WEIGHT))
        is_constant = np.tile([block is CONSTANT for block in self._blocks], 2)
        self._amplitudes = np.where(is_constant, guesses, learned)

    def run(self) -> Regression:
        log_evidence, results = -np.inf, self._results
        for self._iteration in range(_ITERATIONS + 1):
            found, log_sizes = self._likelihoods(self.weights)
            factor, before = self._factor(found, log_sizes), log_evidence
            inverse = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
            root = self._prior_stds[:, None] * inverse.T
            variances = ((results.functions @ root[: self._count]) ** 2).sum(1)
            leverages = variances * np.exp(-2 * log_sizes) * found.information[:, 0, 0]
            self._leverages = leverages.clip(max=_MOST_LEVERAGE) * (results.sides == 0)
            log_evidence = (
                self._log_posterior(self.weights, found) - np.log(factor.diagonal()).sum()
            )
            is_settled = abs(log_evidence - before) < _SETTLED and self._iteration > _AS_NORMAL
            if is_settled or self._iteration == _ITERATIONS:
                break
            self._step(found, log_sizes, factor)
            self._learn_priors(inverse, log_sizes)
        residuals, _, shape = self._at(self.weights)
        scores = shape.scores_of(residuals / np.sqrt(1 - self._leverages))
        centres = results.functions @ split(self.weights)[0]
        stds = np.sqrt(np.exp(2 * log_sizes) + variances)
        root = root * np.sqrt(1 + _FEW_RESULTS / results.is_best.sum())
        return Regression(self.weights, root, float(log_evidence), centres, stds, scores)


def split(weights: Array) -> list[Array]:
    """Return the rows that belong to the centre, to the log size and to the shape."""
    count = (len(weights) - len(PRIOR_STDS)) // 2
    return np.split(weights, [count, 2 * count])


def regress(results: Results, basis: Basis) -> Regression:
    with np.errstate(over="ignore", invalid="ignore"):  # A step that overflows is halved.
        return _Scoring(results, basis).run()
