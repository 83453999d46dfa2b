"""The posterior of one parameter by itself, by adaptive quadrature. It is exact in its tails."""

import numpy as np
from scipy.special import ndtri

from seqdesign.inference.particles import LogLikelihood, check_possible
from seqdesign.probability.score_table import ScoreTable
from seqdesign.probability.tensors import Array

# The first nodes are dense where the prior is, and go as far as float64 can tell a normal tail.
_FIRST_NODES = np.union1d(ndtri(np.linspace(0, 1, 2049)[1:-1]), np.linspace(-37, 37, 1481) + 1e-5)
# Intervals are refined down to this far below the peak of the log density, which is about 12
# standard deviations.
_DEPTH = 80.0
_STEEP = 0.1  # an interval over which the log density changes by more is split
# This many local maxima are refined however low they are, since a narrow peak may lie between two
# nodes.
_PEAKS = 16
_SPLITS = np.array([0.25, 0.5, 0.75])
_ROUNDS = 12  # This many rounds of splitting locate a jump to 1e-9 prior standard deviations.


def _coarse_intervals(log_density: Array) -> Array:
    """Return the indices of the intervals that have to be split."""
    left, right = log_density[:-1], log_density[1:]
    with np.errstate(invalid="ignore"):
        steep = np.abs(right - left) > _STEEP
    coarse = steep & (np.maximum(left, right) > log_density.max() - _DEPTH)
    # A peak may lie between two nodes of about the same height, so both sides of it are split.
    peaks = np.flatnonzero((left[1:] > left[:-1]) & (left[1:] >= right[1:]))
    peaks = peaks[np.argsort(-right[peaks])[:_PEAKS]]
    peaks = peaks[steep[peaks] | steep[peaks + 1]]
    coarse[peaks] = coarse[peaks + 1] = True
    return np.flatnonzero(coarse)


def scalar_posterior(log_likelihood: LogLikelihood) -> ScoreTable:
    """Return the posterior under a standard normal prior, as a map from a normal score."""

    def log_density(nodes: Array) -> Array:
        return log_likelihood(nodes[:, None]) - 0.5 * nodes**2

    nodes, logs = _FIRST_NODES, log_density(_FIRST_NODES)
    check_possible(logs)
    for _ in range(_ROUNDS):
        if not len(coarse := _coarse_intervals(logs)):
            break
        new = (nodes[coarse, None] + np.diff(nodes)[coarse, None] * _SPLITS).ravel()
        nodes, order = np.unique(np.r_[nodes, new], return_index=True)
        logs = np.r_[logs, log_density(new)][order]
    return ScoreTable.of_density(nodes, logs)
