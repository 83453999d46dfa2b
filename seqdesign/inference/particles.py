"""Sequential Monte Carlo from a standard normal prior to a posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from seqdesign.errors import InputError
from seqdesign.probability.streams import sobol_normal, systematic_choice
from seqdesign.probability.tensors import Array

PARTICLES = 4096  # enough to represent a second peak that has 1% of the probability
# This is added to the diagonal of the particles' covariance, which is singular if they have
# collapsed.
JITTER = 1e-14
# Each stage halves the effective sample size, so this many reach a posterior that occupies 1e-18 of
# the prior.
_MAX_STAGES = 60
# The lower bound and the tolerance of the search for the log of a step in temperature. The bound is
# close to underflow, and a rough step is good enough.
_SMALLEST_LOG_STEP, _LOG_STEP_TOLERANCE = -700.0, 1e-2
# The Metropolis-Hastings moves:
_MAX_MOVES = 20  # the most moves at one stage
_INFLATION = 1.2  # the factor on the particles' spread, so that proposals reach past it
# If the acceptance rate is below the first number, the step is multiplied by the second.
_LOW_ACCEPTANCE, _SHRINK = 0.25, 0.6
# The share of the particles that must have moved for a stage to end, and for the last stage to be
# trusted.
_MIXED, _DIVERSE = 0.9, 0.7

LogLikelihood = Callable[[Array], Array]  # It maps n x k points to n log likelihoods.


class Impossible(InputError):
    """No value of the parameters gives the results."""


class Particles(NamedTuple):
    points: Array
    reliable: bool  # whether the moves left the particles diverse


def _temperature_step(log_likelihood: Array, remaining: float) -> float:
    """Return the step in temperature that halves the effective sample size.

    Only the particles that are possible at all count. The step is at most ``remaining``.
    """
    possible = log_likelihood[np.isfinite(log_likelihood)]

    def excess(log_step: float) -> float:
        weights = softmax(np.exp(log_step) * possible)
        return float(1 / (weights @ weights) - len(possible) / 2)

    if excess(np.log(remaining)) >= 0:
        return remaining
    return float(
        np.exp(brentq(excess, _SMALLEST_LOG_STEP, np.log(remaining), xtol=_LOG_STEP_TOLERANCE))
    )


def check_possible(log_likelihoods: Array) -> None:
    if not np.isfinite(log_likelihoods).any():
        raise Impossible(
            "The measurements are impossible under the priors. Check the results and their "
            "units, widen the priors, or give the measurement a noise_std."
        )


def sample_posterior(
    log_likelihood: LogLikelihood, dimension: int, rng: np.random.Generator, count: int = PARTICLES
) -> Particles:
    """Return particles of the posterior, found by tempering the likelihood in stages.

    Each stage resamples the particles, and then makes moves until most of them have moved.
    """
    points = sobol_normal(count, dimension, rng)
    logs, remaining = log_likelihood(points), 1.0
    check_possible(logs)
    for _ in range(_MAX_STAGES):
        step = _temperature_step(logs, remaining)
        remaining -= step
        kept = systematic_choice(softmax(step * logs), count, rng)
        points, logs = points[kept], logs[kept]
        moves, size = np.zeros(count), 1.0
        for move in range(_MAX_MOVES):
            # Take a Crank-Nicolson step about a normal that is fitted to the particles. A step of
            # size 1 is an independent draw from that normal.
            centre, covariance = points.mean(0), np.atleast_2d(np.cov(points.T))
            root = _INFLATION * np.linalg.cholesky(covariance + JITTER * np.eye(dimension))
            old = np.linalg.solve(root, (points - centre).T).T
            new = np.sqrt(1 - size**2) * old + size * rng.standard_normal(old.shape)
            proposed = centre + new @ root.T
            proposed_logs = log_likelihood(proposed)
            ratio = (1 - remaining) * (proposed_logs - logs)
            ratio += 0.5 * (points**2 - proposed**2 + new**2 - old**2).sum(1)
            accepted = -rng.exponential(size=count) < ratio
            points[accepted], logs[accepted] = proposed[accepted], proposed_logs[accepted]
            moves += accepted
            size *= _SHRINK if accepted.mean() < _LOW_ACCEPTANCE else 1.0
            if move and (moves > 0).mean() > _MIXED:
                break
        if remaining <= 0:
            break
    return Particles(points, remaining <= 0 and (moves > 0).mean() > _DIVERSE)
