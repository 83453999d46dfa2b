"""A model's output by its true simulators, or by cheaper ones."""

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import SimulationError
from seqdesign.model.ledger import Ledger
from seqdesign.model.node import Values
from seqdesign.model.nodes import Surrogate
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.model.state import State
from seqdesign.model.view import View
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.returns import Table

_CHUNK = 2**14  # points at a time, which bounds the memory of a vectorised simulator
_MOST_NUMBERS = 2**23  # that a simulator is given at a time, if it takes a field


class Response:
    """The output of ``view`` at points ``v``: the columns of ``u``, then the parameters.

    A censored result is taken at its limit.

    Args:
        cheaper: use each surrogate's cheaper model of this index, or its best if it has fewer.
        record: keep each surrogate's runs, for :meth:`teach`.
        if_crashed: the output where a crash means failure. Without it, that is an error.
    """

    def __init__(
        self,
        view: View,
        ledger: Ledger,
        cheaper: int | None = None,
        record: bool = False,
        if_crashed: float | None = None,
    ) -> None:
        self._view, self._ledger, self._cheaper = view.joined(), ledger, cheaper
        self._if_crashed = if_crashed
        self.dimension = self._view.layout.u_size
        self._outside: dict[str, set[bytes]] = {n.name: set() for n in view.surrogates if n.bounds}
        self._past_limits: dict[bytes, float] = {}
        self._runs: list[tuple[Solver, Array, Table]] | None = [] if record else None
        for node in view.surrogates:  # fail before the first call, not between two
            self._source(node).simulator()

    def _source(self, node: Surrogate) -> Solver:
        if self._cheaper is None or not node.cheaper:
            return node.simulator
        return node.sources[min(self._cheaper, len(node.cheaper) - 1)]

    def _simulate(self, node: Surrogate, inputs: Tensor) -> Table:
        source = self._source(node)
        x = as_array(inputs).reshape(-1, node.dimension)
        reached = ~np.isnan(x).any(1)  # the others follow a crash, or a missing output
        table = Table.empty(len(x), len(node.results))
        with torch.enable_grad():  # the simulator may use autograd itself
            table.put(reached, self._ledger.run(source, node.signature.flat(x[reached])))
        if self._runs is not None:
            self._runs.append((source, x[reached], table.rows(reached)))
        return table

    def _values(
        self,
        v: Array,
        tables: dict[Surrogate, Table],
        strict: bool = True,
        past_limits: bool = False,
    ) -> Values:
        """Runs the simulators that are not in ``tables`` yet."""

        def expensive(node: Surrogate, inputs: Tensor) -> Values:
            if node not in tables:
                tables[node] = self._simulate(node, inputs)
            values, sides = tables[node]
            if past_limits:
                values = np.where(sides, np.copysign(np.inf, sides), values)
            columns = dict(zip(node.results, values.T, strict=True))
            columns[node.crash_name] = ~tables[node].filled
            shape = inputs.shape[:-1]
            return {k: as_tensor(columns[k]).reshape(shape) for k in self._view.emulated[node]}

        return self._view.values(v, expensive=expensive, strict=strict)

    def _first(self, values: Values, count: int) -> Array:
        if self._if_crashed is None and self._view.crashed(values).any():
            raise SimulationError(
                f"A simulator crashed, so {self._view.outputs[0]!r} has no value."
            )
        return np.broadcast_to(as_array(self._view.first(values, self._if_crashed)), count)

    @torch.no_grad()
    def _of_chunk(self, v: Array) -> Array:
        tables: dict[Surrogate, Table] = {}
        values = self._values(v, tables)
        for node in (node for node in self._view.surrogates if node.bounds):
            x = as_array(node.signature.points(values))
            outside = np.broadcast_to(node.outside(x), len(v))
            self._outside[node.name].update(row.tobytes() for row in v[outside])
        output = self._first(values, len(v))
        if any(table.sides.any() for table in tables.values()):
            far = self._first(self._values(v, tables, strict=False, past_limits=True), len(v))
            self._past_limits.update(
                (v[i].tobytes(), far[i]) for i in np.flatnonzero(far != output)
            )
        return output

    def __call__(self, v: Array) -> Array:
        widest = max((node.signature.width for node in self._view.surrogates), default=1)
        size = max(min(_CHUNK, _MOST_NUMBERS // widest), 1)
        parts = (self._of_chunk(v[start : start + size]) for start in range(0, len(v), size))
        return np.concatenate([np.zeros(0), *parts])

    @torch.no_grad()
    def run(self, v: Array) -> None:
        """Only make the runs, whose results may then lack some outputs."""
        self._values(v, {}, strict=False)

    def was_outside(self, name: str, v: Array) -> Array:
        """Which of the points ``v`` have been run at the bounds of a surrogate, from outside."""
        return np.array([row.tobytes() in self._outside[name] for row in v], dtype=bool)

    def past_limits(self, v: Array, output: Array) -> Array:
        """The ``output`` at points ``v``, had each censored result lain far past its limit."""
        if not self._past_limits:
            return output
        pairs = zip(v, output, strict=True)
        return np.array([self._past_limits.get(row.tobytes(), value) for row, value in pairs])

    def teach(self, state: State) -> State:
        """Return ``state`` conditioned on the runs made since the last time."""
        while self._runs:
            state = state.with_runs(*self._runs.pop(0))
        return state
