"""The map between a node's values and the latent values that its GP models."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from seqdesign.surrogates.precision import CONSTANT

# The largest argument of the sinh. It gives about 1e13 times the data's spread, which is far enough
# and stays finite.
LARGEST_ANGLE = 30.0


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
        """Return the derivative of :meth:`from_latent` at ``z``."""
        return self.scale * (self.bend * (z - self.centre)).cosh()

    def matched(self, z: Tensor, y: Tensor) -> "Warp":
        """Return this warp rescaled for a ``y`` that is about linear in ``from_latent(z)``."""
        standard = (self.from_latent(z) - self.shift) / self.scale
        slopes = (self.bend * (z - self.centre)).cosh()
        weights = slopes[:, None] ** -1  # These weights measure the errors in latent units.
        basis = torch.stack([torch.ones_like(z), standard], 1)
        shift, scale = (torch.linalg.pinv(weights * basis) @ (weights[:, 0] * y)).tolist()
        return Warp(shift, abs(scale) or 1.0, math.copysign(1, scale) * self.centre, self.bend)


def standardiser(y: Tensor, centred: bool = True) -> Warp:
    """Return the linear warp that scales ``y`` to a mean square of one, and may centre it."""
    shift = float(y.mean()) if centred else 0.0
    scale = float((y - shift).square().mean().sqrt())
    return Warp(shift, scale if scale > CONSTANT * abs(shift) else abs(shift) or 1.0)
