"""Taking over an exact GP that was fitted elsewhere, in BoTorch or GPyTorch."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.probability.tensors import as_array
from seqdesign.surrogates.data import Runs
from seqdesign.surrogates.kernels import Rescaled
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.posterior import Posterior, Prior
from seqdesign.surrogates.precision import FIT_JITTER

_PROBES = 8  # the number of points at which the adopted GP is compared with its source
# The two GPs' means may differ by this share of the results' largest deviation from their mean,
# because GPyTorch's solves are inexact.
_CLOSE = 0.02
# The relative tolerance for comparing priors. It is more than rounding error, and less than any
# real rescaling.
_SAME = 1e-6


class FunctionMean(Mean):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def _near_and_far(x: Tensor) -> Tensor:
    """Return some training points, and the same points three times as far from the centre."""
    return torch.cat([x[:_PROBES], 3 * x[:_PROBES] - 2 * x.mean(0)])


def _prior_is_its_modules(gp: ExactGP, points: Tensor) -> bool:
    """Return whether ``forward`` gives the same prior as ``mean_module`` and ``covar_module``.

    The priors themselves are compared, because any prior gives the same posterior between dense
    data.
    """
    prior = gp.forward(points)
    pairs = (
        (prior.mean, gp.mean_module(points)),
        (prior.covariance_matrix, gp.covar_module(points).to_dense()),
    )
    return all(
        torch.allclose(*pair, rtol=_SAME, atol=_SAME * float(pair[1].abs().max()), equal_nan=True)
        for pair in pairs
    )


def copy_of(model: Any) -> Any:
    """Return a deep copy of a module, even if it holds tensors from an autograd graph."""
    kept = (value for module in model.modules() for value in vars(module).values())
    in_a_graph = (value for value in kept if isinstance(value, Tensor) and not value.is_leaf)
    return copy.deepcopy(model, {id(tensor): tensor.detach().clone() for tensor in in_a_graph})


def _check_plain(gp: ExactGP) -> None:
    """Refuse a GP that lacks the usual modules or data, is batched, or has its own noise model."""
    if not (hasattr(gp, "mean_module") and hasattr(gp, "covar_module") and gp.train_inputs):
        raise InputError("A fitted GP needs mean_module, covar_module and training data.")
    noise = getattr(gp.likelihood, "noise", None)
    if noise is None or noise.ndim > 1 or gp.covar_module.batch_shape:
        raise InputError(
            "The fitted GP is a batch of models, or has a noise model of its own. Give gp= a "
            "function make(X, Y) that fits it."
        )


def adopt(source: ExactGP, inputs: int, device: torch.device) -> tuple[GP, Runs]:
    """Return ``source``'s prior, fixed and in the node's own units, and its training data."""
    _check_plain(source)
    gp = copy_of(source).to(device=device, dtype=torch.float64).train()
    # In train mode, BoTorch keeps the inputs untransformed.
    x, y = gp.train_inputs[0].detach(), gp.train_targets.detach()
    if y.ndim != 1 or x.shape != (len(y), inputs):
        raise InputError(
            f"The fitted GP must have one output and {inputs} input column(s), but its training "
            f"data have shapes {tuple(x.shape)} and {tuple(y.shape)}."
        )
    gp.eval().requires_grad_(False)
    transform = getattr(gp, "input_transform", lambda points: points)
    shift, scale = 0.0, 1.0
    if (outcome := getattr(gp, "outcome_transform", None)) is not None:
        if type(outcome).__name__ != "Standardize":
            raise InputError(
                "Only a fitted GP with Standardize, or no outcome transform, can be used."
            )
        shift, scale = float(outcome.means), float(outcome.stdvs)
    kernel = Rescaled(gp.covar_module, transform, scale**2)
    mean = FunctionMean(lambda points: shift + scale * gp.mean_module(transform(points)))
    y, noise = shift + scale * y, scale**2 * gp.likelihood.noise.expand(len(y))
    between = (x + x.roll(1, 0))[:_PROBES] / 2
    ours = Posterior(Prior(kernel, mean), x, y, noise).marginals(between)[0]
    theirs = shift + scale * gp(transform(between)).mean
    allowed = _CLOSE * (y - y.mean()).abs().max() + FIT_JITTER * abs(shift)
    agree = (ours - theirs).abs().max() <= allowed
    if not (agree and _prior_is_its_modules(gp, transform(_near_and_far(x)))):
        raise InputError(
            "The fitted GP's forward() does more than apply mean_module and covar_module to its "
            "inputs. Move that step into the kernel, or into a function node."
        )
    runs = Runs.of(as_array(x), as_array(y), np.sqrt(as_array(noise)))
    return GP(kernel=kernel, mean=mean, fit="fixed"), runs
