"""The scales on which a stochastic result may be fitted: its own, or a logarithmic one.

A scatter that is normal on a logarithmic scale is lognormal. Each scale covers the whole line, so
that none makes a value impossible.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from seqdesign.probability.tensors import Array, as_tensor
from seqdesign.surrogates.warping import LARGEST_ANGLE, standardiser

# Below this share of the smallest result in size, the logarithmic scale turns into a straight line.
_NEAR_ZERO = 1e-3
# A margin is often a limit minus a skewed response. So a logarithm is also tried whose origin is
# the last result in the shorter tail. It is linear within these shares of the distance from there
# to the median.
_SHIFTED = (0.1, 1.0)


@dataclass(frozen=True)
class Scale:
    """The inverse hyperbolic sine about ``origin``, standardised. It is linear at infinite width.

    Attributes:
        ends: pairs of a latent limit and the result that a simulator gives beyond it, such as an
            infinity for a collapse. The low end comes first.
    """

    origin: float = 0.0
    width: float = math.inf
    shift: float = 0.0
    scale: float = 1.0
    ends: tuple[tuple[float, float], tuple[float, float]] = ((-math.inf, 0.0), (math.inf, 0.0))

    def to_latent(self, y: Tensor) -> Tensor:
        bent = y if math.isinf(self.width) else torch.asinh((y - self.origin) / self.width)
        return (bent - self.shift) / self.scale

    def from_latent(self, z: Tensor) -> Tensor:
        y = self.shift + self.scale * z
        if not math.isinf(self.width):
            y = self.origin + self.width * y.clamp(-2 * LARGEST_ANGLE, 2 * LARGEST_ANGLE).sinh()
        for side, (limit, result) in zip((-1, 1), self.ends, strict=True):
            y = y if math.isinf(limit) else y.where(side * z <= side * limit, result)
        return y

    def log_slopes(self, y: Array) -> Array:
        """Return the logarithm of the derivative of :meth:`to_latent` at each result."""
        bend = 0 * y if math.isinf(self.width) else np.log(np.hypot(y - self.origin, self.width))
        return -bend - math.log(self.scale)

    def standardised(self, y: Array) -> "Scale":
        warp = standardiser(self.to_latent(as_tensor(y)))
        return replace(self, shift=warp.shift, scale=warp.scale)


def scales_for(y: Array) -> list[Scale]:
    """Return the candidates for finite results, the plain one first."""
    found, median = [Scale()], float(np.median(y))
    if y.min() > 0 or y.max() < 0:
        found.append(Scale(0.0, _NEAR_ZERO * float(np.abs(y).min())))
    short_end = float(y.min() if y.mean() > median else y.max())
    if reach := abs(median - short_end):
        found += [Scale(short_end, share * reach) for share in _SHIFTED]
    return [each.standardised(y) for each in found]
