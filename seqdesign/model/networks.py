"""Converting a model's graph to a networkx graph, and back."""

from collections.abc import Iterator, Mapping
from typing import Any

import networkx as nx

from seqdesign.errors import InputError, check_choice
from seqdesign.graph.functions import argument_names
from seqdesign.graph.graph import Graph
from seqdesign.graph.node import Node
from seqdesign.graph.nodes import Output, Parameter, Random, Scatter

_FUNCTIONS = ("f", "distribution", "likelihood", "run")  # arguments that may name a node's parents


def to_networkx(graph: Graph) -> nx.DiGraph:
    dag = graph.dag()
    for name, node in graph.nodes.items():
        # One of the node's arguments names the time axis, so it needs no edge.
        dag.remove_edges_from([(node.clock, name)])
        parents = {node.parents_keyword: list(node.inputs)} if node.inputs else {}
        dag.nodes[name].update(kind=node.kind, **node.arguments, **parents)
    dag.remove_nodes_from(graph.names(Scatter))  # Their surrogate declares them.
    correlations = [{"names": list(c.names), "copula": c.source} for c in graph.copulas]
    for kind in (Random, Parameter):
        if names := [k for k in graph.names(kind) if (k, k) in graph.correlations]:
            correlations.append({"names": names, "rho": graph.correlation(names), "kind": "copula"})
    if correlations:
        dag.graph["correlations"] = correlations
    return dag


def _ordered_parents(name: str, arguments: dict[str, Any], parents: list[str]) -> list[str]:
    """Return the parents in the order of the edges, or of the arguments of the node's function.

    The function's order is used if its arguments name exactly these parents.
    """
    for function in filter(callable, map(arguments.get, _FUNCTIONS)):
        try:
            named = argument_names(name, function, parents)
        except InputError:
            continue
        if set(named) == set(parents):
            return list(named)
    return parents


def declarations(
    dag: nx.DiGraph, kinds: Mapping[str, type[Node]]
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield the name, the kind and the arguments of each node, parents first."""
    if not isinstance(dag, nx.DiGraph):
        raise InputError(f"from_networkx takes a networkx.DiGraph, not {type(dag).__name__}.")
    if not nx.is_directed_acyclic_graph(dag):
        cycle = [repr(edge[0]) for edge in nx.find_cycle(dag)]
        raise InputError(f"The graph has a cycle, {' -> '.join([*cycle, cycle[0]])}. Cut an edge.")
    position = {name: i for i, name in enumerate(dag)}
    for name in nx.lexicographical_topological_sort(dag, key=position.get):
        arguments = dict(dag.nodes[name])
        kind = arguments.pop("kind", None)
        if kind == Output.kind:  # its surrogate declares it
            continue
        check_choice(f"The kind of node {name!r}", kind, kinds)
        if parents := list(dag.predecessors(name)):
            ordered = _ordered_parents(name, arguments, parents)
            listed = arguments.setdefault(kinds[kind].parents_keyword, ordered)
            if {*([listed] if isinstance(listed, str) else listed)} != {*parents}:
                raise InputError(f"{name!r} lists {listed}, but its edges come from {parents}.")
        yield name, kind, arguments
