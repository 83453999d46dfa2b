"""A model as a table."""

from seqdesign.graph.node import Node
from seqdesign.inference.state import State

HEADER = ("node", "kind", "definition")
_KIND_WIDTH = len("design variable")


def _definition(state: State, node: Node) -> str:
    parts = [f"of {', '.join(node.inputs)}"] if node.inputs else []
    parts += node.details()
    pairs = state.graph.correlations.items()
    if partners := [b for (a, b), rho in pairs if a == node.name != b and rho]:
        parts.append(f"correlated with {', '.join(partners)}")
    for copula in (copula for copula in state.graph.copulas if node.name in copula.names):
        parts.append(f"in a copula with {', '.join(k for k in copula.names if k != node.name)}")
    if node.name in state.design:
        parts.append(f"set to {state.design[node.name]:g}")
    if node.sources:
        count = state.evidence.count(node.name)
        parts.append(f"{count} result{'s' * (count != 1)}")
    if node.has_value and (unit := node.label("unit")):
        parts.append(f"in {unit}")
    return "; ".join(filter(None, [node.label("description"), *parts]))


def rows(state: State) -> list[tuple[str, str, str]]:
    return [
        (name, node.kind.replace("_", " "), _definition(state, node))
        for name, node in state.graph.nodes.items()
    ]


def as_text(state: State) -> str:
    width = max(map(len, state.graph.nodes), default=0)
    lines = (f"  {name:{width}}  {kind:{_KIND_WIDTH}}  {text}" for name, kind, text in rows(state))
    return "\n".join(["Model", *lines])
