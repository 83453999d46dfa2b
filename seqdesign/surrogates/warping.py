"""The map between a node's values and the latent values that its GP models."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

LARGEST_ANGLE = 30.0  # of the sinh: 1e13 times the data's spread is far enough, and stays finite
_CONSTANT = 1e-13  # relative: results that vary less do so by rounding
# A few huge values: if this share of the results lies within that share of their std, the scale is
# this many times their own spread, and the rest are left to the bend.
_MOST, _HUDDLED, _ROBUST_SCALE = 0.8, 50, 3


@dataclass(frozen=True)
class Warp:
    """Standardise, then compress values more than about ``1 / bend`` from ``centre``.

    The map is onto the whole line, so it can never make a value impossible. With ``bend`` zero
    it only standardises.
    """

    shift: float
    scale: float
    centre: float = 0.0
    bend: float = 0.0

    def to_latent(self, y: Tensor) -> Tensor:
        z = (y - self.shift) / self.scale
        if self.bend:
            z = self.centre + torch.asinh(self.bend * (z - self.centre)) / self.bend
        return z

    def from_latent(self, z: Tensor) -> Tensor:
        if self.bend:
            angle = (self.bend * (z - self.centre)).clamp(-LARGEST_ANGLE, LARGEST_ANGLE)
            z = self.centre + torch.sinh(angle) / self.bend
        return self.shift + self.scale * z

    def slope(self, z: Tensor) -> Tensor:
        """Of :meth:`from_latent`."""
        return self.scale * (self.bend * (z - self.centre)).cosh()

    def matched(self, z: Tensor, y: Tensor) -> "Warp":
        """This warp for values ``y`` that are about a linear function of ``from_latent(z)``."""
        standard = (self.from_latent(z) - self.shift) / self.scale
        slopes = (self.bend * (z - self.centre)).cosh()
        weights = slopes[:, None] ** -1  # errors as the GP sees them
        basis = torch.stack([torch.ones_like(z), standard], 1)
        shift, scale = (torch.linalg.pinv(weights * basis) @ (weights[:, 0] * y)).tolist()
        return Warp(shift, abs(scale) or 1.0, math.copysign(1, scale) * self.centre, self.bend)


def standardiser(y: Tensor, centred: bool = True, robust: bool = False) -> Warp:
    """The straight warp that gives ``y`` a mean square of one.

    Args:
        centred: also take out their mean.
        robust: let a few huge values stay huge, for a warp that is going to be bent.
    """
    shift = float(y.mean()) if centred else 0.0
    scale = float((y - shift).square().mean().sqrt())
    if robust:
        usual = float((y - y.median()).abs().quantile(_MOST, interpolation="lower"))
        if 0 < usual < scale / _HUDDLED:
            return Warp(float(y.median()), _ROBUST_SCALE * usual)
    return Warp(shift, scale if scale > _CONSTANT * abs(shift) else abs(shift) or 1.0)
