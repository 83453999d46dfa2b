"""A quantity that the designer chooses."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from seqdesign.errors import InputError, check_number
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import Node, Scope
from seqdesign.probability.families import LogNormal, Uniform
from seqdesign.probability.tensors import as_tensor

# From this ratio of high to low, the logarithm differs noticeably from a straight line.
_WIDE = 3.0


@dataclass(frozen=True, eq=False)
class DesignVariable(Node):
    """A quantity whose value is set by the design.

    If it is given a normal score instead, it is uniform over its range.
    """

    kind = "design_variable"

    low: float
    high: float
    was: float | None = field(default=None, kw_only=True)

    def value(self, scope: Scope) -> Tensor:
        if self.name in scope.scores:
            return Uniform(low=self.low, high=self.high).from_normal(scope.scores[self.name])
        if self.name not in scope.design:
            raise InputError(
                f"The design variable {self.name!r} has no value. Set it with "
                f"model.fix({self.name}=...), or search over it with minimize."
            )
        return as_tensor(scope.design[self.name])

    @property
    def logarithmic(self) -> LogNormal | None:
        """A lognormal distribution matched to the range, or None unless that is positive and wide.

        Its normal score is linear in the logarithm of the variable.
        """
        if not 0 < _WIDE * self.low <= self.high:
            return None
        variance = math.log(self.high / self.low) ** 2 / 12
        mean = math.sqrt(self.low * self.high * math.exp(variance))
        return LogNormal(mean=mean, cov=math.sqrt(math.expm1(variance)))

    def checked(self, value: float) -> float:
        if not self.low <= check_number(repr(self.name), value) <= self.high:
            raise InputError(f"{self.name!r} must lie from {self.low:g} to {self.high:g}: {value}.")
        return float(value)

    def details(self) -> list[str]:
        return [f"from {self.low:g} to {self.high:g}"]


def declare(
    graph: Graph, name: str, low: float, high: float, *, was: float | None = None
) -> DesignVariable:
    """Add a quantity that the designer chooses: see :meth:`fix` and ``minimize``.

    Args:
        name: the name of the new node.
        low, high: the range of its values.
        was: the value that it had in any runs that a campaign file stored before it became an input
            of their simulator.
    """
    with naming(name):
        low = check_number("low", low)
        high = check_number("high", high, above=low)
        was = None if was is None else check_number("was", was)
        return DesignVariable(name, (), low, high, was=was)
