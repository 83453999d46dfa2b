"""One of the several results of a simulator's run."""

from dataclasses import dataclass

from torch import Tensor

from seqdesign.graph.node import Node, Scope


@dataclass(frozen=True, eq=False)
class Output(Node):
    """Its one parent is the surrogate, which declares it and finds its value."""

    kind = "output"

    def value(self, scope: Scope) -> Tensor:
        return scope.values[self.name]
