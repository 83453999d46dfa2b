"""Checking the results that a surrogate is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from seqdesign.errors import InputError, suggest
from seqdesign.experiment import MAX_RESULTS, describe_inputs
from seqdesign.graph.nodes import Surrogate
from seqdesign.graph.signature import Signature
from seqdesign.inference.evidence import Evidence
from seqdesign.probability.tensors import TINY, Array, as_array
from seqdesign.simulators.returns import Table, as_table, gradients_in
from seqdesign.surrogates.data import Runs
from seqdesign.with_gradient import WithGradient, one_for_each, value_of

_SAME_POINT = 1e-10  # Runs closer than this share of each input's range are at the same point.
# This share of an input's size is added to its range, in case the input hardly varies.
_LEAST_RANGE = 1e-3
# Two results at one point may differ by these shares of the results' range and of their size.
_SAME_RESULT, _ROUNDING = 1e-6, 1e-12


def _count(values: Any) -> int:
    values = value_of(values)
    if isinstance(values, list | tuple) and any(isinstance(x, WithGradient) for x in values):
        return len(values)
    return int(values.numel() if hasattr(values, "numel") else np.size(values))


def _of_histories(labels: Sequence[str], values: Any) -> Table:
    if hasattr(values, "keys"):
        values = {name: np.asarray(values[name]) for name in values.keys()}  # noqa: SIM118
        return as_table(values, labels, sum(map(_count, values.values())) // len(labels))
    columns = np.asarray(values.detach() if hasattr(values, "detach") else values)
    return as_table(list(columns.reshape(-1, len(labels)).T), labels, columns.size // len(labels))


def _table(node: Surrogate, values: Any) -> Table:
    if node.over:
        return _of_histories(node.as_run(node.simulator).outputs, value_of(values))
    if node.outputs and not hasattr(value_of(values), "keys"):
        raise InputError(
            f"Give the results of {node.name!r} by name, such as {{{node.outputs[0]!r}: [...]}}."
        )
    values = one_for_each(values, node.outputs)
    for name in values.keys() if node.outputs else ():
        if name not in node.outputs:
            raise InputError(f"{node.name!r} has no output {name!r}. {suggest(name, node.outputs)}")
    each = [values[name] for name in node.outputs if name in values] if node.outputs else [values]
    count = max(map(_count, each), default=0)
    table = as_table(values, node.outputs, count)
    table.gradients = gradients_in(values, node.outputs, count, node.signature.input_sizes)
    return table


def check_named(signature: Signature, at: Any, request: str) -> None:
    """Refuse values that do not name a surrogate's inputs. Its constants may be left out."""
    needed = {parent.name for parent in signature.owners[signature.own_columns]}
    allowed = {*signature.names, *(node.name for node in signature.scatters)}
    if not (hasattr(at, "keys") and needed <= set(at.keys()) <= allowed):
        raise InputError(f"{request} exactly these inputs: {', '.join(signature.names)}.")


def checked_runs(node: Surrogate, values: Any, at: Mapping[str, Any] | None) -> tuple[Array, Table]:
    """Check the runs that a user gives, and return their points and their results."""
    signature = node.as_run(node.simulator).signature
    check_named(signature, at, f"Results of {node.name!r} need at=, with the values of")
    assert at is not None
    try:
        table = _table(node, values)
        count = len(table.values)
        vectors = {parent.name for parent in signature.nodes if parent.vector_size}
        given = (name for name in node.inputs if name in at)
        columns = {k: at[k] if k in vectors else as_array(at[k]).reshape(-1) for k in given}
        x = np.broadcast_to(
            as_array(signature.locate(columns)), (count, len(signature.columns))
        ).copy()
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"The results of {node.name!r} and each input in at= must be numbers, in arrays of "
            "the same length." + f" A history has {len(node.times)} values." * bool(node.over)
        ) from None
    usable = np.isfinite(x).all(1) & (table.filled | node.crash_fails)
    for i in np.flatnonzero(~usable)[:1]:
        point = describe_inputs(signature.named(x[i]))
        raise InputError(
            f"{node.name!r} is {table.values[i, 0]} at {point}. Inputs must be finite, and results "
            "numbers: leave failed runs out, or see on_crash=."
        )
    return x, table


def with_runs(
    evidence: Evidence, node: Surrogate, fidelity: int, x: Array, table: Table
) -> Evidence:
    """Return the evidence with these runs added. A row with no result is a crash."""
    x = node.without_scatter(x)
    attempts = Runs.of(x, 1.0 * ~table.filled)
    runs = {node.crash_name: attempts} if node.crash_fails else {}
    gradients = None if table.gradients is None else node.signature.by_columns(x, table.gradients)
    for column, name in enumerate(node.results):
        widths = table.widths[:, column]
        y, sides = table.values[:, column] + widths / 2, table.sides[:, column] * (widths == 0)
        own = np.nan if gradients is None else gradients[:, column]
        runs[name] = Runs.of(x, y, node.noise_of(name), sides, own, widths)[~np.isnan(y)]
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
    exact = (runs.noise_std == 0) & (runs.widths == 0) & runs.ordinary
    x, y = runs.x[exact], runs.y[exact]
    if len(y) < 2 or node.stochastic:
        return
    scale = np.ptp(x, axis=0) + TINY + _LEAST_RANGE * np.abs(x).max(0)
    for i, j in sorted(KDTree(x / scale).query_pairs(_SAME_POINT)):
        if abs(y[i] - y[j]) > _SAME_RESULT * np.ptp(y) + _ROUNDING * abs(y[i]):
            raise InputError(
                f"{name!r} has two different results, {y[i]:.12g} and {y[j]:.12g}, at "
                f"{describe_inputs(node.signature.named(x[i]))}. Correct the wrong one. If its "
                "results scatter, give the surrogate a noise_std for numerical noise, or declare "
                "stochastic=True for scatter that is part of the risk."
            )
