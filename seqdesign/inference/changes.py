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

# The longest finite-difference steps, over which a response is still nearly a parabola. A step in
# an input's mean or standard deviation is a share of that standard deviation.
_OF_A_DESIGN = 0.1  # a share of the variable's range, or of its value if that is less
# A value below this share of the range is too near zero to set the size of a step.
_NEARLY_ZERO = 0.01
_OF_A_STD = {"mean": 0.4, "std": 0.25}
_MOST_NUMBERS = 2**22  # The most values of a field to compute at a time, which bounds the memory.


@dataclass(frozen=True)
class Change(ABC):
    """One number in a model, with respect to which a derivative can be taken.

    Attributes:
        name: its name in the result of ``derivatives``.
        node: the name of the node that it belongs to.
        value: its present value.
        longest_step: the longest step over which a difference still approximates the derivative.
        limits: the least and the greatest value that it may take.
    """

    name: str
    node: str
    value: float
    longest_step: float
    limits: tuple[float, float] = (-math.inf, math.inf)

    @abstractmethod
    def applied(self, view: View, value: float) -> View:
        """Return the view with this number set to ``value``, and with the same surrogates."""


class _OfTheDesign(Change):
    def applied(self, view: View, value: float) -> View:
        return view.changed(design={self.node: value})


@dataclass(frozen=True, eq=False)
class _ChangedField(Field):
    """A field whose marginal has been changed, expressed in the modes of the original field.

    A surrogate takes a field by its modes, so the changed values are projected onto those.
    """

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
    """Yield the changes of a random input's mean and standard deviation, if it has any.

    An input whose distribution depends on parents has no moments of its own, and a discrete one has
    no derivative.
    """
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
    """Return the changes of the set design variables and of the inputs' moments, by name."""
    graph, design = view.graph, view.state.design
    variables = (node for node in graph.of_kind(DesignVariable) if not isinstance(node, Time))
    found = [_of_the_design(node, design[node.name]) for node in variables if node.name in design]
    found += [change for node in graph.nodes.values() for change in _of_the_moments(graph, node)]
    return {change.name: change for change in found}
