"""A cheap function of other nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.model.functions import call_function
from seqdesign.model.graph import Graph
from seqdesign.model.modules import as_module
from seqdesign.model.node import Node, Scope


@dataclass(frozen=True, eq=False)
class Function(Node):
    kind = "function"

    f: Callable[..., Any]

    def value(self, scope: Scope) -> Tensor:
        return call_function(self.name, self.f, self.parents(scope.values))


def declare(
    graph: Graph, name: str, f: Callable[..., Any], *, inputs: Sequence[str] | None = None
) -> Function:
    """Add a cheap function, which is called on many samples at a time.

    Args:
        name: of the new node.
        f: elementwise, in torch or NumPy, or a ``torch.nn.Module``. Plain floats work, slowly.
        inputs: its parents, if they are not its argument names.
    """
    if f is None:
        raise InputError(f"{name!r} needs a function.")
    f = as_module(f)
    return Function(name, graph.parents_for(name, f, inputs), f)
