"""Validation of a told result against the file's own record of its node."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from seqdesign.censoring import Result, Results, as_result, is_missing
from seqdesign.errors import InputError, check_number, suggest
from seqdesign.experiment import Experiment, Inputs, by_period, gradients_of
from seqdesign.with_gradient import WithGradient, checked_gradient, one_for_each, value_of

NEW_OUTPUT = "If the model has gained an output, add --model MODEL.py once on the command line."


def _number(what: str, value: Any) -> Result:
    try:
        return as_result(value_of(value))
    except TypeError:
        raise InputError(f"{what} must be one number, not {value!r:.200}.") from None


def _by_name(experiment: Experiment, value: Any, outputs: Sequence[str]) -> dict[str, Any]:
    value = one_for_each(value, outputs)
    if hasattr(value, "keys"):
        value = by_period(value, outputs)
        for name in (name for name in value.keys() if name not in outputs):  # noqa: SIM118
            raise InputError(
                f"{experiment.name!r} has no output {name!r}. {suggest(name, outputs)} {NEW_OUTPUT}"
            )
        return {name: value[name] for name in outputs if name in value}
    items = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(items, float) and math.isnan(items):
        return dict.fromkeys(outputs, items)
    if isinstance(items, list | tuple) and len(items) == len(outputs):
        return dict(zip(outputs, items, strict=True))
    raise InputError(
        f"{experiment.name!r} has the outputs {', '.join(outputs)}. Give their results by name, or "
        f"all of them in that order, and not {value!r:.200}."
    )


def inputs_of(node: Mapping[str, Any]) -> list[str]:
    """Return the names of an experiment's inputs. For a measurement, these are its settings."""
    return list(node["inputs"] if node["kind"] == "surrogate" else node.get("settings", ()))


def checked_results(experiment: Experiment, value: Any, node: Mapping[str, Any]) -> Results:
    """Return the experiment's results once ``value`` is told, or NaN if it has none.

    Outputs that ``value`` does not name stay as they are.
    """
    if not (outputs := node.get("outputs")):
        what = f"The result of experiment {experiment.id}"
        if value is None:
            raise InputError(f"{what} must be one number, not None.")
        result = _number(what, value)
        endless = isinstance(result, float) and math.isinf(result)
        return math.nan if endless and node.get("kind") == "measurement" else result
    results = dict(experiment.value) if isinstance(experiment.value, dict) else {}
    for name, each in _by_name(experiment, value, outputs).items():
        results[name] = _number(f"The output {name!r} of experiment {experiment.id}", each)
    return {name: result for name, result in results.items() if not is_missing(result)} or math.nan


def checked_gradients(
    experiment: Experiment, value: Any, node: Mapping[str, Any]
) -> dict[str, Any] | None:
    """Return the experiment's derivatives once ``value`` is told.

    A result that comes without derivatives keeps its old ones.
    """
    outputs = node.get("outputs")
    each = _by_name(experiment, value, outputs) if outputs else {experiment.name: value}
    found = dict(gradients_of(experiment))
    for name, told in each.items():
        if isinstance(told, WithGradient):
            if node.get("kind") == "measurement":
                raise InputError(f"{name!r} is a measurement, which takes no gradient.")
            found[name] = checked_gradient(told.gradient, experiment.inputs)
    found = {name: gradient for name, gradient in found.items() if gradient}
    return (found if outputs else found.get(experiment.name)) or None


def only_adds(old: Any, new: Any) -> bool:
    """Return whether the ``new`` results or derivatives include all the ``old`` ones unchanged."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(name in new and only_adds(each, new[name]) for name, each in old.items())
    return old is None or bool(old == new)


def _vector(what: str, value: Any, size: int) -> tuple[float, ...]:
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, list | tuple) or len(items) != size:
        raise InputError(f"{what} is a field, so it needs a number for each of {size:,} points.")
    return tuple(check_number(what, item) for item in items)


def checked_inputs(experiment: Experiment, inputs: Mapping[str, Any] | None) -> Inputs:
    ran_at = dict(experiment.inputs)
    if inputs is not None and not isinstance(inputs, Mapping):
        raise InputError(f"inputs must map names to numbers, not be {inputs!r}.")
    for name, value in (inputs or {}).items():
        if name not in ran_at:
            raise InputError(f"{experiment.name!r} has no input {name!r}. {suggest(name, ran_at)}")
        what, old = f"The input {name!r}", ran_at[name]
        is_field = isinstance(old, tuple)
        ran_at[name] = _vector(what, value, len(old)) if is_field else check_number(what, value)
    return ran_at
