"""A model's output by its true simulators, or by cheaper ones."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError, SimulationError
from seqdesign.model.ledger import Ledger
from seqdesign.model.node import Values
from seqdesign.model.nodes import Surrogate
from seqdesign.model.nodes.surrogate import Solver
from seqdesign.model.state import State
from seqdesign.model.subgraph import Expensive
from seqdesign.model.view import View
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.returns import Table

_CHUNK = 2**14  # points at a time, which bounds the memory of a vectorised simulator
_MOST_NUMBERS = 2**23  # that a simulator is given at a time, if it takes a field

# The results of one chunk so far: of each point by its bytes, or of all of them under no bytes.
_Made = dict[Surrogate, dict[bytes, Table]]


def _with_slopes(node: Surrogate, inputs: Tensor, table: Table, found: Values) -> Values:
    """Return the same results, through which autograd passes the simulator's own derivatives."""
    x = as_array(inputs).reshape(-1, node.dimension)
    gradients = np.full((len(x), len(node.results), node.dimension), np.nan)
    if table.gradients is not None and not node.over:
        gradients = node.signature.by_columns(x, table.gradients)
    linear = {
        k: _Linear.apply(inputs, found[k], as_tensor(gradients[:, i]))
        for i, k in enumerate(node.results)
        if k in found
    }
    return found | linear


class _Linear(torch.autograd.Function):
    """A result whose derivatives are given. One that is not known spoils only what needs it."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
        ctx.gradients = gradients.reshape(inputs.shape).to(inputs)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        weights = upstream[0][..., None].to(ctx.gradients)
        return (weights * ctx.gradients).where(weights != 0, 0.0), None, None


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
        self._if_crashed, self._crashed = if_crashed, False
        self.dimension = self._view.layout.u_size
        self._outside: dict[str, set[bytes]] = {n.name: set() for n in view.surrogates if n.bounds}
        self._past_limits: dict[bytes, float] = {}
        self._runs: list[tuple[Solver, Array, Table]] | None = [] if record else None
        for node in view.surrogates:  # fail before the first call, not between two
            node.as_run(self._source(node)).simulator()
            if view.life and node.stochastic and node.name in view.graph.timed:
                raise InputError(
                    f"The scatter of {node.name!r} is drawn afresh in each period, and only its "
                    "surrogate can add that up over a life. Use a campaign or SurrogateOnly."
                )

    def _source(self, node: Surrogate) -> Solver:
        if self._cheaper is None or not node.cheaper:
            return node.simulator
        return node.sources[min(self._cheaper, len(node.cheaper) - 1)]

    def _run(self, node: Surrogate, x: Array) -> Table:
        source = self._source(node)
        whole, autograd = node.as_run(source), self._runs is not None or torch.is_grad_enabled()
        with torch.enable_grad():  # the simulator may use autograd itself
            table = self._ledger.run(whole, whole.rows(x), autograd)
        if self._runs is not None:
            self._runs.append((source, x, table))
        return table

    def _once_each(self, node: Surrogate, x: Array, made: _Made) -> Table:
        """A life asks about a point many times, and a history answers for every period."""
        points, which = np.unique(x[:, : -1 if node.over else None], axis=0, return_inverse=True)
        keys, known = [point.tobytes() for point in points], made.setdefault(node, {})
        if new := [row for row, key in enumerate(keys) if key not in known]:
            table = self._run(node, points[new])
            known |= {keys[row]: table.rows([i]) for i, row in enumerate(new)}
        table = Table.stacked([known[key] for key in keys], known[keys[0]].values.shape[1])
        if not node.over:
            return table.rows(which)
        return table.in_periods(len(node.results), which, np.searchsorted(node.times, x[:, -1]))

    def _simulate(self, node: Surrogate, inputs: Tensor, made: _Made) -> Table:
        x = as_array(inputs).reshape(-1, node.dimension)
        reached = ~np.isnan(x).any(1)  # the others follow a crash, or a missing output
        table = Table.empty(len(x), len(node.results))
        if not (self._view.life or node.over):
            made.setdefault(node, {})
            if b"" not in made[node]:
                made[node][b""] = self._run(node, x[reached])
            table.put(reached, made[node][b""])
        elif reached.any():
            table.put(reached, self._once_each(node, x[reached], made))
        return table

    def _expensive(self, made: _Made, past_limits: bool = False) -> Expensive:
        """It runs the simulators whose results are not among those ``made`` yet."""

        def expensive(node: Surrogate, inputs: Tensor) -> Values:
            table = self._simulate(node, inputs, made)
            values, sides = table.values, table.sides
            if past_limits:
                values = np.where(sides, np.copysign(np.inf, sides), values)
            columns = dict(zip(node.results, values.T, strict=True))
            columns[node.crash_name] = ~table.filled
            if node.crash_fails and self._if_crashed is None and not table.filled.all():
                self._crashed = True
            shape = inputs.shape[:-1]
            found = {k: as_tensor(columns[k]).reshape(shape) for k in self._view.emulated[node]}
            return _with_slopes(node, inputs, table, found) if inputs.requires_grad else found

        return expensive

    def _first(self, v: Array, made: _Made, past_limits: bool = False) -> Array:
        expensive, self._crashed = self._expensive(made, past_limits), False
        output = self._view.first(
            v, expensive=expensive, strict=not past_limits, if_crashed=self._if_crashed
        )
        if self._crashed:
            raise SimulationError(
                f"A simulator crashed, so {self._view.outputs[0]!r} has no value."
            )
        return np.broadcast_to(as_array(output), len(v))

    @torch.no_grad()
    def _of_chunk(self, v: Array) -> Array:
        made: _Made = {}
        output = self._first(v, made)
        if self._outside and not self._view.life:
            values = self._view.values(v, expensive=self._expensive(made))
            for node in (node for node in self._view.surrogates if node.bounds):
                x = as_array(node.signature.points(values))
                outside = np.broadcast_to(node.outside(x), len(v))
                self._outside[node.name].update(row.tobytes() for row in v[outside])
        if any(table.sides.any() for own in made.values() for table in own.values()):
            far = self._first(v, made, past_limits=True)
            self._past_limits.update(
                (v[i].tobytes(), far[i]) for i in np.flatnonzero(far != output)
            )
        return output

    def with_gradients(self, v: Array) -> tuple[Array, Array]:
        """Return the output at ``n`` points, and its exact gradients, with NaN for unknown parts.

        It makes one run for each point. Autograd takes the rest of the model.
        """
        made: _Made = {}
        if self._view.life:
            return self(v), np.full(v.shape, np.nan)
        with torch.enable_grad():
            points = as_tensor(v).clone().requires_grad_()
            expensive = self._expensive(made)
            output = self._view.first(points, expensive=expensive, if_crashed=self._if_crashed)
            gradients = np.full(v.shape, np.nan)
            with contextlib.suppress(RuntimeError):  # Some node may have no gradient.
                gradients = as_array(torch.autograd.grad(output.sum(), points)[0])
        with torch.no_grad():
            return self._first(v, made), gradients

    @torch.no_grad()
    def log_survivals(self, v: Array) -> Array:
        """Return the ``n x periods`` log probabilities to survive each period of a life."""
        return self._view.log_survivals(v, expensive=self._expensive({}))

    def __call__(self, v: Array) -> Array:
        widest = max((node.signature.width for node in self._view.surrogates), default=1)
        size = max(min(_CHUNK, _MOST_NUMBERS // widest), 1)
        parts = (self._of_chunk(v[start : start + size]) for start in range(0, len(v), size))
        return np.concatenate([np.zeros(0), *parts])

    @torch.no_grad()
    def run(self, v: Array) -> None:
        """Only make the runs, whose results may then lack some outputs. Each is of one period."""
        self._view.values(v, expensive=self._expensive({}), strict=False)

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
