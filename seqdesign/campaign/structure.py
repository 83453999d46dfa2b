"""Whether a model fits the results in a campaign file."""

from collections.abc import Mapping, Sequence
from typing import Any

from seqdesign.experiment import Experiment
from seqdesign.model.model import Model
from seqdesign.model.nodes import Measurement, Surrogate


def structure_of(model: Model) -> dict[str, dict[str, Any]]:
    """What a result means: the kind and the inputs of each node that takes experiments."""
    return {
        name: {
            "kind": node.kind,
            "inputs": list(node.inputs),
            "cheaper": node.top if isinstance(node, Surrogate) else 0,
            "likelihood": isinstance(node, Measurement) and node.likelihood is not None,
        }
        for name, node in model._nodes.items()
        if isinstance(node, Surrogate | Measurement)
    }


def differences(
    stored: Mapping[str, Any], current: Mapping[str, Any], experiments: Sequence[Experiment]
) -> list[str]:
    """The changes that would alter the meaning of a stored request or result."""
    found = []
    live = [e for e in experiments if e.state != "cancelled"]
    for name in dict.fromkeys(e.name for e in live):
        old, new = stored[name], current.get(name)
        if new is None or new["kind"] != old["kind"]:
            found.append(f"the file has the {old['kind']} {name!r}, and the model does not")
        elif new["inputs"] != old["inputs"]:
            found.append(f"{name!r} had the inputs {old['inputs']} and now has {new['inputs']}")
        elif new["cheaper"] != old["cheaper"] and any(e.label != e.name == name for e in live):
            found.append(
                f"{name!r} had {old['cheaper']} cheaper model(s) and now has {new['cheaper']}"
            )
    return found
