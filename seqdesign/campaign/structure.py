"""How a model relates to the results in a campaign file."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqdesign.campaign.adapting import Adaptation, defaults_of
from seqdesign.campaign.store import Store
from seqdesign.censoring import split
from seqdesign.errors import CampaignFileError, InputError, SeqdesignError, warn
from seqdesign.experiment import Experiment, gradients_of, results_of
from seqdesign.graph.histories import asked_time
from seqdesign.graph.node import LABELS
from seqdesign.graph.nodes import Constant, DesignVariable, Measurement, Surrogate
from seqdesign.graph.subgraph import Subgraph
from seqdesign.inference.state import State
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import as_array
from seqdesign.simulators.returns import Table, flat_gradient

# The number of samples that give a node's usual range. They reach about three standard deviations
# to each side.
_USUAL_SAMPLES = 256
_KEEP_THE_TEST = " (keep a test that can no longer be bought, and give it available=False)"
_SAY_WHAT_IT_WAS = " (a new design variable takes was=, its value in the earlier runs)"


def _usual_range(state: State, name: str, noise_std: float = 0.0) -> list[float] | None:
    """Return a node's usual range under the priors, if that can be found without a run."""
    view = Subgraph(state.graph, [name], free=state.graph.names(DesignVariable))
    if view.surrogates or view.stepped or state.graph.nodes[name].vector_size:
        return None
    try:
        values = as_array(view.sample(_USUAL_SAMPLES, stream(0, "usual"))[name])
    except SeqdesignError:  # The error is reported elsewhere if the quantity needs this node.
        return None
    ends = [float(values.min() - 3 * noise_std), float(values.max() + 3 * noise_std)]
    return [float(f"{end:.8g}") for end in ends] if np.isfinite(ends).all() else None


def _labels(state: State, node: Surrogate | Measurement, kind: str) -> dict[str, str]:
    """Return the unit, or the description, of an experiment and of its inputs and outputs."""
    source = node.sources[-1]
    names = (node.name, *source.inputs, *source.outputs)
    labels = {name: state.graph.nodes[name].label(kind) for name in names}
    if isinstance(node, Measurement) and not (node.likelihood or labels[node.name]):
        labels[node.name] = state.graph.nodes[node.inputs[0]].label(kind)
    return {name: text for name, text in labels.items() if text}


def _entry(state: State, node: Surrogate | Measurement) -> dict[str, Any]:
    entry: dict[str, Any] = {"kind": node.kind, "inputs": list(node.inputs)}
    entry |= {f"{kind}s": labels for kind in LABELS if (labels := _labels(state, node, kind))}
    if isinstance(node, Measurement):
        usual = None if node.likelihood else _usual_range(state, node.inputs[0], node.noise_std)
        return entry | {
            "noise_std": node.noise_std,
            "cheaper": 0,
            "likelihood": bool(node.likelihood),
            "usual_result": usual,
            "settings": list(node.settings.names),
        }
    bounds = {
        name: [end if math.isfinite(end) else None for end in ends]
        for name, ends in node.bounds.items()
    }
    constants = {n.name: n.number for n in node.signature.nodes if isinstance(n, Constant)}
    ranges = {name: _usual_range(state, name) for name in node.inputs}
    if node.gradients:
        entry["gradients"] = True
    if node.stochastic:
        entry["seeded"] = any(source.run is None or source.seeded for source in node.sources)
    return entry | {
        "noise_std": max(map(node.noise_of, node.results)),
        "outputs": list(node.as_run(node.simulator).outputs),
        "on_crash": node.on_crash,
        "cheaper": node.simulator.fidelity,
        "likelihood": False,
        "bounds": bounds,
        "usual_inputs": ranges,
        "constants": constants,
        "defaults": {k: x for k, x in defaults_of(node).items() if k not in node.inputs},
        "sizes": {
            parent.name: parent.vector_size for parent in node.signature.nodes if parent.vector_size
        },
    }


def structure_of(state: State) -> dict[str, dict[str, Any]]:
    """Describe each surrogate and measurement for the file: its results and their usual values."""
    return {
        name: _entry(state, node)
        for name, node in state.graph.nodes.items()
        if isinstance(node, Surrogate | Measurement)
    }


def _has_such_outputs(node: Surrogate, stored: Sequence[str]) -> bool:
    """Return whether results with the ``stored`` outputs can be read as results of this node.

    Outputs may be added or removed. But a single result, several named outputs and a history are
    three different forms, which are not interchangeable.
    """
    own = node.as_run(node.simulator).outputs
    was_history = bool(stored) and all("@" in name for name in stored)
    return bool(stored) == bool(own) and (was_history == bool(node.over) or {*stored} <= {*own})


def _differences(stored: Mapping[str, Any], state: State, live: Sequence[Experiment]) -> list[str]:
    """Describe each change to the model that would alter the meaning of a stored experiment."""
    found = []
    for name in dict.fromkeys(e.name for e in live):
        old, new = stored[name], state.graph.nodes.get(name)
        cheaper = new.simulator.fidelity if isinstance(new, Surrogate) else 0
        if new is None or new.kind != old["kind"]:
            cure = _KEEP_THE_TEST * (old["kind"] == "measurement")
            found.append(f"the file has the {old['kind']} {name!r}, and the model does not{cure}")
        elif list(new.inputs) != old["inputs"]:
            change = f"{name!r} had the inputs {old['inputs']} and now has {list(new.inputs)}"
            is_grown = isinstance(new, Surrogate) and {*old["inputs"]} < {*new.inputs}
            found.append(change + _SAY_WHAT_IT_WAS * is_grown)
        elif isinstance(new, Measurement) and list(new.settings.names) != old.get("settings", []):
            found.append(f"{name!r} had the settings {old.get('settings', [])}, and now has others")
        elif isinstance(new, Surrogate) and not _has_such_outputs(new, old.get("outputs") or []):
            found.append(
                f"{name!r} had the outputs {old.get('outputs') or [name]}, and now has not"
            )
        elif cheaper != old["cheaper"] and any(e.label != e.name == name for e in live):
            found.append(f"{name!r} had {old['cheaper']} cheaper model(s) and now has {cheaper}")
    return found


def check_fit(store: Store, state: State) -> None:
    """Refuse a model that would give the stored results another meaning.

    If the model has only gained inputs or outputs, the store is set to adapt the results to it.
    """
    with store.reading():
        is_first_look = not store.adaptation
        store.adaptation = adaptation = Adaptation(store.setting("structure", {}), state.graph)
        experiments = [e for e in store.experiments() if e.state != "cancelled"]
        changes = _differences(adaptation.structure, state, experiments)
    if changes:
        store.adaptation = None
        raise CampaignFileError(
            f"The model no longer fits {store.path}: {'; '.join(changes)}. Undo that change, or "
            "start another campaign file."
        )
    for node in state.graph.of_kind(Surrogate):
        try:  # A stored run may have another value of a constant, or a field of another size.
            node.as_run(node.simulator).signature.of_runs(
                e for e in experiments if e.name == node.name
            )
        except InputError as error:
            store.adaptation = None
            raise CampaignFileError(str(error)) from None
    for assumption in adaptation.assumptions if is_first_look and experiments else ():
        warn(assumption)


def _table(node: Surrogate, runs: Sequence[Experiment]) -> Table:
    """Return the results of the runs as a table, without outputs that the node no longer has."""
    names = node.as_run(node.simulator).outputs or node.results
    table = Table.empty(len(runs), len(names))
    for row, run in enumerate(runs):
        results = results_of(run)
        for column, name in enumerate(names):
            table.put_results((row, column), split(results.get(name, math.nan)))
    if any(run.gradient for run in runs):
        sizes = node.as_run(node.simulator).signature.input_sizes
        each = (gradients_of(run).get(name, {}) for run in runs for name in names)
        flat = [flat_gradient(gradient, sizes, 1) for gradient in each]
        table.gradients = np.reshape(flat, (len(runs), len(names), -1))
    return table


def with_results(state: State, experiments: Sequence[Experiment]) -> State:
    """Return the state, conditioned on the results and the crashes among these experiments."""
    runs = set(state.graph.names(Surrogate))
    settled = [
        e for e in experiments if e.state == "done" or (e.state == "failed" and e.name in runs)
    ]
    for _, group in itertools.groupby(sorted(settled, key=lambda e: e.label), lambda e: e.label):
        same = list(group)
        source = state.graph.source_of(same[0])
        x = state.graph.run_of(same[0]).signature.of_runs(same)
        if not isinstance(source.node, Surrogate):
            settings = dict(zip(source.inputs, x.T, strict=True))
            state = state.conditioned(same[0].name, [e.value for e in same], settings)
            continue
        table = _table(source.node, same)
        kept = table.filled | [e.state == "failed" for e in same]
        asked = (
            np.array([asked_time(source.node, e) for e in same])[kept] if source.node.over else None
        )
        state = state.with_runs(source, x[kept], table.rows(kept), asked)
    return state


class Conditioning:
    """Conditions a prior state on a growing list of results.

    It keeps the latest state and adds only the new results, so that fits which still hold are
    reused.
    """

    def __init__(self, prior: State) -> None:
        self._prior = prior
        self._latest: tuple[list[Experiment], State] = ([], prior)

    def __call__(self, settled: list[Experiment]) -> State:
        before, state = self._latest
        if settled[: len(before)] != before:
            before, state = [], self._prior
        state = with_results(state, settled[len(before) :])
        self._latest = (settled, state)
        return state
