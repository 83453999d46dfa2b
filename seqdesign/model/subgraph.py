"""Part of a graph as a function of two standard normal vectors, before any evidence."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import EvaluationError
from seqdesign.model.graph import Graph
from seqdesign.model.layout import Layout
from seqdesign.model.node import Node, Scope, Uncertainty, Values
from seqdesign.model.nodes import Parameter, Surrogate
from seqdesign.probability.dependence import matrix_root
from seqdesign.probability.families import impossible_as_nan
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.calls import describe_point

Expensive = Callable[[Surrogate, Tensor], Tensor]


class Subgraph:
    """The nodes that ``outputs`` depend on. Parameters have their priors.

    Args:
        design: the design variables that are set.
        free: design variables to treat as uniform random inputs.
        given: nodes whose values the caller supplies, so that their parents do not matter.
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
        free, given = set(free), set(given)
        needed = set(self.outputs).union(*(graph.ancestors(name, given) for name in self.outputs))
        self.nodes = [node for name, node in graph.nodes.items() if name in needed - given]
        self.surrogates = [node for node in self.nodes if isinstance(node, Surrogate)]
        self.used_parameters = [node.name for node in self.nodes if isinstance(node, Parameter)]
        inputs = [
            n.name for n in self.nodes if n.uncertainty is Uncertainty.INPUT or n.name in free
        ]
        # Data can tie a parameter that matters to one that does not, so it is all or none.
        parameters = graph.names(Parameter) if self.used_parameters else []
        self.layout = Layout(
            tuple(inputs), tuple(parameters), tuple(n.name for n in self.surrogates)
        )

        correlation = graph.copula(inputs)
        independent = np.array_equal(correlation, np.eye(len(correlation)))
        self._mixing = None if independent else as_tensor(matrix_root(correlation), graph.device)

    def _scores(self, u: Tensor, e: Tensor) -> Values:
        scores = self.layout.scores(u, e)
        if self._mixing is not None:
            mixed = u[..., self.layout.input_columns] @ self._mixing
            scores.update(zip(self.layout.inputs, mixed.unbind(-1), strict=True))
        return scores

    def _predict(self, scores: Values | None, node: Surrogate, x: Tensor) -> Tensor:
        """A surrogate's value at its score, or with no ``scores`` its median."""
        raise TypeError(f"{node.name!r} needs expensive=, or a View of its evidence")

    def values(
        self,
        u: Any,
        e: Any = None,
        *,
        expensive: Expensive | None = None,
        given: Values | None = None,
        strict: bool = True,
    ) -> Values:
        """Evaluate every node. The batch shapes of ``u`` and ``e`` broadcast.

        Args:
            e: zeros if left out: the median of what is unknown.
            expensive: computes a surrogate node from its inputs, in place of its predictor.
            strict: raise at a NaN. Otherwise it is passed on to the caller.
        """
        at_median = e is None
        u = as_tensor(u, self.graph.device)
        e = u.new_zeros(self.layout.e_size) if at_median else as_tensor(e, self.graph.device)
        scores = self._scores(u, e)
        expensive = expensive or partial(self._predict, None if at_median else scores)
        values = dict(given or {})
        scope = Scope(values, scores, self._design, expensive)
        with contextlib.nullcontext() if strict else impossible_as_nan():
            for node in self.nodes:
                values[node.name] = node.value(scope).to(u.device)
                if strict and values[node.name].isnan().any():
                    raise _nan_error(node, values)
        return values

    @torch.no_grad()
    def output(self, u: Array, e: Array | None = None, strict: bool = False) -> Array:
        """The first output, in the full batch shape."""
        value = as_array(self.values(u, e, strict=strict)[self.outputs[0]])
        shape = np.broadcast_shapes(u.shape[:-1], () if e is None else e.shape[:-1])
        return np.broadcast_to(value, shape)

    @torch.no_grad()
    def inputs_of(self, node: Surrogate, u: Array, e: Array | None = None) -> Array:
        """The ``n x d`` inputs that ``n`` points give a surrogate, before any bounds."""
        x = as_array(node.stacked(self.values(u, e, strict=False)))
        return np.broadcast_to(x, (len(u), len(node.inputs)))

    @torch.no_grad()
    def cheap_values(self, u: Array) -> dict[str, float]:
        """Every node at one point; NaN for one that only a simulator's run would give."""
        values = self.values(u, expensive=lambda _, x: x[..., 0] * torch.nan, strict=False)
        return {name: float(value) for name, value in values.items()}

    @torch.no_grad()
    def sample(
        self, count: int, rng: np.random.Generator, expensive: Expensive | None = None
    ) -> Values:
        """``count`` draws of every node, with each surrogate at its median."""
        normals = sobol_normal(count, self.layout.u_size + self.layout.e_size, rng)
        u, e = np.split(normals, [self.layout.u_size], axis=1)
        e[:, self.layout.surrogate_columns] = 0.0
        values = self.values(u, e, expensive=expensive)
        return {name: value.expand(count) for name, value in values.items()}


def _nan_error(node: Node, values: Values) -> EvaluationError:
    value, *parents = torch.broadcast_tensors(values[node.name], *node.parents(values))
    point = [parent.detach()[value.isnan()][0] for parent in parents]
    return EvaluationError(
        f"Node {node.name!r} is NaN at {describe_point(node.inputs, point)}. Make it return a "
        "number there, or give its inputs distributions that cannot reach such values."
    )
