"""Part of a graph as a function of two standard normal vectors, before any evidence."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial, reduce
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import EvaluationError, SeqdesignError
from seqdesign.model.graph import Graph
from seqdesign.model.layout import Layout
from seqdesign.model.node import Node, Scope, Uncertainty, Values
from seqdesign.model.nodes import DesignVariable, Output, Parameter, Random, Surrogate
from seqdesign.probability.families import impossible_as_nan
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.calls import describe_point

Expensive = Callable[[Surrogate, Tensor], Values]


class Subgraph:
    """The nodes that ``outputs`` depend on. Parameters have their priors.

    Args:
        design: the design variables that are set.
        free: design variables to treat as uniform random inputs.
        given: nodes whose values the caller supplies, so that their parents do not matter.

    Attributes:
        emulated: for each surrogate, its outputs that are needed; its crash too, if that fails.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Iterable[str],
        design: Mapping[str, float] | None = None,
        *,
        free: Iterable[str] = (),
        given: Iterable[str] = (),
    ) -> None:
        self.graph, self.outputs, self._design = graph, tuple(outputs), design or {}
        self.free, given = frozenset(free), set(given)
        needed = set(self.outputs).union(*(graph.ancestors(name, given) for name in self.outputs))
        needed -= given
        self.surrogates = [node for node in graph.of_kind(Surrogate) if node.name in needed]
        self._crashes = [node.crash_name for node in self.surrogates if node.crash_fails]
        needed.update(self._crashes)
        self.nodes = [node for name, node in graph.nodes.items() if name in needed]
        self.emulated = {
            node: [k for k in node.results if k in needed] + [node.crash_name] * node.crash_fails
            for node in self.surrogates
        }
        self.used_parameters = [node.name for node in self.nodes if isinstance(node, Parameter)]
        # A copula maps all of its variables at once.
        drawn = needed.union(*(c.names for c in graph.copulas if needed.intersection(c.names)))
        inputs = graph.signature(
            name
            for name, node in graph.nodes.items()
            if name in drawn and (node.uncertainty is Uncertainty.INPUT or name in self.free)
        )
        # Data can tie a parameter that matters to one that does not, so it is all or none.
        parameters = graph.names(Parameter) if self.used_parameters else []
        emulated = (name for names in self.emulated.values() for name in names)
        owners = tuple(node.name for node in inputs.owners)
        self.layout = Layout(inputs.columns, tuple(parameters), tuple(emulated), owners)
        self._dependence = graph.dependence(inputs.columns)

    def _prior_scores(self, e: Tensor) -> Tensor:
        """Of the parameters, at their ``... x k`` columns."""
        return self.graph.dependence(self.layout.parameters)(e)

    def _scores(self, u: Tensor, e: Tensor) -> Values:
        scores = self.layout.scores(u, e)
        parameters = e[..., self.layout.parameter_columns]
        if e.ndim > 1 and not torch.is_grad_enabled() and (parameters == parameters[:1]).all():
            # What depends on them alone, a GP's inputs above all, is then found only once.
            names = self.layout.epistemic[self.layout.parameter_columns]
            scores.update({name: scores[name][:1] for name in names})
        if self._dependence:
            mixed = self._dependence(u[..., self.layout.input_columns])
            scores.update(zip(self.layout.inputs, mixed.unbind(-1), strict=True))
        if tied := self.layout.parameters:
            moved = self._prior_scores(torch.stack([scores[name] for name in tied], -1))
            scores.update(zip(tied, moved.unbind(-1), strict=True))
        return scores

    @cached_property
    def stepped(self) -> list[str]:
        """The inputs and parameters that have point masses, so that no slope shows their effect."""
        return [
            node.name
            for node in self.nodes
            if isinstance(node, Random | Parameter) and not _is_continuous(self.graph, node)
        ]

    @cached_property
    def uncertain_count(self) -> int:
        """Of the nodes whose values depend on ``e``."""
        unknown = {*self.used_parameters, *(node.name for node in self.surrogates)}
        return len(
            unknown.union(*map(self.graph.descendants, unknown)) & {n.name for n in self.nodes}
        )

    def _predict(self, scores: Values | None, node: Surrogate, x: Tensor) -> Values:
        """A surrogate's outputs at their scores, or with no ``scores`` their medians."""
        raise TypeError(f"{node.name!r} needs expensive=, or a View of its evidence")

    def values(
        self,
        u: Any,
        e: Any = None,
        *,
        expensive: Expensive | None = None,
        given: Values | None = None,
        strict: bool = True,
        before: Node | None = None,
    ) -> Values:
        """Evaluate every node. The batch shapes of ``u`` and ``e`` broadcast.

        Args:
            e: zeros if left out: the median of what is unknown.
            expensive: computes a surrogate's outputs from its inputs, in place of the predictors.
            strict: raise at a NaN. Otherwise it is passed on to the caller.
            before: stop at this node, whose parents come earlier.
        """
        at_median = e is None
        u = as_tensor(u, self.graph.device)
        e = u.new_zeros(self.layout.e_size) if at_median else as_tensor(e, self.graph.device)
        scores = self._scores(u, e)
        expensive = expensive or partial(self._predict, None if at_median else scores)
        values = dict(given or {})
        scope = Scope(values, scores, self._design, expensive)
        with contextlib.nullcontext() if strict else impossible_as_nan():
            for node in takewhile(lambda node: node is not before, self.nodes):
                values.update({k: v.to(u.device) for k, v in node.evaluate(scope).items()})
                if strict and node.has_value:
                    self._check_defined(node, values)
        return values

    def _check_defined(self, node: Node, values: Values) -> None:
        undefined = values[node.name].isnan()
        if undefined.any() and (undefined := undefined & ~self.crashed(values)).any():
            raise _nan_error(self.graph, node, undefined, values)

    def crashed(self, values: Values) -> Tensor:
        """Where some simulator that has been evaluated crashes, if that means failure."""
        flags = (values[name] > 0 for name in self._crashes if name in values)
        return reduce(torch.logical_or, flags, torch.tensor(False, device=self.graph.device))

    def first(self, values: Values, if_crashed: float | None) -> Tensor:
        """The first output, or ``if_crashed`` where a crash means failure."""
        value = values[self.outputs[0]]
        if if_crashed is None or not self._crashes:
            return value
        return torch.where(self.crashed(values), if_crashed, value)

    @torch.no_grad()
    def output(
        self,
        u: Array,
        e: Array | None = None,
        strict: bool = False,
        if_crashed: float | None = None,
    ) -> Array:
        """:meth:`first`, in the full batch shape."""
        value = as_array(self.first(self.values(u, e, strict=strict), if_crashed))
        shape = np.broadcast_shapes(u.shape[:-1], () if e is None else e.shape[:-1])
        return np.broadcast_to(value, shape)

    @torch.no_grad()
    def inputs_of(self, node: Surrogate, u: Array, e: Array | None = None) -> Array:
        """The ``n x d`` inputs that ``n`` points give a surrogate, before any bounds."""
        x = as_array(node.signature.points(self.values(u, e, strict=False, before=node)))
        return np.broadcast_to(x, (len(u), node.dimension))

    @torch.no_grad()
    def own_scores(self, u: Array) -> Array:
        """``n x d``: each column as its node has it, after any dependence and any posterior."""
        points = as_tensor(u, self.graph.device)
        scores = self._scores(points, points.new_zeros(self.layout.e_size))
        return as_array(torch.stack([scores[name] for name in self.layout.aleatory], -1))

    @torch.no_grad()
    def at_point(self, u: Array, predicted: bool = False) -> dict[str, Any]:
        """Every node at one point. Unless ``predicted``, NaN for one that needs a simulator."""

        def unknown(node: Surrogate, x: Tensor) -> Values:
            return dict.fromkeys(self.emulated[node], x[..., 0] * torch.nan)

        values = self.values(u, expensive=None if predicted else unknown, strict=False)
        return {name: value.tolist() for name, value in self.expanded(values).items()}

    def expanded(self, values: Values) -> Values:
        """With one batch shape, and with each field at its points."""
        nodes = [self.graph.nodes[name] for name in values]
        shapes = (values[n.name].shape[: -1 if n.vector_size else None] for n in nodes)
        batch = torch.broadcast_shapes(*shapes)
        return {
            n.name: n.from_coordinates(value).expand(*batch, -1)
            if n.vector_size
            else value.expand(batch)
            for n, value in zip(nodes, values.values(), strict=True)
        }

    @torch.no_grad()
    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        expensive: Expensive | None = None,
        widened: float = 1.0,
    ) -> Values:
        """``count`` draws of every node, with each surrogate at its median.

        Args:
            widened: the factor on the scores of those that are :attr:`stepped`.
        """
        normals = sobol_normal(count, self.layout.u_size + self.layout.e_size, rng)
        names = [*self.layout.aleatory, *self.layout.epistemic]
        normals[:, [name in self.stepped for name in names]] *= widened
        u, e = np.split(normals, [self.layout.u_size], axis=1)
        e[:, self.layout.surrogate_columns] = 0.0
        values = self.values(u, e, expensive=expensive)
        vectors = {node.name for node in self.nodes if node.vector_size}
        return {k: value if k in vectors else value.expand(count) for k, value in values.items()}


def _is_continuous(graph: Graph, node: Random | Parameter) -> bool:
    """One that has parents is judged at their medians, with 1 for whatever a run would give."""
    if isinstance(node, Parameter) or not node.inputs:
        return node.marginal is None or node.marginal.continuous
    feeding = Subgraph(graph, node.inputs, free=graph.names(DesignVariable))

    def ones(upstream: Surrogate, x: Tensor) -> Values:
        return dict.fromkeys(feeding.emulated[upstream], torch.ones_like(x[..., 0]))

    with contextlib.suppress(SeqdesignError), impossible_as_nan():
        values = feeding.values(np.zeros((1, feeding.layout.u_size)), expensive=ones, strict=False)
        return node.given(node.parents(values)).continuous
    return True


def _nan_error(graph: Graph, node: Node, undefined: Tensor, values: Values) -> EvaluationError:
    if isinstance(node, Output):
        return EvaluationError(
            f"A run of {node.inputs[0]!r} gave no {node.name!r}, which this method needs from "
            "every run. Make the simulator return it, or use a campaign, which can do without some."
        )
    names = [name for name in node.inputs if not graph.nodes[name].vector_size]
    undefined, *parents = torch.broadcast_tensors(undefined, *(values[name] for name in names))
    point = describe_point(names, [parent.detach()[undefined][0] for parent in parents])
    return EvaluationError(
        f"Node {node.name!r} is NaN at {point or 'some values of its field'}. Make it return a "
        "number there, or give its inputs distributions that cannot reach such values."
    )
