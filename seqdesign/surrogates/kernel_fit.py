"""Fitting any GPyTorch kernel and mean, by GPyTorch's likelihoods and BoTorch's optimiser.

Only a trend with unknown coefficients needs a likelihood of our own, which neither has.
"""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, mlls, settings
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from gpytorch.priors import LogNormalPrior
from linear_operator import to_linear_operator
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.surrogates.hyperpriors import Slots, hyperpriors, prior_covariance, usual_length
from seqdesign.surrogates.posterior import Posterior, Prior
from seqdesign.surrogates.precision import FIT_JITTER

Basis = Callable[[Tensor], Tensor]

_MAX_ADDITIVE = 8  # the most inputs that get a kernel each, since every kernel costs an evaluation
# The next numbers govern the search. They are in raw parameters, which are logarithms or nearly so.
_SHIFTS = (0.0, -2.5, -1.7, -0.8, 1.0, 2.5)  # shifts of the length scales, for trial starts
_STARTS = 2  # The search runs from this many of the best trial starts.
_LENGTH_RANGE, _OTHER_RANGE = (-5, 6), (-12, 12)  # the bounds, relative to the initial value
# The search stops early, since hyperparameters that the data cannot tell apart predict alike.
_OPTIONS = {"maxfun": 60, "ftol": 1e-5}


def _kernel(
    choice: kernels.Kernel | str | None, dimension: int, decomposed: bool
) -> kernels.ScaleKernel:
    """Return a new kernel to fit, or a copy of the user's, with an amplitude."""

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


def _add_priors(kernel: kernels.ScaleKernel, dimension: int) -> None:
    """Add priors to a kernel that has none, as wide as those of the default kernel."""
    priors, slots = hyperpriors(dimension), Slots.of(dimension)
    stds = np.sqrt(prior_covariance(priors, slots).diagonal())
    length_std, amplitude_std = float(stds[0]), float(stds[slots.amplitudes.start])

    def about(mode: float, log_std: float) -> LogNormalPrior:
        return LogNormalPrior(math.log(mode) + log_std**2, log_std)

    for part in (part for part in kernel.sub_kernels() if part.has_lengthscale):
        part.register_prior("usual", about(usual_length(dimension), length_std), "lengthscale")
    kernel.register_prior("usual", about(1.0, 2 * amplitude_std), "outputscale")


class _GP(ExactGP):
    """The GPyTorch model whose hyperparameters are fitted.

    Args:
        priors: whether the priors of the hyperparameters count in the objective.
    """

    def __init__(
        self, kernel: kernels.Kernel, mean: Mean, data: tuple[Tensor, Tensor, Tensor], priors: bool
    ) -> None:
        x, y, noise = data
        super().__init__(x, y, FixedNoiseGaussianLikelihood(noise.clamp_min(FIT_JITTER)))
        self.covar_module, self.mean_module = kernel, mean
        self._with_priors = priors

    def named_priors(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        return super().named_priors(*args, **kwargs) if self._with_priors else iter(())

    def forward(self, x: Tensor) -> MultivariateNormal:
        covariance = to_linear_operator(Prior(self.covar_module).covariance(x, x))
        return MultivariateNormal(self.mean_module(x), covariance)

    def transform_inputs(self, X: Tensor) -> Tensor:
        """Return the inputs unchanged. BoTorch's optimiser requires this method."""
        return X


class _WithTrend(mlls.MarginalLogLikelihood):
    """The restricted likelihood, or the leave-one-out likelihood with the trend refitted."""

    def __init__(self, gp: _GP, basis: Basis, leave_one_out: bool) -> None:
        super().__init__(gp.likelihood, gp)
        self._basis, self._leave_one_out = basis, leave_one_out

    def forward(self, _: object, y: Tensor, *__: Tensor) -> Tensor:
        gp = self.model
        (x,) = gp.train_inputs
        prior = Prior(gp.covar_module, gp.mean_module, self._basis)
        try:
            posterior = Posterior(prior, x, y, gp.likelihood.noise)
        except InputError as error:
            raise NotPSDError(str(error)) from error
        if self._leave_one_out:
            errors, variances = posterior.leave_one_out()
            loss = 0.5 * (errors**2 / variances + variances.log()).sum()
        else:
            factors = torch.cat([posterior.factor.diagonal(), posterior.trend_factor.diagonal()])
            loss = 0.5 * posterior.innovations.square().sum() + factors.abs().log().sum()
        priors = (p.log_prob(get(part)).sum() for _, part, p, get, _ in gp.named_priors())
        return (sum(priors) - loss) / len(y)


def _maximise(likelihood: mlls.MarginalLogLikelihood) -> None:
    """Maximise the likelihood in place, starting from the best of several length scales."""
    from botorch.optim.fit import fit_gpytorch_mll_scipy  # it takes a second to import

    gp = likelihood.model
    (x,), y = gp.train_inputs, gp.train_targets
    parameters = {k: p for k, p in likelihood.named_parameters() if p.requires_grad}
    first = {name: parameter.detach().clone() for name, parameter in parameters.items()}
    bounds: dict[str, tuple[float | None, float | None]] = {}
    for name, value in first.items():
        below, above = _LENGTH_RANGE if "lengthscale" in name else _OTHER_RANGE
        bounds[name] = (float(value.min()) + below, float(value.max()) + above)

    @torch.no_grad()
    def loss_at(values: dict[str, Tensor]) -> float:
        for name, parameter in parameters.items():
            parameter.copy_(values[name])
        try:
            return -float(likelihood(gp(x), y, x).nan_to_num(-math.inf))
        except (NotPSDError, NanError):
            return math.inf

    def fitted_from(start: dict[str, Tensor]) -> dict[str, Tensor]:
        loss_at(start)
        fit_gpytorch_mll_scipy(likelihood, parameters, bounds, options=_OPTIONS)
        return {name: parameter.detach().clone() for name, parameter in parameters.items()}

    starts = [{k: v + shift * ("lengthscale" in k) for k, v in first.items()} for shift in _SHIFTS]
    promising = sorted(starts, key=loss_at)[:_STARTS]
    loss_at(min([*map(fitted_from, promising), promising[0]], key=loss_at))


def fit_kernel(
    choice: kernels.Kernel | str | None,
    mean: Mean | None,
    basis: Basis | None,
    fit: str,
    data: tuple[Tensor, Tensor, Tensor],
) -> Prior:
    """Fit copies of the kernel and the mean to standardised points, values and noise variances."""
    x = data[0]
    kernel = _kernel(choice, x.shape[1], basis is not None)
    if fit == "map" and not any(kernel.named_priors()):
        _add_priors(kernel, x.shape[1])
    with settings.min_fixed_noise(double_value=0.0):
        gp = _GP(kernel, copy.deepcopy(mean) if mean else ZeroMean(), data, fit == "map").to(x)
    if basis is not None:
        likelihood = _WithTrend(gp, basis, fit == "loo")
    else:
        kind = mlls.LeaveOneOutPseudoLikelihood if fit == "loo" else mlls.ExactMarginalLogLikelihood
        likelihood = kind(gp.likelihood, gp)
    if len(x) > 1 and any(parameter.requires_grad for parameter in gp.parameters()):
        with torch.enable_grad(), warnings.catch_warnings():
            # These warn of jitter, and of a line search that has ended.
            warnings.simplefilter("ignore")
            _maximise(likelihood)
    gp.requires_grad_(False).eval()
    return Prior(gp.covar_module, gp.mean_module, basis)
