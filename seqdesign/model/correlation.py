"""Declaring the dependence between random inputs, or between parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from seqdesign.errors import InputError
from seqdesign.graph.graph import Graph
from seqdesign.graph.nodes import Parameter, Random
from seqdesign.probability.copulas import Copula
from seqdesign.probability.dependence import copula_correlation, is_valid
from seqdesign.probability.distribution import Distribution


def _marginals(graph: Graph, names: Sequence[str]) -> list[Distribution]:
    if isinstance(names, str) or len(set(names)) != len(names) or len(names) < 2:
        raise InputError(f"correlate takes a list of two or more different names: {names!r}.")
    nodes = [graph.node(name) for name in names]
    if {type(node) for node in nodes} == {Random, Parameter}:
        raise InputError(
            f"Random inputs cannot be correlated with parameters: {names!r}. Give the input a "
            "distribution that is a function of the parameter."
        )
    if len({node.is_fresh for node in nodes}) > 1:
        raise InputError(
            f"An input that is drawn afresh in each period cannot be correlated with one that "
            f"lasts: {names!r}. Give it a distribution that is a function of the lasting one."
        )
    kind = Parameter if isinstance(nodes[0], Parameter) else Random
    marginals = [law for name in names if (law := graph.node(name, kind).marginal)]
    if len(marginals) < len(names):
        raise InputError(f"Inputs that have parents cannot be correlated: {names!r}.")
    return marginals


def correlated(graph: Graph, names: Sequence[str], rho: Any, kind: str, copula: Any) -> Graph:
    """Return the graph in which these nodes have the correlation ``rho``, or the ``copula``."""
    marginals = _marginals(graph, names)
    if (rho is None) == (copula is None):
        raise InputError("correlate takes exactly one of rho and copula=.")
    if hasattr(rho, "inverse_rosenblatt") or hasattr(rho, "hinv1"):
        raise InputError("Give a copula as copula=, in place of rho.")
    taken = {name for other in graph.copulas for name in other.names}
    if copula is not None:
        taken |= {a for (a, b), value in graph.correlations.items() if a != b and value}
    for name in (name for name in names if name in taken):
        raise InputError(
            f"{name!r} depends on others already, and a copula must hold all of its dependence. "
            "Declare them in one call."
        )
    if copula is not None:
        (new := Copula(tuple(names), copula)).check()
        return replace(graph, copulas=(*graph.copulas, new))
    first = not any(a in names for a, _ in graph.correlations)
    graph = graph.with_correlations(names, copula_correlation(names, marginals, rho, kind))
    if not is_valid(graph.correlation(list(dict.fromkeys(a for a, _ in graph.correlations)))):
        cause = (
            "for these distributions: their scores' matrix is not positive definite. Try "
            "kind='copula'."
            if first
            else "with those given before: their matrix is not positive definite. Declare them "
            "in one call."
        )
        raise InputError(f"The correlations of {', '.join(names)} cannot hold together, {cause}")
    return graph
