"""Runs that share most of their inputs, such as the tests of one specimen at several speeds.

Such runs have similar errors. Leaving out one run at a time then makes a GP look too accurate,
because it predicts each run from its own group, and because its hyperparameters were fitted as if
every run were independent. So whole groups are left out and the GP is refitted without them. Its
error on them is the error that is expected of a new group.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array
from seqdesign.surrogates.predictor import OutputMap, Predictor

# The number of cross-validation folds. Each needs a fresh fit, to three quarters of the groups.
_FOLDS = 4


def share_most_inputs(a: Tensor, b: Tensor) -> Tensor:
    """Return, for each of the runs ``a`` and each of ``b``, whether most inputs are the same."""
    return torch.cdist(a, b, p=0) < a.shape[-1] / 2


def folds_by_group(x: Tensor) -> Array | None:
    """Return a fold for each of the runs at ``x``, or None unless most runs are in groups."""
    repeats = (x.sort(0).values.diff(dim=0) == 0).sum(0)
    if (repeats >= len(x) / 2).sum() <= x.shape[1] / 2:
        return None
    together = as_array(share_most_inputs(x, x))
    groups = np.unique(together.argmax(1), return_inverse=True)[1]
    most_are_grouped = (together.sum(1) > 1).mean() > 0.5
    # On a grid, each run shares most inputs with others along every axis. That makes no groups.
    are_separate = (together == (groups[:, None] == groups)).all()
    return groups % _FOLDS if most_are_grouped and are_separate and groups.max() >= _FOLDS else None


def variance_between_groups(
    x: Tensor, y: Tensor, folds: Array, output_map: OutputMap, fit: Callable[[Array], Predictor]
) -> float:
    """Return the latent mean squared error with which whole folds are predicted.

    Args:
        output_map: the output map of the GP that is fitted to all the results.
        fit: a function that returns a GP of the rows that it is given.
    """
    median = torch.empty_like(y)
    for fold in range(_FOLDS):
        rows = torch.as_tensor(folds == fold)
        median[rows] = fit(folds != fold).median(x[rows])
    return float((output_map.to_latent(y) - output_map.to_latent(median)).square().mean())
