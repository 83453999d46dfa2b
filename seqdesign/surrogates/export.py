"""A fitted Gaussian process as one of BoTorch's own models."""

import copy
from collections.abc import Callable
from typing import Any

from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator import to_linear_operator
from torch import Tensor

from seqdesign.surrogates.adoption import FunctionMean
from seqdesign.surrogates.gaussian_process import GaussianProcess, with_fidelity
from seqdesign.surrogates.kernels import Rescaled
from seqdesign.surrogates.posterior import Posterior
from seqdesign.surrogates.predictor import TINY_VARIANCE

# The prior variance of a trend's coefficients. GPyTorch has no flat prior, and this one is nearly
# flat, since the coefficients are about one in size.
_TREND_VARIANCE = 1e4


class _Scaling(InputTransform):
    """Maps inputs in their own units to the GP's coordinates."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, scaling: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._scaling = scaling

    def transform(self, X: Tensor) -> Tensor:
        return self._scaling(X)


class _NodeUnits(OutcomeTransform):
    """Maps results in the node's units to latent values, and a latent posterior back.

    The posterior stays normal, so that every acquisition function can use it. Its mean is the
    surrogate's median, and its standard deviation is half the range between one latent standard
    deviation below and one above. Those are the two numbers that ``Model.predict`` gives.
    """

    def __init__(self, gp: GaussianProcess) -> None:
        super().__init__()
        self._map, self._inflation = gp.output_map(), gp.local_inflation
        self._error_of_map = gp.error_of_map

    @property
    def _is_linear(self) -> bool:
        """BoTorch takes this to mean that a normal posterior stays normal."""
        return True

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if Yvar is None:
            return self._map.to_latent(Y), None
        return self._map.to_latent(Y), _half_range(self._map.to_latent, Y, Yvar.sqrt()) ** 2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if Yvar is None:
            return self._map.from_latent(Y), None
        return self._map.from_latent(Y), _half_range(self._map.from_latent, Y, Yvar.sqrt()) ** 2

    def untransform_posterior(self, posterior: Any, X: Tensor | None = None) -> GPyTorchPosterior:
        mean, covariance = posterior.distribution.mean, posterior.distribution.covariance_matrix
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(TINY_VARIANCE)
        std = variance.sqrt()
        widened = std
        if self._inflation and X is not None:
            widened = std * self._inflation(X.expand(*mean.shape, -1), mean, variance)
        median = self._map.from_latent(mean)
        half_range = _half_range(self._map.from_latent, mean, widened)
        if self._error_of_map:
            half_range = half_range + self._error_of_map(median)
        slopes = half_range / std
        covariance = to_linear_operator(slopes.unsqueeze(-1) * covariance * slopes.unsqueeze(-2))
        return GPyTorchPosterior(MultivariateNormal(median, covariance))


def _half_range(increasing: Callable[[Tensor], Tensor], centre: Tensor, std: Tensor) -> Tensor:
    return (increasing(centre + std) - increasing(centre - std)) / 2


class _TrendKernel(Kernel):
    def __init__(self, basis: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._basis = basis

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: object) -> Tensor:
        a, b = self._basis(x1), self._basis(x2)
        return _TREND_VARIANCE * ((a * b).sum(-1) if diag else a @ b.mT)


def _trainable_kernel(posterior: Posterior, on_points: Callable[..., Tensor]) -> Kernel:
    """Return a copy of the prior's kernel that takes inputs with no column for the fidelity."""
    outer = posterior.prior.kernel
    assert isinstance(outer, Rescaled)
    kernel = ScaleKernel(copy.deepcopy(outer.base_kernel)).to(posterior.x)
    kernel.outputscale = posterior.x.new_tensor(outer.factor)
    kernel.base_kernel.requires_grad_(True)
    kernel.raw_outputscale.requires_grad_(False)  # The base kernel has an amplitude of its own.
    if (basis := posterior.prior.basis) is None:
        return kernel
    return kernel + _TrendKernel(lambda x: basis(on_points(x)))


def as_single_task_gp(gp: GaussianProcess, x: Tensor) -> SingleTaskGP:
    """Return a model with the same predictions. ``x`` holds the inputs of the GP's results."""
    posterior = gp.posterior
    fidelity = int(posterior.x[0, -1])

    def on_points(scaled: Tensor) -> Tensor:
        return with_fidelity(scaled, fidelity)

    with settings.min_fixed_noise(double_value=0.0):
        likelihood = FixedNoiseGaussianLikelihood(posterior.noise_with_jitter)
    model = SingleTaskGP(
        x,
        posterior.y[:, None],
        likelihood=likelihood,
        covar_module=_trainable_kernel(posterior, on_points),
        mean_module=FunctionMean(lambda scaled: posterior.prior.mean(on_points(scaled))),
        input_transform=_Scaling(gp.scaling),
        outcome_transform=None,
    )
    # It is set afterwards, since the targets above are latent values already.
    model.outcome_transform = _NodeUnits(gp)
    return model.eval()
