"""The frozen structure of a model: its nodes, and the dependence between its random inputs."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, TypeVar, overload

import networkx as nx
import numpy as np
import torch

from seqdesign.errors import InputError, suggest
from seqdesign.experiment import Experiment
from seqdesign.graph.functions import accepts, argument_names
from seqdesign.graph.node import Node, Uncertainty
from seqdesign.graph.signature import Signature
from seqdesign.graph.source import Source
from seqdesign.probability.copulas import Copula, Dependence
from seqdesign.probability.tensors import Array

K = TypeVar("K", bound=Node)


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Add the node's name to the message of any ``InputError`` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Node {name!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class Graph:
    """The nodes of a model, and the dependence between its random inputs or its parameters.

    Attributes:
        nodes: the nodes by name, each after its parents.
        correlations: the correlation of the normal scores of each pair of nodes, stored under both
            orders of the pair.
        copulas: the copulas. A node that is in one has no other dependence.
        survived: the nodes that are known not to have failed for some time.
    """

    device: torch.device
    nodes: Mapping[str, Node] = field(default_factory=dict)
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)
    copulas: tuple[Copula, ...] = ()
    survived: frozenset[str] = frozenset()

    @cached_property
    def _dag(self) -> nx.DiGraph:
        return self.dag()

    def dag(self, cut: Collection[str] = ()) -> nx.DiGraph:
        """Return a networkx graph of the nodes' names, without the edges into those in ``cut``."""
        dag: nx.DiGraph = nx.DiGraph()
        dag.add_nodes_from(self.nodes)
        fed = (node for node in self.nodes.values() if node.name not in cut)
        dag.add_edges_from((parent, node.name) for node in fed for parent in node.needs)
        return dag

    def ancestors(self, name: str, cut: Collection[str] = ()) -> set[str]:
        return set(nx.ancestors(self.dag(cut) if cut else self._dag, name))

    def descendants(self, name: str) -> set[str]:
        return set(nx.descendants(self._dag, name))

    def of_kind(self, kind: type[K]) -> list[K]:
        return [node for node in self.nodes.values() if isinstance(node, kind)]

    def names(self, kind: type[Node]) -> list[str]:
        return [node.name for node in self.of_kind(kind)]

    @overload
    def node(self, name: str) -> Node: ...
    @overload
    def node(self, name: str, kind: type[K]) -> K: ...
    def node(self, name: str, kind: Any = Node) -> Node:
        if name not in self.nodes:
            raise InputError(f"There is no node {name!r}. {suggest(name, self.names(kind))}")
        node = self.nodes[name]
        if not isinstance(node, kind):
            raise InputError(f"{name!r} is a {node.kind} node, and a {kind.kind} node is needed.")
        return node

    def check_scalar(self, name: str) -> None:
        if not (node := self.node(name)).has_value:
            raise InputError(node.why_no_value())
        if node.vector_size:
            raise InputError(
                f"{name!r} is a {node.kind}, and one number is needed. Add a function that reduces "
                f"it, such as lambda {name}: {name}.mean(-1)."
            )

    def source_of(self, experiment: Experiment) -> Source[Any]:
        sources = self.nodes[experiment.name].sources
        return sources[-1 if experiment.fidelity is None else experiment.fidelity]

    def run_of(self, experiment: Experiment) -> Source[Any]:
        """Return the source of a stored experiment, in the form given by ``Surrogate.as_run``."""
        source = self.source_of(experiment)
        return source if source.is_test else source.node.as_run(source)

    def correlation(self, names: Sequence[str]) -> Array:
        """Return the correlation matrix of the normal scores of these nodes."""
        matrix = np.eye(len(names))
        index = {name: i for i, name in enumerate(names)}
        for (a, b), rho in self.correlations.items():
            if a in index and b in index:
                matrix[index[a], index[b]] = rho
        return matrix

    def dependence(self, names: Sequence[str]) -> Dependence:
        """Return the dependence between ``names``, which must hold all or none of each copula."""
        copulas = [copula for copula in self.copulas if copula.names[0] in names]
        return Dependence(names, self.correlation(names), copulas)

    def signature(self, names: Iterable[str]) -> Signature:
        return Signature(self.nodes[name] for name in names)

    @property
    def is_stochastic(self) -> bool:
        """Whether some simulator scatters from run to run."""
        return any(node.forerunners for node in self.nodes.values())

    # Time

    @cached_property
    def time_name(self) -> str:
        """The name of the time axis, or an empty string if there is none."""
        return next((name for name, node in self.nodes.items() if node.kind == "time"), "")

    @cached_property
    def timed(self) -> set[str]:
        """The names of the nodes that have a value in each period."""
        return {self.time_name, *self.descendants(self.time_name)} if self.time_name else set()

    def tied_to(self, names: Iterable[str]) -> set[str]:
        """Return these nodes, with all that are correlated with them or share a copula."""
        ties: nx.Graph = nx.Graph(pair for pair, rho in self.correlations.items() if rho)
        for copula in self.copulas:
            nx.add_path(ties, copula.names)
        names = set(names)
        return names.union(*(group for group in nx.connected_components(ties) if group & names))

    @cached_property
    def unknowns(self) -> list[Node]:
        """The parameters, and the random inputs that an inspection or a survival is evidence on.

        Such an input keeps its value for the whole life. For the one structure that is observed, it
        is therefore fixed but unknown, just as a parameter is.
        """
        observed = self.survived | {k for k in self.timed if self.nodes[k].kind == "measurement"}
        learned = self.tied_to(set(observed).union(*map(self.ancestors, observed)))
        return [
            node
            for node in self.nodes.values()
            if node.uncertainty is Uncertainty.PARAMETER
            or (
                node.uncertainty is Uncertainty.INPUT and node.name in learned and not node.is_fresh
            )
        ]

    @cached_property
    def parameters(self) -> list[str]:
        """The names of the normal scores of the :attr:`unknowns`."""
        return [name for node in self.unknowns for name in node.score_names]

    # Adding to the graph

    def parents_for(
        self, name: str, function: Any, inputs: str | Sequence[str] | None, vectors: bool = False
    ) -> tuple[str, ...]:
        """Return a new node's parents: ``inputs``, or else the arguments of its ``function``.

        Args:
            vectors: whether the new node can take a field as a parent.
        """
        if function is not None and not callable(function):
            raise InputError(f"{name!r} needs a function, not {function!r}.")
        if inputs is None:
            inputs = () if function is None else argument_names(name, function, self.nodes)
        parents = (inputs,) if isinstance(inputs, str) else tuple(inputs)
        for parent in parents:
            if parent == name:
                raise InputError(f"{name!r} cannot be its own parent: that is a cycle.")
            if parent not in self.nodes:
                raise InputError(
                    f"{name!r} depends on {parent!r}, which has not been declared. "
                    f"{suggest(parent, self.nodes)}"
                )
            if not self.nodes[parent].has_value:
                raise InputError(f"{name!r} cannot take it: {self.nodes[parent].why_no_value()}")
            if not vectors:
                self.check_scalar(parent)
            if parents.count(parent) > 1:
                raise InputError(f"{name!r} cannot take {parent!r} twice: it is repeated.")
        if function is not None and not accepts(function, len(parents)):
            raise InputError(f"The function of {name!r} cannot take the inputs {list(parents)}.")
        return parents

    def with_node(self, node: Node) -> "Graph":
        if not isinstance(node.name, str) or not node.name.strip():
            raise InputError(f"A node's name must be some text, not {node.name!r}.")
        taken = {name for other in self.nodes.values() for name in other.score_names}
        if node.name in self.nodes or taken.intersection(node.score_names):
            raise InputError(f"There is already a node called {node.name!r}. Choose another name.")
        if len(self.of_kind(type(node))) >= node.most:
            raise InputError(
                f"{node.name!r} is one too many: the limit is {node.most} {node.kind} nodes."
            )
        graph = reduce(Graph.with_node, node.forerunners, self)
        graph = replace(graph, nodes={**graph.nodes, node.name: node})
        return reduce(Graph.with_node, node.companions, graph)

    def with_correlations(self, names: Sequence[str], matrix: Array) -> "Graph":
        pairs = {
            (a, b): float(matrix[i, j]) for i, a in enumerate(names) for j, b in enumerate(names)
        }
        return replace(self, correlations={**self.correlations, **pairs})
