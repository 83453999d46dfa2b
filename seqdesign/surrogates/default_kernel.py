"""The kernel of the default GP, as a GPyTorch kernel."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import MultivariateNormalPrior, NormalPrior, Prior
from torch import Tensor

from seqdesign.probability.tensors import Array, as_tensor
from seqdesign.surrogates.hyperpriors import Slots, hyperpriors, prior_covariance
from seqdesign.surrogates.predictor import TINY_VARIANCE

Values = TypeVar("Values", Tensor, Array)

# The prior variance of the constant term. The mean of standardised data may be two standard
# deviations from that of the function.
CONSTANT_VARIANCE = 4.0


def matern_polynomial(distance: Values, squared: Values, roughness: Any = 0.0) -> Values:
    """Return the Matern correlation divided by ``exp(-distance)``.

    The distance is in length scales, times the root of five. With a ``roughness`` of zero this is
    Matern 5/2, and with one it is Matern 3/2.
    """
    return squared * ((1 - roughness) / 3) + distance + 1


@functools.cache
def _priors_and_bounds(dimension: int) -> dict[str, tuple[Prior, Interval | None]]:
    """Return the prior and the bounds of each of the kernel's parameters.

    They are cached and shared by all kernels, because making them takes longer than fitting a small
    GP.
    """
    priors, slots = hyperpriors(dimension), Slots.of(dimension)
    mean, std, low, high = as_tensor(priors).T
    together = as_tensor(prior_covariance(priors, slots))[slots.lengths, slots.lengths]

    def bounds(slot: slice | int) -> Interval:
        return Interval(low[slot], high[slot], transform=None)

    def normal(slot: slice | int) -> tuple[Prior, Interval]:
        return NormalPrior(mean[slot], std[slot]), bounds(slot)

    lengths = MultivariateNormalPrior(
        mean[slots.lengths], scale_tril=torch.linalg.cholesky(together)
    )
    return {
        "log_lengths": (lengths, bounds(slots.lengths)),
        "log_amplitudes": normal(slots.amplitudes),
        "log_roughness": normal(slots.roughness),
        "directions": (NormalPrior(as_tensor(0.0), as_tensor(dimension**-0.5)), None),
    }


class TrendedMatern(Kernel):
    """A Matern kernel, plus a constant, linear and quadratic trend whose coefficients are random.

    It equals a sum of GPyTorch's own kernels, but makes far fewer passes over memory. Its
    parameters and their priors are those that ``Objective`` fits with closed-form gradients. They
    are frozen until ``requires_grad_()`` is called.

    Args:
        lengths: the length scale of each of the ``d`` inputs.
        variances: those of the Matern, linear and quadratic terms, and of each input's own square.
        roughness: the share of the Matern term that is 3/2 and not 5/2, which helps to fit a kink.
        directions: ``k x d``; further directions along which distance counts, as across a ridge.
    """

    log_lengths: Tensor
    log_amplitudes: Tensor
    log_roughness: Tensor
    directions: Tensor

    def __init__(
        self,
        lengths: Tensor,
        variances: Sequence[float],
        roughness: float = 0.0,
        directions: Tensor | None = None,
    ) -> None:
        super().__init__()
        values = {
            "log_lengths": lengths.log(),
            "log_amplitudes": lengths.new_tensor(variances).log() / 2,
            "log_roughness": lengths.new_tensor(roughness).log(),
            "directions": lengths.new_zeros(0, len(lengths)) if directions is None else directions,
        }
        for name, (prior, bounds) in _priors_and_bounds(len(lengths)).items():
            self.register_parameter(name, torch.nn.Parameter(values[name], requires_grad=False))
            self.register_prior(f"{name}_prior", prior, name)
            if bounds is not None:
                self.register_constraint(name, bounds)

    def _trend(self, x1: Tensor, x2: Tensor, diag: bool, variances: Sequence[Tensor]) -> Tensor:
        linear, quadratic, additive = variances
        if diag:
            terms = x1 * x2
            product = terms.sum(-1)
            squares = (terms * terms).sum(-1) * additive
        else:
            product = x1 @ x2.mT
            squares = x1**2 @ (additive * x2**2).mT
        slope = torch.addcmul(linear, product, quadratic)
        return squares.add_(CONSTANT_VARIANCE).addcmul_(product, slope)

    def _squared_distance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        metric = math.sqrt(5) * torch.cat([(-self.log_lengths).exp().diag(), self.directions]).T
        a, b = x1 @ metric, x2 @ metric
        if diag:
            return (a - b).square().sum(-1)
        cross = a @ (-2 * b.mT)
        return cross.add_((a * a).sum(-1, True)).add_((b * b).sum(-1).unsqueeze(-2))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        log_variances = 2 * self.log_amplitudes
        matern, *others = log_variances.exp()
        trend = self._trend(x1, x2, diag, others)
        if diag and x1 is x2:
            return trend + matern
        squared = self._squared_distance(x1, x2, diag).clamp_min(TINY_VARIANCE)
        distance = squared.sqrt()
        polynomial = matern_polynomial(distance, squared, self.log_roughness.exp())
        return trend.addcmul_(polynomial, (log_variances[0] - distance).exp_())
