"""A cheap function of other nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.graph.functions import call_function
from seqdesign.graph.graph import Graph
from seqdesign.graph.modules import as_module
from seqdesign.graph.node import DERIVED, Node, Scope
from seqdesign.graph.signature import Signature
from seqdesign.graph.vector_functions import call_on_vectors


@dataclass(frozen=True, eq=False)
class Function(Node):
    kind = "function"

    f: Callable[..., Any]
    signature: Signature = field(metadata=DERIVED)

    def value(self, scope: Scope) -> Tensor:
        if any(self.signature.sizes):
            return call_on_vectors(self.name, self.f, self.signature, scope.values)
        return call_function(self.name, self.f, self.parents(scope.values))


def declare(
    graph: Graph, name: str, f: Callable[..., Any], *, inputs: Sequence[str] | None = None
) -> Function:
    """Add a cheap function, which is called on many samples at a time.

    Args:
        name: the name of the new node.
        f: an elementwise function in torch or NumPy, or a ``torch.nn.Module``. A function of plain
            floats works too, but slowly. A field comes on the last axis, which ``f`` must reduce to
            one number.
        inputs: its parents, if they are not its argument names.
    """
    if f is None:
        raise InputError(f"{name!r} needs a function.")
    f = as_module(f)
    parents = graph.parents_for(name, f, inputs, vectors=True)
    return Function(name, parents, f, graph.signature(parents))
