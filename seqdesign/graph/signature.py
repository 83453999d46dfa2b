"""What a function or a simulator is given, and the coordinates that stand for it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.experiment import MAX_RESULTS, Experiment, Inputs
from seqdesign.graph.node import Node, Values
from seqdesign.probability.tensors import Array, as_array, as_tensor


class Signature:
    """The arguments of a function or a simulator, and the points ``x`` that stand for them.

    A constant has no column of ``x``, and a field has one for each of its modes.

    Args:
        scatters: the scatter nodes of a stochastic simulator. Each has one of the last columns, but
            is not an argument. Its score is zero unless one is given, and so is zero at every run.

    Attributes:
        own_columns: the columns of ``x`` that stand for the arguments.
    """

    def __init__(self, nodes: Iterable[Node] = (), scatters: Iterable[Node] = ()) -> None:
        self.nodes, self.scatters = tuple(nodes), tuple(scatters)
        self.names = tuple(node.name for node in self.nodes)
        self.sizes = tuple(node.vector_size for node in self.nodes)
        every = (*self.nodes, *self.scatters)
        self.columns = tuple(name for node in every for name in node.coordinates)
        self.owners = tuple(node for node in every for _ in node.coordinates)
        self.own_columns = slice(len(self.columns) - len(self.scatters))
        self.width = sum(size or 1 for size in self.sizes)

    @property
    def _plain(self) -> bool:
        return self.columns == self.names

    def points(self, values: Values) -> Tensor:
        """Return the ``... x d`` points that stand for the nodes' ``values``."""
        if self._plain:
            return torch.stack(torch.broadcast_tensors(*(values[k] for k in self.names)), -1)
        varying = (node for node in self.nodes if node.coordinates)
        own = [values[n.name] if n.vector_size else values[n.name][..., None] for n in varying]
        return self._with_scatters(own, values)

    def _with_scatters(self, own: Sequence[Tensor], given: Mapping[str, Any]) -> Tensor:
        scores = (as_tensor(given.get(node.name, 0.0), own[0].device) for node in self.scatters)
        return _joined([*own, *(score[..., None] for score in scores)])

    def locate(self, given: Mapping[str, Any], device: torch.device | None = None) -> Tensor:
        """Return the ``... x d`` points for values in the form in which users give them.

        The values broadcast against each other. Constants may be left out.
        """
        nodes = (node for node in self.nodes if node.coordinates or node.name in given)
        own = [node.to_coordinates(as_tensor(given[node.name], device)) for node in nodes]
        return self._with_scatters(own, given)

    def of_runs(self, runs: Iterable[Experiment]) -> Array:
        """Return the ``n x d`` points of the runs.

        A run's point is exactly the same, whichever other runs are converted with it.
        """
        if self.columns[self.own_columns] == self.names:
            zeros = [0.0] * len(self.scatters)
            rows = [[run.inputs[name] for name in self.names] + zeros for run in runs]
            return np.array(rows, dtype=float).reshape(len(rows), len(self.columns))
        points = [self._of_run(run.id, *map(run.inputs.get, self.names)) for run in runs]
        return np.reshape(points, (len(points), len(self.columns)))

    @cached_property
    def _of_run(self) -> Callable[..., Array]:
        @lru_cache(maxsize=MAX_RESULTS)
        def point(id: int, *values: Any) -> Array:
            try:
                return as_array(self.locate(dict(zip(self.names, values, strict=True))))
            except InputError as error:
                raise InputError(f"Experiment {id} does not fit the model: {error}") from None

        return point

    def arguments(self, x: Tensor) -> list[Tensor]:
        parts = x[..., self.own_columns].split([len(node.coordinates) for node in self.nodes], -1)
        return [node.from_coordinates(part) for node, part in zip(self.nodes, parts, strict=True)]

    def flat(self, x: Array) -> Array:
        """Return the arguments at ``n x d`` points side by side, as a ``Simulator`` takes them."""
        if self._plain:
            return x
        return np.column_stack([as_array(column) for column in self.arguments(as_tensor(x))])

    def by_columns(self, x: Array, gradients: Array) -> Array:
        """Convert ``n x k x w`` gradients from the :meth:`flat` arguments to ``x``."""
        by_argument = np.split(gradients, np.cumsum([size or 1 for size in self.sizes])[:-1], -1)
        by_node = np.split(x, np.cumsum([len(node.coordinates) for node in self.nodes]), -1)
        parts = []
        for node, own, at in zip(self.nodes, by_argument, by_node, strict=False):
            parts.append(_by_modes(node, at, own) if node.vector_size else own[..., : at.shape[1]])
        unknown = np.full((*gradients.shape[:2], len(self.scatters)), np.nan)
        return np.concatenate([*parts, unknown], -1)

    @property
    def input_sizes(self) -> dict[str, int]:
        return dict(zip(self.names, self.sizes, strict=True))

    def named(self, x: Array | Sequence[float]) -> Inputs:
        """Return the arguments at one point, by name."""
        values = (value.tolist() for value in self.arguments(as_tensor(x))) if self.nodes else ()
        pairs = zip(self.names, values, strict=True)
        return {name: tuple(v) if isinstance(v, list) else v for name, v in pairs}


@torch.enable_grad()
def _by_modes(field: Node, x: Array, gradients: Array) -> Array:
    """Convert gradients from a field's values at its points to its modes, by the chain rule."""
    modes = as_tensor(x).clone().requires_grad_()
    values = field.from_coordinates(modes)
    outputs = as_tensor(gradients).unbind(1)
    each = (torch.autograd.grad(values, modes, own, retain_graph=True)[0] for own in outputs)
    return as_array(torch.stack(list(each), 1))


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate tensors along their last axis, and broadcast the other axes."""
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)
