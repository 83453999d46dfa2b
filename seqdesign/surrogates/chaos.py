"""Dimensionally decomposed generalised polynomial chaos (DD-GPCE).

After Lee and Kramer, *Multifidelity conditional value-at-risk estimation by dimensionally
decomposed generalized polynomial chaos-Kriging*, section 2.5.
"""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from seqdesign.errors import InputError, check_count
from seqdesign.surrogates.precision import JITTER

MAX_TERMS = 2000  # The cost of whitening is the square of this times the number of samples.
MOMENT_SAMPLES = 2**14  # the number of draws of the inputs that give the monomials' moments
_MAX_ORDER = 20  # Beyond this order, the monomials cannot be told apart in float64.


@dataclass(frozen=True, kw_only=True)
class Chaos:
    """A basis of polynomials, for a trend or for an expansion.

    Args:
        order: the highest total degree.
        interactions: the most inputs in one term.
    """

    order: int = 3
    interactions: int = 1

    def __post_init__(self) -> None:
        check_count("order", self.order, 1, _MAX_ORDER)
        check_count("interactions", self.interactions, 1, self.order)

    def terms(self, inputs: int) -> int:
        """Return the size of the basis.

        Args:
            inputs: the number of inputs.
        """
        return sum(
            math.comb(inputs, s) * math.comb(self.order, s) for s in range(self.interactions + 1)
        )


def checked_size(chaos: Chaos, inputs: int) -> int:
    if (size := chaos.terms(inputs)) > MAX_TERMS:
        raise InputError(
            f"{chaos} has {size:,} terms in {inputs} inputs, and the limit is {MAX_TERMS:,}. Lower "
            "order or interactions."
        )
    return size


class ChaosBasis:
    """A basis that is orthonormal under the inputs' joint distribution, dependent or not.

    Args:
        samples: ``n x d`` standardised draws of the inputs. The basis is orthonormal over these.
    """

    def __init__(self, chaos: Chaos, samples: Tensor) -> None:
        varying = samples.std(0).gt(JITTER).nonzero().flatten().tolist()
        self.size = checked_size(chaos, len(varying))
        self._chaos = chaos
        self._terms = [
            tuple(zip(inputs, powers, strict=True))
            for size in range(chaos.interactions + 1)
            for inputs in itertools.combinations(varying, size)
            for powers in itertools.product(range(1, chaos.order + 1), repeat=size)
            if sum(powers) <= chaos.order
        ]
        # QR gives the moment matrix's Cholesky factor without squaring its condition number.
        self._factor = torch.linalg.qr(self._monomials(samples) / len(samples) ** 0.5, mode="r").R

    def check_determined(self, x: Tensor, spare: int = 0) -> None:
        """Refuse ``n x d`` points from which the coefficients cannot be found."""
        if len(x) < self.size + spare:
            raise InputError(
                f"{self._chaos} has {self.size} terms, so it needs at least {self.size + spare} "
                f"results and there are {len(x)}. Add results, or lower order or interactions."
            )
        if torch.linalg.matrix_rank(self(x)) < self.size:
            raise InputError(
                f"The results do not determine the {self.size} terms of {self._chaos}: an input "
                "takes too few different values. Spread the results out, or lower order."
            )

    def _monomials(self, x: Tensor) -> Tensor:
        one = x.new_ones(x.shape[:-1])
        columns = [math.prod((x[..., i] ** p for i, p in term), start=one) for term in self._terms]
        return torch.stack(columns, -1)

    def __call__(self, x: Tensor) -> Tensor:
        """Map ``... x n x d`` standardised inputs to ``... x n x size`` basis values."""
        monomials = self._monomials(x)
        return torch.linalg.solve_triangular(self._factor, monomials, upper=True, left=False)
