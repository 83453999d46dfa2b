"""Checking the results that a surrogate is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from seqdesign.errors import InputError, suggest
from seqdesign.experiment import MAX_RESULTS
from seqdesign.model.evidence import Evidence
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import TINY, Array, as_array
from seqdesign.simulators.calls import describe_point
from seqdesign.simulators.returns import Table, as_table
from seqdesign.surrogates.data import Runs

_SAME_POINT = 1e-10  # of each input's range
_LEAST_RANGE = 1e-3  # of an input's size, for one that hardly varies
_SAME_RESULT, _ROUNDING = 1e-6, 1e-12  # of the results' range, and of their size


def _count(values: Any) -> int:
    return int(values.numel() if hasattr(values, "numel") else np.size(values))


def _table(node: Surrogate, values: Any) -> Table:
    if not node.outputs:
        return as_table(values, (), _count(values))
    if not hasattr(values, "keys"):
        raise InputError(
            f"Give the results of {node.name!r} by name, such as {{{node.outputs[0]!r}: [...]}}."
        )
    for name in (name for name in values.keys() if name not in node.outputs):  # noqa: SIM118
        raise InputError(f"{node.name!r} has no output {name!r}. {suggest(name, node.outputs)}")
    count = max((_count(values[name]) for name in node.outputs if name in values), default=0)
    return as_table(values, node.outputs, count)


def checked_runs(node: Surrogate, values: Any, at: Mapping[str, Any] | None) -> tuple[Array, Table]:
    """The inputs and the results that a user gives."""
    if not hasattr(at, "keys") or at is None or set(at.keys()) != set(node.inputs):
        raise InputError(
            f"Results of {node.name!r} need at=, with the values of exactly these inputs: "
            f"{', '.join(node.inputs)}."
        )
    try:
        table = _table(node, values)
        count = len(table.values)
        x = np.stack([np.broadcast_to(as_array(at[k]).reshape(-1), count) for k in node.inputs], 1)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"The results of {node.name!r} and each input in at= must be numbers, in arrays of "
            "the same length."
        ) from None
    usable = np.isfinite(x).all(1) & (table.filled | node.crash_fails)
    for i in np.flatnonzero(~usable)[:1]:
        raise InputError(
            f"{node.name!r} is {table.values[i, 0]} at {describe_point(node.inputs, x[i])}. Inputs "
            "must be finite, and results numbers: leave failed runs out, or see on_crash=."
        )
    return x, table


def with_runs(
    evidence: Evidence, node: Surrogate, fidelity: int, x: Array, table: Table
) -> Evidence:
    """A row with no result is a crash."""
    attempts = Runs.of(x, 1.0 * ~table.filled)
    runs = {node.crash_name: attempts} if node.crash_fails else {}
    for name, y, sides in zip(node.results, table.values.T, table.sides.T, strict=True):
        runs[name] = Runs(x, y, np.full(len(y), node.noise_of(name)), sides)[~np.isnan(y)]
    evidence = evidence.adding_runs(node, fidelity, runs, attempts)
    for name in (name for name in node.results if len(runs[name])):
        _check(node, name, evidence.runs_of(name)[fidelity])
    return evidence


def _check(node: Surrogate, name: str, runs: Runs) -> None:
    """Refuse too many results, and noise-free ones that disagree at one point."""
    if len(runs) > MAX_RESULTS:
        raise InputError(
            f"{node.name!r} would have {len(runs):,} results, and the limit is {MAX_RESULTS:,}. "
            "Keep those nearest the limit state."
        )
    exact = (runs.noise_std == 0) & runs.ordinary
    x, y = runs.x[exact], runs.y[exact]
    if len(y) < 2:
        return
    scale = np.ptp(x, axis=0) + TINY + _LEAST_RANGE * np.abs(x).max(0)
    for i, j in sorted(KDTree(x / scale).query_pairs(_SAME_POINT)):
        if abs(y[i] - y[j]) > _SAME_RESULT * np.ptp(y) + _ROUNDING * abs(y[i]):
            raise InputError(
                f"{name!r} has two different results, {y[i]:.12g} and {y[j]:.12g}, at "
                f"{describe_point(node.inputs, x[i])}. Correct the wrong one, or give the "
                "surrogate a noise_std if its results scatter."
            )
