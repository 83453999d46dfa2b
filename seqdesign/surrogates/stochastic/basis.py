"""The basis functions for the centre of a stochastic result, and for the log of its scatter.

They form a Gaussian process of finite rank: a polynomial of order two, and two Matern kernels in
the approximation of Williams and Seeger (2001). Its cost grows only in proportion to the runs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from seqdesign.surrogates.default_kernel import matern_polynomial
from seqdesign.surrogates.predictor import TINY_VARIANCE

_ANCHORS = 64  # the number of points at which the approximate kernels are exact
# The two kernels' length scales in standard deviations, before they are multiplied by the root of
# the number of inputs.
_LONG, _SHORT = 3.5, 1.2
_FAINT = 1e-4  # A kernel's eigenvalues below this share of the largest are left out.
_MOST_CROSSED = 8  # Up to this many inputs, the polynomial has a term for each pair.
_FURTHEST = 12.0  # Inputs are clamped to this many standard deviations, so that squares are finite.


class Block(NamedTuple):
    """A group of basis functions whose weights share one prior standard deviation.

    That standard deviation is learned. The fields give first guesses of it, for standardised
    results.

    Attributes:
        for_centre: the guess for the weights in the centre.
        for_size: the guess for the weights in the logarithm of the scatter's size.
        is_detail: whether the guess for the centre is in units of the scatter. Detail that the
            scatter hides is then still allowed for.
    """

    for_centre: float
    for_size: float
    is_detail: bool = False


CONSTANT = Block(2.0, 3.0)
_LINEAR = Block(0.3, 0.1)
_QUADRATIC = Block(0.03, 0.005, is_detail=True)
_BROAD = Block(1.0, 0.3, is_detail=True)
_FINE = Block(0.2, 0.05, is_detail=True)


def _far_apart(points: Tensor, count: int) -> Tensor:
    """Return up to ``count`` points: the first, then each time the furthest from those taken."""
    taken, gaps = [0], (points - points[0]).norm(dim=1)
    while len(taken) < count and gaps.max() > 0:
        taken.append(int(gaps.argmax()))
        gaps = torch.minimum(gaps, (points - points[taken[-1]]).norm(dim=1))
    return points[taken]


def _matern(squared: Tensor, length: float) -> Tensor:
    scaled = squared * (5 / length**2)
    distance = scaled.clamp_min(TINY_VARIANCE).sqrt()
    return matern_polynomial(distance, scaled) * (-distance).exp()


class Basis:
    """The basis functions of the inputs, in blocks.

    Args:
        places: ``n x d`` standardised inputs, which cover the region where it will be evaluated.
        cheaper: the fidelities below the best. Each differs from the best by functions of its own.

    Attributes:
        blocks, sizes: each group of its functions, and how many that has.
    """

    def __init__(self, places: Tensor, cheaper: Sequence[int]) -> None:
        self._cheaper = cheaper
        self._anchors = _far_apart(places.clamp(-_FURTHEST, _FURTHEST), _ANCHORS)
        count = places.shape[1]
        self._lengths = [length * math.sqrt(count) for length in (_LONG, _SHORT)]
        pairs = torch.triu_indices(count, count, device=places.device)
        self._pairs = pairs if count <= _MOST_CROSSED else pairs[:, pairs[0] == pairs[1]]
        self._modes = []
        for length in self._lengths:
            sizes, shapes = torch.linalg.eigh(_matern(self._squared(self._anchors), length))
            kept = sizes > _FAINT * sizes[-1]
            self._modes.append(shapes[:, kept] / sizes[kept].sqrt())
        self.blocks = [CONSTANT, _LINEAR, _QUADRATIC, _BROAD, _FINE] * (1 + len(cheaper))
        self.sizes = [part.shape[-1] for part in self._parts(places[:1])] * (1 + len(cheaper))

    @property
    def of_a_plane(self) -> list[int]:
        """The indices of the constant and the linear functions."""
        owners = (b for b, size in zip(self.blocks, self.sizes, strict=True) for _ in range(size))
        return [place for place, block in enumerate(owners) if block in (CONSTANT, _LINEAR)]

    def _squared(self, z: Tensor) -> Tensor:
        lengths = z.square().sum(-1, keepdim=True) + self._anchors.square().sum(-1)
        return (lengths - 2 * z @ self._anchors.T).clamp_min(0)

    def _parts(self, z: Tensor) -> list[Tensor]:
        z = z.clamp(-_FURTHEST, _FURTHEST)
        squared, pairs = self._squared(z), zip(self._lengths, self._modes, strict=True)
        kernels = [_matern(squared, length) @ modes for length, modes in pairs]
        products = z[..., self._pairs[0]] * z[..., self._pairs[1]]
        return [torch.ones_like(z[..., :1]), z, products, *kernels]

    def __call__(self, z: Tensor, fidelity: int | None = None) -> Tensor:
        """Return the value of every function, at ``... x d`` standardised inputs."""
        shared = torch.cat(self._parts(z), -1)
        return torch.cat([shared, *(shared * (fidelity == k) for k in self._cheaper)], -1)
