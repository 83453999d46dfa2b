"""One of the several results of a simulator's run."""

from dataclasses import dataclass

from torch import Tensor

from seqdesign.graph.node import Node, Scope


@dataclass(frozen=True, eq=False)
class Output(Node):
    """One output of a surrogate, which is its only parent and computes its value."""

    kind = "output"

    def value(self, scope: Scope) -> Tensor:
        return scope.values[self.name]
