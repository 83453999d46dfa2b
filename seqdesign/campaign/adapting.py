"""Reading a file's runs under a model that has grown since they were made.

A simulator may have gained an output, so that its one result is now one of several. And it may have
gained an input, which had one fixed value in all the earlier runs.
"""

import inspect
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from seqdesign.experiment import Experiment
from seqdesign.graph.graph import Graph
from seqdesign.graph.nodes import Constant, DesignVariable, Output, Surrogate

Entry = Mapping[str, Any]
Structure = Mapping[str, Entry]
_BY_OUTPUT = ("value", "gradient", "predicted", "predicted_std")


def defaults_of(node: Surrogate) -> dict[str, float]:
    """Return the numerical default values of the arguments of a surrogate's simulator."""
    try:
        parameters = inspect.signature(node.run).parameters.values() if node.run else ()
    except (TypeError, ValueError):
        return {}
    return {p.name: float(p.default) for p in parameters if isinstance(p.default, Real)}


def successor(graph: Graph, name: str) -> Surrogate | None:
    """Return the surrogate that has this name or has an output of this name, if there is one."""
    node = graph.nodes.get(name)
    if isinstance(node, Output):
        node = graph.nodes[node.inputs[0]]
    return node if isinstance(node, Surrogate) else None


def _earlier_value(node: Surrogate, name: str, entry: Entry) -> tuple[float | None, bool]:
    """Return what a new input was in the earlier runs, and whether that is only assumed."""
    parent = node.signature.nodes[node.signature.names.index(name)]
    if isinstance(parent, DesignVariable) and parent.was is not None:
        return parent.was, False
    if name in entry.get("defaults", {}):
        return float(entry["defaults"][name]), False
    if isinstance(parent, Constant):
        return parent.number, True
    # Fall back on the present defaults only for a file of an earlier release, which stored none.
    return (None if "defaults" in entry else defaults_of(node).get(name)), True


class Adaptation:
    """Maps a stored experiment to the same one as the present model describes it.

    Attributes:
        stored: the structure that is recorded in the file.
        structure: that structure, with the names, inputs and outputs of the adapted experiments.
        new_outputs: the outputs that each surrogate has gained.
        assumptions: a sentence for each earlier value that neither the file nor the model states.
    """

    def __init__(self, stored: Structure, graph: Graph) -> None:
        self._owners: dict[str, str] = {}
        self._added: dict[str, dict[str, float]] = {}
        self._orders: dict[str, Sequence[str]] = {}
        self.stored, self.structure = stored, dict(stored)
        self.new_outputs: dict[str, list[str]] = {}
        self.assumptions: list[str] = []
        for name, entry in stored.items():
            if entry["kind"] == "surrogate" and (node := successor(graph, name)):
                self._adapt(name, entry, node)

    def _adapt(self, name: str, entry: Entry, node: Surrogate) -> None:
        is_renamed = node.name != name
        if is_renamed and (entry.get("outputs") or node.over or node.name in self.structure):
            return
        earlier = {
            k: _earlier_value(node, k, entry) for k in node.inputs if k not in entry["inputs"]
        }
        added = {k: value for k, (value, _) in earlier.items() if value is not None}
        # Arguments are passed by position, so the old inputs in another order mean something else.
        if [k for k in node.inputs if k not in added] != entry["inputs"]:
            return
        outputs = [name] if is_renamed else entry.get("outputs") or []
        gained = [k for k in node.as_run(node.simulator).outputs if outputs and k not in outputs]
        if not (is_renamed or gained or added):
            return
        if is_renamed:
            self._owners[name] = node.name
        self._added[name], self._orders[name] = added, node.inputs
        del self.structure[name]
        changes = {"inputs": list(node.inputs), "outputs": outputs + gained}
        self.structure[node.name] = {**entry, **changes}
        had = {label.rpartition("@")[0] if node.over else label for label in outputs}
        self.new_outputs[node.name] = [k for k in node.results if outputs and k not in had]
        self.assumptions += [
            f"The earlier runs of {name!r} had no input {k!r}. They are taken to have been made "
            f"at {k}={value:g}. If they were not, declare it as a design variable with was=."
            for k, (value, is_assumed) in earlier.items()
            if is_assumed
        ]

    def __bool__(self) -> bool:
        return bool(self._orders)

    def __call__(self, experiment: Experiment) -> Experiment:
        if (name := experiment.name) not in self._orders:
            return experiment
        inputs = self._added[name] | experiment.inputs
        changes: dict[str, Any] = {
            "inputs": {k: inputs[k] for k in self._orders[name] if k in inputs}
        }
        if name in self._owners:
            own = {field: getattr(experiment, field) for field in _BY_OUTPUT}
            changes |= {field: {name: x} for field, x in own.items() if x is not None}
            changes["name"] = self._owners[name]
        return replace(experiment, **changes)


def without_credit(
    runs: Iterable[Experiment], since: Mapping[str, Mapping[str, int]], needed: Collection[str]
) -> list[Experiment]:
    """Return the runs, with those that predate a ``needed`` output marked as ``"given"``.

    Such a run must not count as failed for lacking that output, nor as a check of it.

    Args:
        since: by surrogate, the last id before each of its later outputs was added.
    """

    def predates(run: Experiment) -> bool:
        own = since.get(run.name, {})
        later = (name for name, last in own.items() if run.id <= last and name in needed)
        return isinstance(run.value, dict) and any(name not in run.value for name in later)

    return [replace(run, reason="given", check="") if predates(run) else run for run in runs]
