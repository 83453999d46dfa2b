"""Results that are rounded: each says only that the true value lies within half a step of it.

Such errors do not average out, since runs near the limit all round the same way. But a run near the
edge between two steps tells which side it is on, so the edges can be found as by bisection.
"""

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.normal_moments import normal_pdf
from seqdesign.probability.tensors import Array, normal_cdf
from seqdesign.surrogates.data import Runs
from seqdesign.surrogates.evidence import FEWEST_VALUES, SPARE_RESULTS
from seqdesign.surrogates.precision import RESOLUTION

_MOST_STEPS = 2000  # the most steps over the results' range: a finer rounding is negligible
# A result is on a grid if it is within this share of the results' range of it, plus the resolution
# of float64.
_ON_THE_GRID = 1e-9
_COVERED = 0.25  # A declared noise of this share of a step already accounts for the rounding.
# The edges between steps that ``revealed`` considers, in steps from the nearest rounded value.
_EDGES = torch.arange(-3.5, 4.0)


def _grid(values: Array) -> float:
    """Return the largest number of which all the values are multiples, or 0 if it is tiny."""
    lowest, *others = np.unique(values)
    if not others:
        return 0.0
    extent = others[-1] - lowest
    tolerance = _ON_THE_GRID * extent + 4 * np.spacing(np.abs(values).max())
    steps = extent / np.arange(1, _MOST_STEPS + 1)
    steps = steps[steps > _MOST_STEPS**0.5 * tolerance]  # Any number is near a still finer grid.
    # The differences give the step. Zero must lie on the grid too, as far as they can tell.
    for offset in (*(np.array(others) - lowest), lowest):
        misfit = np.abs(offset - steps * np.round(offset / steps))
        if not len(steps := steps[misfit <= tolerance * (1 + abs(offset) / extent)]):
            return 0.0
    furthest = max(abs(lowest), abs(others[-1]))
    return float(furthest / round(furthest / steps[0]))


def step_of(runs: Runs) -> float:
    """Return the step to which these results are rounded, or 0."""
    count, d = runs.x.shape
    if count < d + SPARE_RESULTS or len(np.unique(runs.y)) < FEWEST_VALUES:
        return 0.0
    step = _grid(runs.y)
    if runs.noise_std.max() >= _COVERED * step:
        return 0.0
    # Exact results lie on a grid too, if their inputs do.
    return 0.0 if all(_grid(x) or not np.ptp(x) for x in runs.x.T) else step


def revealed(median: Tensor, std: Tensor, step: float) -> Tensor:
    """Return the share of a normal's variance that is removed by learning its rounded value."""
    edges = ((median / step).round().unsqueeze(-1) + _EDGES.to(median)) * step
    z = (edges - median.unsqueeze(-1)) / std.unsqueeze(-1)
    by_edges = normal_pdf(z).diff().square() / normal_cdf(z).diff().clamp_min(RESOLUTION)
    as_noise = std**2 / (std**2 + step**2 / 12)
    return torch.where(std > step, as_noise, by_edges.sum(-1))
