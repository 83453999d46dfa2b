"""Runs of a simulator that returns its whole history.

Such a run is stored whole, with one output for each period. Its surrogate is a GP of the inputs and
the time, like that of a simulator which takes the time. It is fitted to a few periods of each run,
since neighbouring ones say nearly the same.
"""

import zlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from seqdesign.experiment import Experiment, by_output, period_label
from seqdesign.graph.graph import Graph
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.tensors import Array
from seqdesign.simulators.returns import Table

# The GP is fitted to this many evenly spaced periods of each run, besides the first, the last and
# those of the extreme values. Neighbouring periods would add little.
_BETWEEN = 3
# The extreme values of this many of a run's histories are kept. More would crowd the GP.
_WITH_EXTREMES = 3


def _fitted_periods(history: Array, point: Array, asked: int) -> list[int]:
    """Return the indices of the periods of one run that the GP is fitted to.

    The last of them is ``asked``, the period for which the run at ``point`` was requested.

    Args:
        history: the run's results, as an ``outputs x periods`` array.
    """
    count = history.shape[1]
    # This offset differs between runs, but is always the same for one point.
    shift = zlib.crc32(point.tobytes()) / 2**32
    between = (np.arange(_BETWEEN) + shift) / _BETWEEN * count
    known = np.flatnonzero(~np.isnan(history).all(0))
    own = (row for row in history[:_WITH_EXTREMES] if not np.isnan(row).all())
    extremes = [find(row) for row in own for find in (np.nanargmin, np.nanargmax)]
    others = {*known[:1], *known[-1:], *between.astype(int), *extremes} - {asked}
    return [*sorted(map(int, others)), asked]


def as_rows(node: Surrogate, x: Array, table: Table, asked: Array | None) -> tuple[Array, Table]:
    """Return the points, with their times, and the results that the GP gets from whole runs.

    Args:
        asked: the time for which each run was asked; by default the last.
    """
    times = np.array(node.times)
    places = np.full(len(x), len(times) - 1) if asked is None else times.searchsorted(asked)
    values = table.values.reshape(len(x), len(node.results), len(times))
    chosen = [_fitted_periods(values[i], x[i], places[i]) for i in range(len(x))]
    runs = np.repeat(np.arange(len(x)), list(map(len, chosen)))
    periods = np.array([period for each in chosen for period in each], int)
    rows = table.in_periods(len(node.results), runs, periods)
    if rows.gradients is not None:  # There is no derivative with respect to the time.
        rows.gradients = np.insert(rows.gradients, rows.gradients.shape[-1], np.nan, axis=-1)
    # A gap in a history that has results is a crash only if a crash means failure.
    kept = rows.filled | ~table.filled[runs] | node.crash_fails
    return np.c_[x[runs], times[periods]][kept], rows.rows(kept)


def _history_of(graph: Graph, experiment: Experiment) -> Surrogate | None:
    node = graph.nodes.get(experiment.name)
    return node if isinstance(node, Surrogate) and node.over else None


def asked_time(node: Surrogate, experiment: Experiment) -> float:
    return experiment.period if experiment.period in node.times else node.times[-1]


def _in_its_period(node: Surrogate, run: Experiment) -> Experiment:
    time = asked_time(node, run)

    def own(field: object) -> object:
        each = by_output(run, field)
        labels = {name: period_label(name, time) for name in node.results}
        found = {name: each[label] for name, label in labels.items() if label in each}
        return (found or None) if node.outputs else found.get(node.name)

    fields = {name: own(getattr(run, name)) for name in ("value", "predicted", "predicted_std")}
    state = "failed" if run.state == "done" and fields["value"] is None else run.state
    fields["gradient"] = None  # The checks read gradients from the evidence.
    return replace(run, inputs=run.inputs | {node.over: time}, state=state, **fields)  # type: ignore[arg-type]


def in_their_periods(graph: Graph, experiments: Iterable[Experiment]) -> list[Experiment]:
    """Return stored experiments, with each history reduced to the period it was requested for."""
    pairs = ((experiment, _history_of(graph, experiment)) for experiment in experiments)
    return [_in_its_period(node, run) if node else run for run, node in pairs]


def as_whole_run(graph: Graph, request: Experiment) -> Experiment:
    """Return a new request in the form that is stored. This undoes :func:`in_their_periods`."""
    if not (node := _history_of(graph, request)) or node.over not in request.inputs:
        return request
    inputs = dict(request.inputs)
    time = inputs.pop(node.over)

    def labelled(field: float | dict[str, float] | None) -> dict[str, float] | None:
        each: dict[str, float] = by_output(request, field)
        return {period_label(name, time): value for name, value in each.items()} or None

    predicted, stds = labelled(request.predicted), labelled(request.predicted_std)
    return replace(request, inputs=inputs, period=time, predicted=predicted, predicted_std=stds)
