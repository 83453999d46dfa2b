"""Evaluating a model's output by running its true simulators, or their cheaper models."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import EvaluationError, InputError, SimulationError, UndefinedError
from seqdesign.evaluation.ledger import Ledger
from seqdesign.graph.node import Values
from seqdesign.graph.nodes import Surrogate
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.graph.subgraph import Expensive
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.returns import Table

_CHUNK = 2**14  # points at a time, which bounds the memory of a vectorised simulator
# The most numbers that a simulator is given at a time. This bounds the memory if it takes a field.
_MOST_NUMBERS = 2**23
# If NaN occurs at more than this share of a batch, and also at more than this many points, an error
# is raised at once. Such a region is unlikely to prove negligible, and the rest of the runs would
# be wasted.
_MANY_UNDEFINED, _FEW_UNDEFINED = 0.25, 8

# The results obtained so far for one chunk. For each surrogate, either the bytes of each point map
# to its result, or the single key b"" maps to the results of all the points.
_Made = dict[Surrogate, dict[bytes, Table]]


def _with_slopes(node: Surrogate, inputs: Tensor, table: Table, found: Values) -> Values:
    """Return ``found``, wrapped so that autograd uses the simulator's own derivatives."""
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
    """An autograd function for a result whose derivatives are given.

    An unknown derivative is NaN. It affects only the gradients that depend on that result.
    """

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
        ctx.gradients = gradients.reshape(inputs.shape).to(inputs)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        weights = upstream[0][..., None].to(ctx.gradients)
        return (weights * ctx.gradients).where(weights != 0, 0.0), None, None


class Response:
    """The output of ``view`` as a function of points ``v``, computed by running the simulators.

    The columns of ``v`` are those of ``u``, followed by the parameters.

    A censored result is taken to lie at its limit, or midway between its two limits.

    Args:
        cheaper: use each surrogate's cheaper model of this index, or its best if it has fewer.
        record: keep each surrogate's runs, for :meth:`teach`.
        if_crashed: the output where a crash means failure. Without it, that is an error.
        if_undefined: the output where a function or a simulator gives NaN. Without it, that is an
            error too.

    Attributes:
        first_undefined: the error that the first NaN would have raised.
    """

    def __init__(
        self,
        view: View,
        ledger: Ledger,
        cheaper: int | None = None,
        record: bool = False,
        if_crashed: float | None = None,
        if_undefined: float | None = None,
    ) -> None:
        self._view, self._ledger, self._cheaper = view.joined(), ledger, cheaper
        self._if_crashed, self._crashed = if_crashed, False
        self.dimension = self._view.layout.u_size
        self._outside: dict[str, set[bytes]] = {n.name: set() for n in view.surrogates if n.bounds}
        self._past_limits: dict[bytes, Array] = {}
        self._if_undefined = if_undefined
        self._undefined: set[bytes] = set()
        self.first_undefined: EvaluationError | None = None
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
        rows = whole.rows(x)
        with torch.enable_grad():  # the simulator may use autograd itself
            table = self._ledger.run(whole, rows, autograd, self._if_undefined is not None)
        if not (table.filled.all() or node.crash_fails or self.first_undefined):
            self.first_undefined = whole.simulator().no_result(rows[~table.filled][0])
        if self._runs is not None:
            self._runs.append((source, x, table))
        return table

    def _once_each(self, node: Surrogate, x: Array, made: _Made) -> Table:
        """Return the results at ``x``, and run each distinct point only once.

        A life asks about the same point many times, and a run that returns a whole history gives
        the results of every period.
        """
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
        # An input is NaN if an earlier simulator crashed or left out an output.
        reached = ~np.isnan(x).any(1)
        table = Table.empty(len(x), len(node.results))
        if not (self._view.life or node.over):
            made.setdefault(node, {})
            if b"" not in made[node]:
                made[node][b""] = self._run(node, x[reached])
            table.put(reached, made[node][b""])
        elif reached.any():
            table.put(reached, self._once_each(node, x[reached], made))
        return table

    def _expensive(self, made: _Made, end: int = 0) -> Expensive:
        """Return an ``expensive`` callback that runs what is not yet among the results ``made``.

        Args:
            end: 1 or -1 to move each censored result to an extreme. A result with two limits moves
                to the upper (1) or the lower (-1). A result with one limit moves to infinity on its
                open side.
        """

        def expensive(node: Surrogate, inputs: Tensor) -> Values:
            table = self._simulate(node, inputs, made)
            values, widths = table.values + (1 + end) * table.widths / 2, table.widths
            if end:
                is_open = (table.sides != 0) & (widths == 0)
                values = np.where(is_open, np.copysign(np.inf, table.sides), values)
            columns = dict(zip(node.results, values.T, strict=True))
            columns[node.crash_name] = ~table.filled
            if node.crash_fails and self._if_crashed is None and not table.filled.all():
                self._crashed = True
            shape = inputs.shape[:-1]
            found = {k: as_tensor(columns[k]).reshape(shape) for k in self._view.emulated[node]}
            return _with_slopes(node, inputs, table, found) if inputs.requires_grad else found

        return expensive

    def _first(self, v: Array, made: _Made, end: int = 0, strict: bool = True) -> Array:
        expensive, self._crashed = self._expensive(made, end), False
        output = self._view.first(
            v, expensive=expensive, strict=strict and not end, if_crashed=self._if_crashed
        )
        if self._crashed:
            raise SimulationError(
                f"A simulator crashed, so {self._view.outputs[0]!r} has no value."
            )
        return np.broadcast_to(as_array(output), len(v))

    def _defined(self, v: Array, made: _Made) -> Array:
        """Return the output, with ``if_undefined`` for NaN if that is set and the NaNs are few."""
        try:
            return self._first(v, made)
        except UndefinedError as error:
            if self._if_undefined is None:
                raise
            self.first_undefined = self.first_undefined or error
        output = self._first(v, made, strict=False)
        undefined = np.isnan(output)
        if not undefined.any() or undefined.sum() > max(_MANY_UNDEFINED * len(v), _FEW_UNDEFINED):
            raise self.first_undefined
        self._undefined.update(row.tobytes() for row in v[undefined])
        return np.where(undefined, self._if_undefined, output)

    @torch.no_grad()
    def _of_chunk(self, v: Array) -> Array:
        made: _Made = {}
        output = self._defined(v, made)
        if self._outside and not self._view.life:
            values = self._view.values(v, expensive=self._expensive(made), strict=False)
            for node in (node for node in self._view.surrogates if node.bounds):
                x = as_array(node.signature.points(values))
                outside = np.broadcast_to(node.outside(x), len(v))
                self._outside[node.name].update(row.tobytes() for row in v[outside])
        if any(table.sides.any() for own in made.values() for table in own.values()):
            far = np.transpose([self._first(v, made, end) for end in (-1, 1)])
            differing = np.flatnonzero((far != output[:, None]).any(1))
            self._past_limits.update((v[i].tobytes(), far[i]) for i in differing)
        return output

    def with_gradients(self, v: Array) -> tuple[Array, Array]:
        """Return the output at ``n`` points, and its exact gradients, with NaN for unknown parts.

        This makes one run for each point. Autograd differentiates the rest of the model.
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
            return self._defined(v, made), gradients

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
        """Make the runs at ``v`` without requiring that each gives all of its outputs.

        Each point stands for a single period, and not for a whole life.
        """
        self._view.values(v, expensive=self._expensive({}), strict=False)

    def was_outside(self, name: str, v: Array) -> Array:
        """Return which of the points ``v`` were clamped to a surrogate's bounds to be run."""
        return np.array([row.tobytes() in self._outside[name] for row in v], dtype=bool)

    def was_undefined(self, v: Array) -> Array:
        """Return which of the points ``v`` have given NaN."""
        if not self._undefined:
            return np.zeros(len(v), bool)
        return np.array([row.tobytes() in self._undefined for row in v], dtype=bool)

    def past_limits(self, v: Array, outputs: Array) -> Array:
        """Return the ``2 x n`` outputs at ``v`` with the censored results at either extreme.

        A point that no censored result affects keeps its column of ``outputs``.
        """
        if not self._past_limits:
            return outputs
        pairs = zip(v, outputs.T, strict=True)
        return np.transpose([self._past_limits.get(row.tobytes(), own) for row, own in pairs])

    def teach(self, state: State) -> State:
        """Return ``state`` conditioned on the runs recorded since the last call of this method."""
        while self._runs:
            state = state.with_runs(*self._runs.pop(0))
        return state
