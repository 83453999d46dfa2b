"""Results that are rounded: each says only that the true value lies within half a step of it.

Such errors do not average out, since runs near the limit all round the same way. But a run near the
edge between two steps tells which side it is on, so the edges can be found as by bisection.
"""

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.normal_moments import normal_pdf
from seqdesign.probability.tensors import Array, as_array, as_tensor, normal_cdf
from seqdesign.surrogates.data import Runs
from seqdesign.surrogates.posterior import Posterior
from seqdesign.surrogates.propagation import Sites, propagate
from seqdesign.surrogates.warping import Warp

_FEWEST_VALUES, _SPARE_RUNS = 3, 4  # beyond one for each input: fewer may lie on a grid by symmetry
_MOST_STEPS = 2000  # over the results' range: a finer step is as good as none
_EXACT = 1e-9  # of the largest value: within this of a step is on it
_JITTER = 1e-4  # of a step: noise, so that two runs on either side of an edge can be told apart
_EDGES = torch.arange(-3.5, 4.0)  # around the nearest step, from which a run's worth is found
_EMPTY = 1e-12  # the probability of a step that is left out of that


def _grid(values: Array) -> float:
    """The largest number of which all are multiples, by Euclid's algorithm; 0 if it is tiny."""
    tolerance = _EXACT * np.abs(values).max()
    least = max(np.ptp(values) / _MOST_STEPS, tolerance)
    step = 0.0
    for value in np.abs(np.r_[np.diff(np.unique(values)), values.min()]).tolist():
        while value > tolerance:
            if value < least:
                return 0.0
            step, value = value, abs(step - value * round(step / value))
    return step


def step_of(runs: Runs) -> float:
    """The step to which these results are rounded, or 0."""
    count, d = runs.x.shape
    if count < d + _SPARE_RUNS or len(np.unique(runs.y)) < _FEWEST_VALUES or runs.noise_std.any():
        return 0.0
    # Exact results lie on a grid too, if their inputs do.
    step = _grid(runs.y)
    return step if step and not all(_grid(x) or not np.ptp(x) for x in runs.x.T) else 0.0


def within_steps(
    gaussian: Posterior, runs: Runs, step: float, warp: Warp, noise: float
) -> Posterior:
    """The same prior, given that each value plus ``noise`` rounds to its result."""
    prior, x = gaussian.prior, gaussian.x
    low, high = (
        as_array(warp.to_latent(as_tensor(runs.y + side * step / 2, x.device)) - prior.mean(x))
        for side in (-1, 1)
    )
    nugget = noise + (_JITTER * (high - low)) ** 2
    precision = 1 / as_array(gaussian.noise)
    start = Sites(precision, precision * (low + high) / 2)
    sites, _ = propagate(as_array(prior.covariance(x, x)) + np.diag(nugget), low, high, start)
    values, variances = (
        as_tensor(a, x.device) for a in (sites.values, nugget + 1 / sites.precision)
    )
    return Posterior(prior, x, values + prior.mean(x), variances)


def revealed(median: Tensor, std: Tensor, step: float) -> Tensor:
    """The share of a normal's variance that is removed by learning which step it rounds to."""
    edges = ((median / step).round().unsqueeze(-1) + _EDGES.to(median)) * step
    z = (edges - median.unsqueeze(-1)) / std.unsqueeze(-1)
    by_edges = normal_pdf(z).diff().square() / normal_cdf(z).diff().clamp_min(_EMPTY)
    as_noise = std**2 / (std**2 + step**2 / 12)
    return torch.where(std > step, as_noise, by_edges.sum(-1))
