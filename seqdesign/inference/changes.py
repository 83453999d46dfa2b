"""Small changes of a model that keep its surrogates: of a design, or of an input's moments."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace

import torch
from torch import Tensor

from seqdesign.graph.graph import Graph
from seqdesign.graph.node import DERIVED, Node, Scope
from seqdesign.graph.nodes import DesignVariable, Field, Random, Scatter, Time
from seqdesign.inference.view import View
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.moments import with_moments
from seqdesign.probability.tensors import as_tensor

# The longest steps, over which a response is still nearly a parabola.
_OF_A_DESIGN = 0.1  # of its range, or of its value if that is less
_NEARLY_ZERO = 0.01  # of its range: a value below this has no size of its own
_OF_A_STD = {"mean": 0.4, "std": 0.25}
_MOST_NUMBERS = 2**22  # of a field's values at a time


@dataclass(frozen=True)
class Change(ABC):
    """One number of a model that can be moved.

    Attributes:
        name: as ``derivatives`` lists it.
        node: the name of the node that it belongs to.
        value: its present value.
        longest_step: over which a difference still stands for a derivative.
        limits: between which it must stay.
    """

    name: str
    node: str
    value: float
    longest_step: float
    limits: tuple[float, float] = (-math.inf, math.inf)

    @abstractmethod
    def applied(self, view: View, value: float) -> View:
        """Return the same view, with the same surrogates, in which it has that value."""


class _OfTheDesign(Change):
    def applied(self, view: View, value: float) -> View:
        return view.changed(design={self.node: value})


@dataclass(frozen=True, eq=False)
class _ChangedField(Field):
    """A surrogate knows a field by its modes. So this gives the modes of the changed values."""

    changed: Distribution = field(metadata=DERIVED)

    def value(self, scope: Scope) -> Tensor:
        modes = super().value(scope)
        shapes = as_tensor(self.modes.shapes, modes.device)
        parts = modes.reshape(-1, len(shapes)).split(max(_MOST_NUMBERS // self.vector_size, 1))
        moved = (self.to_coordinates(self.changed.from_normal(part @ shapes)) for part in parts)
        return torch.cat(list(moved)).reshape(modes.shape)


@dataclass(frozen=True)
class _OfAMoment(Change):
    moment: str = field(kw_only=True)

    def applied(self, view: View, value: float) -> View:
        node = view.graph.nodes[self.node]
        assert isinstance(node, Random | Field) and isinstance(node.distribution, Distribution)
        law = with_moments(node.distribution, **{self.moment: value})
        if not node.vector_size:
            return view.changed(node=replace(node, distribution=law))
        own = {each.name: getattr(node, each.name) for each in fields(node)}
        return view.changed(node=_ChangedField(**own, changed=law))


def _of_the_design(node: DesignVariable, value: float) -> Change:
    width = node.high - node.low
    size = min(width, abs(value)) if abs(value) > _NEARLY_ZERO * width else width
    return _OfTheDesign(node.name, node.name, value, _OF_A_DESIGN * size, (node.low, node.high))


def _of_the_moments(graph: Graph, node: Node) -> Iterator[Change]:
    """An input whose law depends on parents has no moments of its own, and a count has no slope."""
    if isinstance(node, Scatter) or node in graph.unknowns or not isinstance(node, Random | Field):
        return
    law = node.distribution
    if isinstance(law, Distribution) and law.continuous and math.isfinite(law.std):
        for moment, share in _OF_A_STD.items():
            value = getattr(law, moment)
            yield _OfAMoment(
                f"{node.name}.{moment}", node.name, value, share * law.std, moment=moment
            )


def changes_of(view: View) -> dict[str, Change]:
    """Return the design variables that are set, and then each input's mean and std, by name."""
    graph, design = view.graph, view.state.design
    variables = (node for node in graph.of_kind(DesignVariable) if not isinstance(node, Time))
    found = [_of_the_design(node, design[node.name]) for node in variables if node.name in design]
    found += [change for node in graph.nodes.values() for change in _of_the_moments(graph, node)]
    return {change.name: change for change in found}
