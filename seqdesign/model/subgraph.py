"""Part of a graph as a function of two standard normal vectors, before any evidence."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import EvaluationError
from seqdesign.model.graph import Graph
from seqdesign.model.layout import Layout
from seqdesign.model.node import Node, Scope, Uncertainty, Values
from seqdesign.model.nodes import Output, Parameter, Surrogate
from seqdesign.probability.dependence import matrix_root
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
        free, given = set(free), set(given)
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
        inputs = [
            n.name for n in self.nodes if n.uncertainty is Uncertainty.INPUT or n.name in free
        ]
        # Data can tie a parameter that matters to one that does not, so it is all or none.
        parameters = graph.names(Parameter) if self.used_parameters else []
        emulated = (name for names in self.emulated.values() for name in names)
        self.layout = Layout(tuple(inputs), tuple(parameters), tuple(emulated))

        correlation = graph.copula(inputs)
        independent = np.array_equal(correlation, np.eye(len(correlation)))
        self._mixing = None if independent else as_tensor(matrix_root(correlation), graph.device)

    def _scores(self, u: Tensor, e: Tensor) -> Values:
        scores = self.layout.scores(u, e)
        parameters = e[..., self.layout.parameter_columns]
        if e.ndim > 1 and not torch.is_grad_enabled() and (parameters == parameters[:1]).all():
            # What depends on them alone, a GP's inputs above all, is then found only once.
            names = self.layout.epistemic[self.layout.parameter_columns]
            scores.update({name: scores[name][:1] for name in names})
        if self._mixing is not None:
            mixed = u[..., self.layout.input_columns] @ self._mixing
            scores.update(zip(self.layout.inputs, mixed.unbind(-1), strict=True))
        return scores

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
    ) -> Values:
        """Evaluate every node. The batch shapes of ``u`` and ``e`` broadcast.

        Args:
            e: zeros if left out: the median of what is unknown.
            expensive: computes a surrogate's outputs from its inputs, in place of the predictors.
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
                values.update({k: v.to(u.device) for k, v in node.evaluate(scope).items()})
                if strict and node.has_value:
                    self._check_defined(node, values)
        return values

    def _check_defined(self, node: Node, values: Values) -> None:
        undefined = values[node.name].isnan()
        if undefined.any() and (undefined := undefined & ~self.crashed(values)).any():
            raise _nan_error(node, undefined, values)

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
        x = as_array(node.stacked(self.values(u, e, strict=False)))
        return np.broadcast_to(x, (len(u), len(node.inputs)))

    @torch.no_grad()
    def cheap_values(self, u: Array) -> dict[str, float]:
        """Every node at one point; NaN for one that only a simulator's run would give."""

        def unknown(node: Surrogate, x: Tensor) -> Values:
            return dict.fromkeys(self.emulated[node], x[..., 0] * torch.nan)

        values = self.values(u, expensive=unknown, strict=False)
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


def _nan_error(node: Node, undefined: Tensor, values: Values) -> EvaluationError:
    if isinstance(node, Output):
        return EvaluationError(
            f"A run of {node.inputs[0]!r} gave no {node.name!r}, which this method needs from "
            "every run. Make the simulator return it, or use a campaign, which can do without some."
        )
    undefined, *parents = torch.broadcast_tensors(undefined, *node.parents(values))
    point = [parent.detach()[undefined][0] for parent in parents]
    return EvaluationError(
        f"Node {node.name!r} is NaN at {describe_point(node.inputs, point)}. Make it return a "
        "number there, or give its inputs distributions that cannot reach such values."
    )
