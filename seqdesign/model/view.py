"""A model as the layers above see it: a function of two standard normal vectors."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import EvaluationError, InputError
from seqdesign.model.functions import call_function
from seqdesign.model.nodes import DesignVariable, Function, Node, Parameter, Random, Surrogate
from seqdesign.probability.dependence import matrix_root
from seqdesign.probability.families import Uniform, impossible_as_nan
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.calls import describe_point

if TYPE_CHECKING:
    from seqdesign.model.correction import Correction
    from seqdesign.model.model import Model

Values = dict[str, Tensor]
Expensive = Callable[[Surrogate, Tensor], Tensor]


def stack_inputs(node: Node, values: Mapping[str, Tensor]) -> Tensor:
    """The ``... x d`` inputs of a node."""
    return torch.stack(torch.broadcast_tensors(*(values[name] for name in node.inputs)), -1)


class View:
    """The part of ``model`` that ``targets`` depend on.

    ``u`` has a column for each name in ``aleatory``. ``e`` has one for each in ``epistemic``:
    the parameters, then the surrogates, whose error is taken as fully correlated across inputs.
    An input outside a surrogate's bounds is held at the bound, for its GP and its simulator alike.

    Args:
        free: design variables to treat as uniform random inputs.
        prior: map ``e`` to the parameters' priors instead of their posterior.
        given: nodes whose values the caller supplies, so that their parents do not matter.
    """

    def __init__(
        self,
        model: "Model",
        targets: Iterable[str],
        *,
        free: Iterable[str] = (),
        prior: bool = False,
        given: Iterable[str] = (),
    ) -> None:
        self.model, self.targets, self._prior = model, tuple(targets), prior
        free, given = set(free), set(given)
        graph = nx.DiGraph(edge for edge in model._graph.edges if edge[1] not in given)
        graph.add_nodes_from(self.targets)
        needed = {*self.targets}.union(*(nx.ancestors(graph, name) for name in self.targets))
        self.nodes = [node for name, node in model._nodes.items() if name in needed - given]
        self.surrogates = [node for node in self.nodes if isinstance(node, Surrogate)]
        self.aleatory = [n.name for n in self.nodes if isinstance(n, Random) or n.name in free]
        # Data can tie a parameter that matters to one that does not, so it is all or none.
        self.used_parameters = [node.name for node in self.nodes if isinstance(node, Parameter)]
        self.parameters = model._names(Parameter) if self.used_parameters else []
        correlation = model._copula(self.aleatory)
        independent = np.array_equal(correlation, np.eye(len(correlation)))
        self._mixing = None if independent else as_tensor(matrix_root(correlation), model.device)
        self._inputs, self._parameters = self.aleatory, self.parameters
        self.epistemic = [*self.parameters, *(node.name for node in self.surrogates)]

    def joined(self, model: "Model | None" = None) -> "View":
        """The same with the parameters moved to the end of ``u``, on a model that knows more.

        There they have the coordinates that suit sampling: see ``Beliefs``.
        """
        view = copy.copy(self)
        view.model, view.aleatory, view.parameters = (
            model or self.model,
            self._inputs + self._parameters,
            [],
        )
        view.epistemic = [node.name for node in self.surrogates]
        return view

    def on(self, model: "Model") -> "View":
        """The same part of a model that has other results."""
        view = copy.copy(self)
        view.model = model
        return view

    def correction(self, first_column: int, sampling: bool = True) -> "Correction | None":
        """The weights that the parameters need, in points that hold them from a column on."""
        if self._prior or not self.used_parameters:
            return None
        return self.model._beliefs.correction(self.used_parameters, first_column, sampling=sampling)

    @property
    def u_correction(self) -> "Correction | None":
        """The weights that standard normal draws of ``u`` need, if it holds parameters."""
        return None if self.parameters else self.correction(len(self._inputs))

    def values(
        self,
        u: Any,
        e: Any = None,
        *,
        expensive: Expensive | None = None,
        given: Mapping[str, Tensor] | None = None,
        strict: bool = True,
    ) -> Values:
        """Evaluate every node. The batch shapes of ``u`` and ``e`` broadcast.

        Args:
            e: zeros if left out: the median of what is unknown.
            expensive: computes a surrogate node from its inputs, in place of its GP.
            strict: raise at a NaN. Otherwise it is passed on to the caller.
        """
        model, values = self.model, dict(given or {})
        u = as_tensor(u, model.device)
        if e is None and expensive is None:
            expensive = self._median
        e = u.new_zeros(len(self.epistemic)) if e is None else as_tensor(e, model.device)
        if u.shape[-1:] != (len(self.aleatory),) or e.shape[-1:] != (len(self.epistemic),):
            raise InputError(
                f"u needs a last column for each of {self.aleatory}, and e for each of "
                f"{self.epistemic}; their shapes are {tuple(u.shape)} and {tuple(e.shape)}."
            )
        scores = dict(zip(self.aleatory + self.epistemic, u.unbind(-1) + e.unbind(-1), strict=True))
        if self._mixing is not None:
            mixed = u[..., : len(self._inputs)] @ self._mixing
            scores.update(zip(self._inputs, mixed.unbind(-1), strict=True))
        if self._parameters and not self._prior:
            own = torch.stack([scores[name] for name in self._parameters], -1)
            moved = model._beliefs.transport(own, sampling=not self.parameters)
            scores.update(zip(self._parameters, moved.unbind(-1), strict=True))
        with contextlib.nullcontext() if strict else impossible_as_nan():
            for node in self.nodes:
                values[node.name] = self._value(node, values, scores, expensive).to(u.device)
                if strict and values[node.name].isnan().any():
                    raise _nan_error(node, values)
        return values

    def _median(self, node: Surrogate, x: Tensor) -> Tensor:
        return self.model._emulator(node.name).median(x)

    def _value(self, node: Any, values: Values, scores: Values, call: Expensive | None) -> Tensor:
        parents = [values[name] for name in node.inputs]
        if isinstance(node, Function):
            return call_function(node.name, node.f, parents)
        if isinstance(node, Random):
            return node.given(parents).from_normal(scores[node.name])
        if isinstance(node, Parameter):
            return node.prior.from_normal(scores[node.name])
        if isinstance(node, DesignVariable):
            if node.name in scores:
                return Uniform(low=node.low, high=node.high).from_normal(scores[node.name])
            if node.name not in self.model._design:
                raise InputError(
                    f"The design variable {node.name!r} has no value. Set it with "
                    f"model.fix({node.name}=...), or search over it with minimize."
                )
            return as_tensor(self.model._design[node.name])
        x = node.clamp(stack_inputs(node, values))
        if call is not None:
            return call(node, x)
        return self.model._emulator(node.name).value(x, scores[node.name])

    def output(self, u: Array, e: Array | None = None, strict: bool = False) -> Array:
        """The first target, without gradients, in the full batch shape."""
        with torch.no_grad():
            value = as_array(self.values(u, e, strict=strict)[self.targets[0]])
        shape = np.broadcast_shapes(u.shape[:-1], () if e is None else e.shape[:-1])
        return np.broadcast_to(value, shape)

    def inputs_of(self, node: Surrogate, u: Array, e: Array | None = None) -> Array:
        """The ``n x d`` inputs that ``n`` points give a surrogate, before any bounds."""
        with torch.no_grad():
            x = as_array(stack_inputs(node, self.values(u, e, strict=False)))
        return np.broadcast_to(x, (len(u), len(node.inputs)))

    def sample(self, count: int, rng: np.random.Generator) -> Values:
        """``count`` draws of every node, with each surrogate at its GP's median."""
        normals = sobol_normal(count, len(self.aleatory) + len(self.epistemic), rng)
        u, e = np.split(normals, [len(self.aleatory)], axis=1)
        e[:, len(self.parameters) :] = 0.0
        with torch.no_grad():
            return {name: value.expand(count) for name, value in self.values(u, e).items()}


def _nan_error(node: Node, values: Values) -> EvaluationError:
    value, *parents = torch.broadcast_tensors(*(values[n] for n in (node.name, *node.inputs)))
    point = [parent.detach()[value.isnan()][0] for parent in parents]
    return EvaluationError(
        f"Node {node.name!r} is NaN at {describe_point(node.inputs, point)}. Make it return a "
        "number there, or give its inputs distributions that cannot reach such values."
    )
