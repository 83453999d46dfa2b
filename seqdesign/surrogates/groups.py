"""Runs that share most of their inputs, such as the tests of one specimen at several speeds.

Such runs err alike. Leaving out one run at a time then flatters a GP, which predicts each from its
own group, and so do hyperparameters that were fitted as if every run were independent. So whole
groups are left out, the GP is fitted again without them, and its error on them is
expected of a new group too.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array
from seqdesign.surrogates.predictor import OutputMap, Predictor

_FOLDS = 4  # Each is a fresh fit, to three quarters of the groups.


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
        output_map: of the GP that is fitted to all the results.
        fit: returns a GP of the rows that it is given.
    """
    median = torch.empty_like(y)
    for fold in range(_FOLDS):
        rows = torch.as_tensor(folds == fold)
        median[rows] = fit(folds != fold).median(x[rows])
    return float((output_map.to_latent(y) - output_map.to_latent(median)).square().mean())
