"""A model's output by its true simulators, or by cheaper ones."""

import numpy as np
import torch
from torch import Tensor

from seqdesign.model.ledger import Ledger
from seqdesign.model.node import Source
from seqdesign.model.nodes import Surrogate
from seqdesign.model.state import State
from seqdesign.model.view import View
from seqdesign.probability.tensors import Array, as_array, as_tensor

_CHUNK = 2**14  # points at a time, which bounds the memory of a vectorised simulator


class Response:
    """The output of ``view`` at points ``v``: the columns of ``u``, then the parameters.

    Args:
        cheaper: use each surrogate's cheaper model of this index, or its best if it has fewer.
        record: keep each surrogate's runs, for :meth:`teach`.
    """

    def __init__(
        self, view: View, ledger: Ledger, cheaper: int | None = None, record: bool = False
    ) -> None:
        self._view, self._ledger, self._cheaper = view.joined(), ledger, cheaper
        self.dimension = self._view.layout.u_size
        self._outside: dict[str, set[bytes]] = {n.name: set() for n in view.surrogates if n.bounds}
        self._runs: list[tuple[Source[Surrogate], Array, Array]] | None = [] if record else None
        for node in view.surrogates:  # fail before the first call, not between two
            self._source(node).simulator()

    def _source(self, node: Surrogate) -> Source[Surrogate]:
        if self._cheaper is None or not node.cheaper:
            return node.simulator
        return node.sources[min(self._cheaper, len(node.cheaper) - 1)]

    def _simulate(self, node: Surrogate, inputs: Tensor) -> Tensor:
        source = self._source(node)
        x = as_array(inputs).reshape(-1, len(node.inputs))
        with torch.enable_grad():  # the simulator may use autograd itself
            y = self._ledger.run(source, x)
        if self._runs is not None:
            self._runs.append((source, x, y))
        return as_tensor(y, inputs.device).reshape(inputs.shape[:-1])

    @torch.no_grad()
    def _of_chunk(self, v: Array) -> Array:
        values = self._view.values(v, expensive=self._simulate)
        for node in (node for node in self._view.surrogates if node.bounds):
            outside = np.broadcast_to(node.outside(as_array(node.stacked(values))), len(v))
            self._outside[node.name].update(row.tobytes() for row in v[outside])
        return np.broadcast_to(as_array(values[self._view.outputs[0]]), len(v))

    def __call__(self, v: Array) -> Array:
        parts = (self._of_chunk(v[start : start + _CHUNK]) for start in range(0, len(v), _CHUNK))
        return np.concatenate([np.zeros(0), *parts])

    def was_outside(self, name: str, v: Array) -> Array:
        """Which of the points ``v`` have been run at the bounds of a surrogate, from outside."""
        return np.array([row.tobytes() in self._outside[name] for row in v], dtype=bool)

    def teach(self, state: State) -> State:
        """Return ``state`` conditioned on the runs made since the last time."""
        while self._runs:
            source, x, y = self._runs.pop(0)
            at = dict(zip(source.inputs, x.T, strict=True))
            state = state.conditioned(source.node.name, y, at, source.cheaper)
        return state
