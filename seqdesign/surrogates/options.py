"""How a surrogate node's Gaussian process is set up."""

from dataclasses import dataclass
from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from seqdesign.errors import InputError, check_choice, check_number
from seqdesign.surrogates.chaos import Chaos


@dataclass(frozen=True, kw_only=True, eq=False)
class GP:
    """The prior of a surrogate node. The defaults need no tuning, in any units.

    Whatever is fitted works on standardised inputs and outputs. Whatever is fixed is in the
    node's own units.

    Args:
        kernel: a GPyTorch kernel, ``"matern"`` (5/2), ``"gaussian"`` or ``"exponential"``. The
            default is Matern 5/2 with a linear and a quadratic trend integrated out. With
            ``trend`` it is Matern 5/2 plus, for up to 8 inputs, one more for each by itself.
        mean: a number, such as a conservative value of the node, or a GPyTorch mean.
        trend: a :class:`Chaos` basis, whose coefficients get a flat prior (universal Kriging).
        fit: ``"map"``, ``"mle"``, ``"loo"`` (leave-one-out), or ``"fixed"`` to use the kernel
            and the mean exactly as given.
    """

    kernel: Any = None
    mean: Any = None
    trend: Chaos | None = None
    fit: str = "map"

    def __post_init__(self) -> None:
        check_choice("fit", self.fit, ("map", "mle", "loo", "fixed"))
        if not isinstance(self.kernel, Kernel):
            if self.kernel is not None:
                check_choice("kernel", self.kernel, ("matern", "gaussian", "exponential"))
            if self.fit == "fixed":
                raise InputError("fit='fixed' needs a GPyTorch kernel with its parameters set.")
        if self.mean is not None and not isinstance(self.mean, Mean):
            check_number("mean, unless it is a GPyTorch mean,", self.mean)
        if self.trend is not None and not isinstance(self.trend, Chaos):
            raise InputError(f"trend must be a Chaos, such as Chaos(order=2), not {self.trend!r}.")
