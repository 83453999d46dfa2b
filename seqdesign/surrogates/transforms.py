"""Strongly curved maps of a response, under which it may be far simpler than it looks.

A response may be the exponential, the cube or the reciprocal of something smooth. One GP of the
mapped results then needs far fewer runs. Each map is increasing, and takes every real number, so
that it can never make a value of the response impossible.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from seqdesign.probability.tensors import TINY, as_array, as_tensor
from seqdesign.surrogates.data import Runs, TrainingSet
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.precision import FIT_JITTER
from seqdesign.surrogates.predictor import Learner, OutputMap
from seqdesign.surrogates.warping import LARGEST_ANGLE


class Transform(Protocol):
    @property
    def centre(self) -> Tensor:
        """The value about which the map is steepest."""

    def forward(self, y: Tensor) -> Tensor: ...

    def inverse(self, w: Tensor) -> Tensor: ...

    def log_slope(self, y: Tensor) -> Tensor:
        """Return the logarithm of the slope of :meth:`forward`."""


@dataclass(frozen=True)
class Power:
    """The sinh-arcsinh map of Jones and Pewsey (2009), ``sinh(power * asinh(t)) / power``.

    Here ``t = (y - centre) / width``. The map is straight within about ``width`` of ``centre``.
    Further out it is that power of the distance, or its logarithm if ``power`` is zero.
    """

    centre: Tensor
    width: Tensor
    power: float

    def _angle(self, y: Tensor) -> Tensor:
        return torch.asinh((y - self.centre) / self.width)

    def forward(self, y: Tensor) -> Tensor:
        angle = self._angle(y)
        return torch.sinh(self.power * angle) / self.power if self.power else angle

    def inverse(self, w: Tensor) -> Tensor:
        angle = torch.asinh(self.power * w) / self.power if self.power else w
        return self.centre + self.width * angle.clamp(-2 * LARGEST_ANGLE, 2 * LARGEST_ANGLE).sinh()

    def log_slope(self, y: Tensor) -> Tensor:
        angle = self._angle(y)
        return (torch.cosh(self.power * angle) / (self.width * angle.cosh())).log()


@dataclass(frozen=True)
class Reciprocal:
    """The reciprocal of the distance from ``centre``, towards one ``side`` of it.

    It suits a response that grows without bound, as a crack or a buckling sway does. A large result
    then tells how near the collapse is. The map continues in a straight line below the distance
    ``near`` and above ``far``. If ``far`` is infinite, so are the values past collapse.

    With a ``power`` below one, it is the reciprocal of that power of the distance.
    """

    centre: Tensor
    near: Tensor
    far: Tensor
    side: int
    power: float = 1.0

    def _distances(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the distance from the centre, and that distance clamped to the curved range."""
        distance = self.side * (y - self.centre)
        return distance, distance.clamp(self.near, self.far)

    def forward(self, y: Tensor) -> Tensor:
        distance, curved = self._distances(y)
        straight = ((distance - curved) / curved ** (1 + self.power)).nan_to_num()
        return self.side * (straight - curved**-self.power / self.power)

    def inverse(self, w: Tensor) -> Tensor:
        w = self.side * self.power * w
        curved = w.clamp(-(self.near**-self.power), -(self.far**-self.power) - TINY)
        distance = (-curved) ** (-1 / self.power)
        return self.centre + self.side * distance * (1 + (curved - w) / curved / self.power)

    def log_slope(self, y: Tensor) -> Tensor:
        return -(1 + self.power) * self._distances(y)[1].log()


@dataclass(frozen=True)
class _Composed:
    """An output map that applies a transform, and then the map of the GP that was fitted to it."""

    transform: Transform
    inner: OutputMap
    scale: float

    def to_latent(self, y: Tensor) -> Tensor:
        return self.inner.to_latent(self.transform.forward(y))

    def from_latent(self, z: Tensor) -> Tensor:
        return self.transform.inverse(self.inner.from_latent(z))


def _fit_mapped(learner: Learner, data: TrainingSet, transform: Transform) -> GaussianProcess:
    """Fit one GP to the mapped results of the best fidelity, which must all be plain numbers.

    Its evidence and its findings are in the node's own units, like those of any other candidate.
    """
    runs, y = data.best, as_tensor(data.best.y)
    slopes = transform.log_slope(y).exp()
    # Rounded results are no longer on a grid once they are mapped, so they count as noisy ones.
    noise_std = as_array(slopes) * data.known_noise_std
    gradients = as_array(slopes)[:, None] * runs.gradients
    mapped = Runs.of(runs.x, as_array(transform.forward(y)), noise_std, runs.sides, gradients)
    fitted = learner.fit(replace(data.alone(mapped), step=0.0))
    assert isinstance(fitted, GaussianProcess)

    stretch = 1 / float(slopes.median())
    inner, found = fitted.output_map(), fitted.findings
    gp = fitted.with_output_map(_Composed(transform, inner, stretch * inner.scale))
    gp.log_evidence += float(slopes.log().sum())
    gp.findings = replace(
        found,
        noise_std=stretch * found.noise_std,
        noise_found=stretch * found.noise_found,
        step=data.step,
    )
    return gp


def fit_transformed(learner: Learner, data: TrainingSet, transform: Transform) -> GaussianProcess:
    """Fit one GP to a transform of the results, and allow for the error of its centre.

    The map is steepest at its centre, so a slight error of the centre matters greatly for values
    that lie nearer to it than any result does. Elsewhere, the fitted GP has absorbed that error.
    """
    gp, y = _fit_mapped(learner, data, transform), as_tensor(data.best.y, data.typical.device)
    nearest = float((y - transform.centre).abs().min())
    with torch.enable_grad():
        shifted = y.clone().requires_grad_()
        (effects,) = torch.autograd.grad(gp.output_map().to_latent(shifted).sum(), shifted)
    # Estimate the centre's error by regressing the latent results on the effects of shifting it,
    # under the covariance of the fitted GP.
    posterior = gp.posterior.with_jitter(FIT_JITTER)
    on_derivatives = effects.new_zeros(len(posterior.factor) - len(effects))
    (whitened,) = posterior.whiten(torch.cat([on_derivatives, effects])[None])
    variance = 1 / float(whitened @ whitened + nearest**-2)
    shift = variance * float(whitened @ posterior.innovations)
    centre_std = math.sqrt(variance + shift**2)

    def error_of_map(values: Tensor) -> Tensor:
        return centre_std * (1 - (values - transform.centre).abs() / nearest).clamp_min(0)

    gp.error_of_map = error_of_map
    return gp
