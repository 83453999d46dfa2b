"""A model as a networkx graph and as a table."""

import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import networkx as nx

from seqdesign.errors import InputError, check_choice
from seqdesign.model.functions import argument_names
from seqdesign.model.nodes import (
    DesignVariable,
    Function,
    Measurement,
    Node,
    Parameter,
    Random,
    Surrogate,
)

if TYPE_CHECKING:
    from seqdesign.model.model import Model

KINDS = {k.kind: k for k in (Random, Parameter, DesignVariable, Function, Surrogate, Measurement)}


def _inputs_keyword(kind: str) -> str:
    return "of" if kind == "measurement" else "inputs"


def to_networkx(model: "Model") -> nx.DiGraph:
    graph = model._graph.copy()
    for name, node in model._nodes.items():
        arguments = {k: v for k, v in vars(node).items() if k not in ("name", "inputs")}
        parents = {_inputs_keyword(node.kind): list(node.inputs)} if node.inputs else {}
        graph.nodes[name].update(kind=node.kind, **arguments, **parents)
    if names := list(dict.fromkeys(name for name, _ in model._correlations)):
        graph.graph["correlations"] = [
            {"names": names, "rho": model._copula(names), "kind": "copula"}
        ]
    return graph


def _ordered_parents(name: str, arguments: dict[str, Any], parents: list[str]) -> list[str]:
    """The edges' order, unless the node's function names exactly those parents."""
    for key in ("f", "distribution", "likelihood", "run"):
        if callable(arguments.get(key)):
            try:
                named = argument_names(name, arguments[key], parents)
            except InputError:
                continue
            if set(named) == set(parents):
                return list(named)
    return parents


def declare(model: "Model", graph: nx.DiGraph) -> "Model":
    if not isinstance(graph, nx.DiGraph):
        raise InputError(f"from_networkx takes a networkx.DiGraph, not {type(graph).__name__}.")
    if not nx.is_directed_acyclic_graph(graph):
        cycle = [repr(edge[0]) for edge in nx.find_cycle(graph)]
        raise InputError(f"The graph has a cycle, {' -> '.join([*cycle, cycle[0]])}. Cut an edge.")
    position = {name: i for i, name in enumerate(graph)}
    for name in nx.lexicographical_topological_sort(graph, key=position.get):
        arguments = dict(graph.nodes[name])
        kind = arguments.pop("kind", None)
        check_choice(f"The kind of node {name!r}", kind, KINDS)
        if parents := list(graph.predecessors(name)):
            listed = arguments.setdefault(
                _inputs_keyword(kind), _ordered_parents(name, arguments, parents)
            )
            if {*([listed] if isinstance(listed, str) else listed)} != {*parents}:
                raise InputError(f"{name!r} lists {listed}, but its edges come from {parents}.")
        try:
            getattr(model, kind)(name, **arguments)
        except TypeError as error:
            raise InputError(f"The attributes of node {name!r} do not fit: {error}") from None
    for correlation in graph.graph.get("correlations", ()):
        model.correlate(**correlation)
    return model


def _definition(model: "Model", node: Node) -> str:
    parts = [f"of {', '.join(node.inputs)}"] if node.inputs else []
    if isinstance(node, Random) and not node.inputs:
        parts.append(repr(node.distribution))
        partners = [b for (a, b), rho in model._correlations.items() if a == node.name != b and rho]
        parts += [f"correlated with {', '.join(partners)}"] if partners else []
    elif isinstance(node, Parameter):
        parts.append(f"prior {node.prior!r}")
    elif isinstance(node, DesignVariable):
        parts.append(f"from {node.low:g} to {node.high:g}")
        parts += [f"set to {model._design[node.name]:g}"] if node.name in model._design else []
    elif isinstance(node, Surrogate | Measurement):
        runs = model._runs.get(node.name, {}).values()
        count = len(model._results.get(node.name, ())) + sum(map(len, runs))
        parts += [f"noise {node.noise_std:g}"] if node.noise_std else []
        parts += [f"cost {node.cost:g}", f"{count} result{'s' * (count != 1)}"]
    return "; ".join(parts)


def describe(model: "Model") -> list[tuple[str, str, str]]:
    """A row for each node: name, kind and definition."""
    return [
        (name, node.kind.replace("_", " "), _definition(model, node))
        for name, node in model._nodes.items()
    ]


def aligned(model: "Model") -> list[tuple[str, str, str]]:
    width = max(map(len, model._nodes), default=0)
    return [(name.ljust(width), kind.ljust(15), text) for name, kind, text in describe(model)]


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in which every cell is text, whatever it holds."""

    def line(cells: Sequence[object], tag: str) -> str:
        start = f'<{tag} style="text-align:left">'
        return f"<tr>{''.join(f'{start}{html.escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"
