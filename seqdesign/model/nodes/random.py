"""A random input, and the dependence between several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.model.functions import call_flexibly
from seqdesign.model.graph import Graph, naming
from seqdesign.model.node import Node, Scope, Uncertainty
from seqdesign.probability.dependence import copula_correlation
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.foreign import as_distribution, as_scalar_distribution
from seqdesign.probability.tensors import as_array

_SINGULAR = 1e-10  # the least eigenvalue of a correlation matrix that can be inverted


@dataclass(frozen=True, eq=False)
class Random(Node):
    kind = "random"
    most = 200
    uncertainty = Uncertainty.INPUT

    distribution: Distribution | Callable[..., Any]

    @property
    def marginal(self) -> Distribution | None:
        """Its distribution, unless that depends on its parents."""
        return self.distribution if isinstance(self.distribution, Distribution) else None

    def given(self, parents: Sequence[Tensor]) -> Distribution:
        make = self.distribution
        if isinstance(make, Distribution):
            return make
        return call_flexibly(
            self.name,
            lambda: as_distribution(make(*parents)),
            lambda: as_distribution(make(*map(as_array, parents))),
        )

    def value(self, scope: Scope) -> Tensor:
        return self.given(self.parents(scope.values)).from_normal(scope.scores[self.name])

    def details(self) -> list[str]:
        return [] if self.inputs else [repr(self.distribution)]


def declare(
    graph: Graph, name: str, distribution: Any, *, inputs: Sequence[str] | None = None
) -> Random:
    """Add an input that varies by nature, so that no experiment can pin it down.

    Args:
        name: of the new node.
        distribution: one of ours, of SciPy's or of torch's; or a function of parents that
            returns one.
        inputs: those parents, if they are not the function's argument names.
    """
    if callable(distribution) and not hasattr(distribution, "cdf"):
        return Random(name, graph.parents_for(name, distribution, inputs), distribution)
    if inputs:
        raise InputError(f"{name!r} has inputs, so give a function that returns a distribution.")
    with naming(name):
        return Random(name, (), as_scalar_distribution(distribution))


def correlated(graph: Graph, names: Sequence[str], rho: Any, kind: str) -> Graph:
    """The graph in which these inputs have that correlation."""
    if isinstance(names, str) or len(set(names)) != len(names) or len(names) < 2:
        raise InputError(f"correlate takes a list of two or more different names: {names!r}.")
    marginals = [law for name in names if (law := graph.node(name, Random).marginal)]
    if len(marginals) < len(names):
        raise InputError(f"Inputs that have parents cannot be correlated: {names!r}.")
    graph = graph.with_correlations(names, copula_correlation(names, marginals, rho, kind))
    if np.linalg.eigvalsh(graph.copula(graph.names(Random)))[0] < _SINGULAR:
        raise InputError(
            f"The correlations of {', '.join(names)} cannot hold together, with those given "
            "before: their matrix is not positive definite. Declare them in one call."
        )
    return graph
