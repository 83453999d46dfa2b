"""A fixed number."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from seqdesign.errors import InputError, check_number
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import Node, Scope
from seqdesign.probability.tensors import as_tensor

# A value within this relative tolerance counts as the constant, since it may have been rounded.
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Constant(Node):
    kind = "constant"

    number: float

    def value(self, scope: Scope) -> Tensor:
        return as_tensor(self.number)

    @property
    def arguments(self) -> dict[str, Any]:
        return {"value" if k == "number" else k: v for k, v in super().arguments.items()}

    def details(self) -> list[str]:
        return [f"{self.number:.10g}"]

    @property
    def coordinates(self) -> tuple[str, ...]:
        return ()

    def from_coordinates(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape[:-1], self.number)

    def to_coordinates(self, value: Tensor) -> Tensor:
        for other in value.unique().tolist():
            if not math.isclose(other, self.number, rel_tol=_SAME):
                raise InputError(
                    f"{self.name!r} is the constant {self.number:.10g}, and a run at {other:.10g} "
                    "says nothing of that. Leave the run out, or cancel it. To learn from several "
                    "values, declare a design_variable and fix it."
                )
        return value[..., None][..., :0]


def declare(graph: Graph, name: str, value: float) -> Constant:
    """Add a fixed number. A simulator is given it, and no GP spends a dimension on it.

    Args:
        name: the name of the new node.
        value: the number.
    """
    with naming(name):
        return Constant(name, (), check_number("value", value))
