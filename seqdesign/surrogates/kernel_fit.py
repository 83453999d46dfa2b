"""Fitting any GPyTorch kernel and mean by autograd."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.constraints import Positive
from gpytorch.means import Mean
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from seqdesign.errors import InputError
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.posterior import Posterior, Prior

_MAX_ADDITIVE = 8  # inputs


def _kernel(
    choice: kernels.Kernel | str | None, dimension: int, decomposed: bool
) -> kernels.ScaleKernel:
    """A kernel of our own to fit, with an amplitude."""

    def logarithmic() -> Positive:
        return Positive(transform=torch.exp, inv_transform=torch.log)

    def matern(nu: float, **options: object) -> kernels.Kernel:
        return kernels.MaternKernel(nu, lengthscale_constraint=logarithmic(), **options)

    if isinstance(choice, kernels.Kernel):
        kernel = copy.deepcopy(choice)
    elif choice == "gaussian":
        kernel = kernels.RBFKernel(ard_num_dims=dimension, lengthscale_constraint=logarithmic())
    elif choice == "exponential":
        kernel = kernels.ProductKernel(*(matern(0.5, active_dims=[i]) for i in range(dimension)))
    else:
        kernel = matern(2.5, ard_num_dims=dimension)
    if choice is None and decomposed and 1 < dimension <= _MAX_ADDITIVE:
        # Like the trend, the kernel gets a term for each input by itself.
        each = kernels.AdditiveKernel(*(matern(2.5, active_dims=[i]) for i in range(dimension)))
        kernel = each + kernels.ScaleKernel(kernel, outputscale_constraint=logarithmic())
    if isinstance(kernel, kernels.ScaleKernel):
        return kernel
    return kernels.ScaleKernel(kernel, outputscale_constraint=logarithmic())


def _loss(posterior: Posterior, fit: str) -> Tensor:
    if fit == "loo":
        errors, variances = posterior.leave_one_out()
        return 0.5 * (errors**2 / variances + variances.log()).sum()
    loss = 0.5 * posterior.innovations.square().sum() + posterior.factor.diagonal().log().sum()
    if posterior.prior.basis is not None:  # the restricted likelihood
        loss = loss + posterior.trend_factor.diagonal().abs().log().sum()
    return loss


def _penalty(kernel: kernels.Kernel, dimension: int) -> Tensor | float:
    """The kernel's own priors if it has any, else wide lognormal ones on its scales."""
    own = [-prior.log_prob(get(part)).sum() for _, part, prior, get, _ in kernel.named_priors()]
    lengths = [part.lengthscale for part in kernel.sub_kernels() if part.has_lengthscale]
    ours = [(length / (2 * math.sqrt(dimension))).log().square().sum() / 4 for length in lengths]
    return sum(own or [*ours, kernel.outputscale.log().square() / 18])


def fit_kernel(
    choice: kernels.Kernel | str | None,
    mean: Mean | None,
    basis: Callable[[Tensor], Tensor] | None,
    fit: str,
    data: tuple[Tensor, Tensor, Tensor],
) -> Prior:
    """Fit copies of the kernel and the mean to standardised points, values and noise."""
    x = data[0]
    kernel = _kernel(choice, x.shape[1], basis is not None).to(x)
    modules = torch.nn.ModuleList([kernel, *([copy.deepcopy(mean).to(x)] if mean else [])])
    prior = Prior(kernel, modules[1], basis) if mean else Prior(kernel, basis=basis)
    parameters = [parameter for parameter in modules.parameters() if parameter.requires_grad]

    def objective(vector: Array) -> tuple[float, Array]:
        vector_to_parameters(as_tensor(vector.copy(), x.device), parameters)
        try:
            loss = _loss(Posterior(prior, *data), fit)
        except InputError:  # a trial step at which the matrix is not positive definite
            return 1e10, np.zeros_like(vector)
        if fit == "map":
            loss = loss + _penalty(kernel, x.shape[1])
        slopes = torch.autograd.grad(loss, parameters, materialize_grads=True)
        gradient = np.nan_to_num(as_array(parameters_to_vector(slopes)))
        return float(loss.detach().nan_to_num(1e10)), gradient

    if parameters and len(x) > 1:
        first = as_array(parameters_to_vector(parameters))
        names = [name for name, p in modules.named_parameters() if p.requires_grad]
        is_length = np.repeat(["lengthscale" in n for n in names], [p.numel() for p in parameters])
        bounds = [
            (v - 5, v + 6) if k else (v - 12, v + 12) for v, k in zip(first, is_length, strict=True)
        ]
        with torch.enable_grad():
            starts = [first + shift * is_length for shift in (0.0, -2.5, -1.7, -0.8, 1.0, 2.5)]
            found = [
                minimize(
                    objective, start, jac=True, bounds=bounds, options={"maxfun": 60, "ftol": 1e-5}
                )
                for start in sorted(starts, key=lambda start: objective(start)[0])[:2]
            ]
        best = min(found, key=lambda result: result.fun).x
        vector_to_parameters(as_tensor(best, x.device), parameters)
    modules.requires_grad_(False).eval()
    return prior
