"""A quantity that is fixed but unknown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import Node, Scope, Uncertainty
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.foreign import as_scalar_distribution
from seqdesign.probability.tabulated import tabulated


@dataclass(frozen=True, eq=False)
class Parameter(Node):
    """A fixed but unknown quantity, whose normal score is always taken under its prior.

    Results change the distribution of that score, and leave the node as it is.
    """

    kind = "parameter"
    most = 50
    uncertainty = Uncertainty.PARAMETER

    prior: Distribution

    def value(self, scope: Scope) -> Tensor:
        return self.marginal.from_normal(scope.scores[self.name])

    @cached_property
    def marginal(self) -> Distribution:
        return tabulated(self.prior)

    def details(self) -> list[str]:
        return [f"prior {self.prior!r}"]


def declare(graph: Graph, name: str, prior: Any) -> Parameter:
    """Add a quantity that is fixed but unknown, and that can be learned from measurements.

    Args:
        name: the name of the new node.
        prior: its distribution before any result.
    """
    with naming(name):
        return Parameter(name, (), as_scalar_distribution(prior))
