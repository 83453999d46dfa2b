"""A model's output by its true simulators, or by cheaper ones, with every call counted."""

import numpy as np
import torch
from torch import Tensor

from seqdesign.model.ledger import Ledger
from seqdesign.model.model import Model
from seqdesign.model.nodes import Surrogate
from seqdesign.model.view import View, stack_inputs
from seqdesign.probability.tensors import Array, as_array, as_tensor

_CHUNK = 2**14


class Response:
    """The target of ``view`` at points ``v``: the columns of ``u``, then the parameters.

    Args:
        fidelity: use each surrogate's cheaper model of this index, or its best if it has fewer.
        record: keep each surrogate's runs, for :meth:`teach`.
    """

    def __init__(
        self, view: View, ledger: Ledger, fidelity: int | None = None, record: bool = False
    ) -> None:
        self.view, self.ledger, self._fidelity = view.joined(), ledger, fidelity
        self.dimension = len(self.view.aleatory)
        self._outside: dict[str, set[bytes]] = {n.name: set() for n in view.surrogates if n.bounds}
        self._runs: list[tuple[Surrogate, Array, Array]] | None = [] if record else None
        for node in view.surrogates:  # fail before the first call, not between two
            node.simulator(self._rung(node))

    def _rung(self, node: Surrogate) -> int:
        if self._fidelity is None or not node.cheaper:
            return node.top
        return min(self._fidelity, node.top - 1)

    def _simulate(self, node: Surrogate, inputs: Tensor) -> Tensor:
        x = as_array(inputs).reshape(-1, len(node.inputs))
        with torch.enable_grad():  # the simulator may use autograd itself
            y = self.ledger.run(node, self._rung(node), x)
        if self._runs is not None:
            self._runs.append((node, x, y))
        return as_tensor(y, inputs.device).reshape(inputs.shape[:-1])

    @torch.no_grad()
    def __call__(self, v: Array) -> Array:
        parts = [np.zeros(0)]
        for start in range(0, len(v), _CHUNK):
            u = v[start : start + _CHUNK]
            values = self.view.values(u, expensive=self._simulate)
            parts.append(np.broadcast_to(as_array(values[self.view.targets[0]]), len(u)))
            for node in (node for node in self.view.surrogates if node.bounds):
                outside = np.broadcast_to(
                    node.outside(as_array(stack_inputs(node, values))), len(u)
                )
                self._outside[node.name].update(row.tobytes() for row in u[outside])
        return np.concatenate(parts)

    def was_outside(self, name: str, v: Array) -> Array:
        """Which of the points ``v`` have been run at the bounds of a surrogate, from outside."""
        return np.array([row.tobytes() in self._outside[name] for row in v], dtype=bool)

    def teach(self, model: Model) -> Model:
        """Return ``model`` conditioned on the runs made since the last time."""
        while self._runs:
            node, x, y = self._runs.pop(0)
            rung = self._rung(node)
            at = dict(zip(node.inputs, x.T, strict=True))
            model = model.condition(
                node.name, y, at=at, fidelity=None if rung == node.top else rung
            )
        return model
