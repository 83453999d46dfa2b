"""A result that comes with its derivatives, as an adjoint solver gives them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from seqdesign.errors import InputError, suggest

Gradient = dict[str, Any]  # A number for each input, or a tuple of them for a field.


@dataclass(frozen=True)
class WithGradient:
    """A simulator's result, with its derivative by each input.

    A simulator may return it, and ``tell``, ``add`` and ``condition`` take it. With several
    outputs, give one for each output, or one whose ``value`` and ``gradient`` are both by output.

    Args:
        value: the result.
        gradient: maps the name of an input to the derivative by it, in the units of both. A field
            has a derivative for each of its points. An input that is left out, or has NaN, counts
            as unknown and not as zero.

    Example:
        >>> def sag(load, stiffness):
        ...     slopes = {"load": 1 / stiffness, "stiffness": -load / stiffness**2}
        ...     return sd.WithGradient(load / stiffness, slopes)
        >>> sag(3.0, 2.0).gradient["load"]
        0.5
    """

    value: Any
    gradient: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not hasattr(self.gradient, "keys"):
            raise InputError(
                "WithGradient takes the derivatives by input name, such as {'load': 0.5}, and not "
                f"{self.gradient!r:.80}."
            )


def value_of(returned: Any) -> Any:
    return returned.value if isinstance(returned, WithGradient) else returned


def one_for_each(returned: Any, outputs: Sequence[str]) -> Any:
    """Turn one ``WithGradient`` of several outputs into a mapping that has one for each.

    Its gradient is by output, or else each derivative has an entry for each output.
    """
    if not (outputs and isinstance(returned, WithGradient)):
        return returned
    value, gradient = returned.value, returned.gradient
    try:
        values = dict(value) if hasattr(value, "keys") else dict(zip(outputs, value, strict=True))
        if not all(hasattr(each, "keys") for each in gradient.values()):
            columns = {k: dict(zip(values, each, strict=True)) for k, each in gradient.items()}
            gradient = {name: {k: columns[k][name] for k in columns} for name in values}
    except (TypeError, ValueError):
        return value  # The results are read in any case, and a fault of theirs is named there.
    return {k: WithGradient(x, gradient[k]) if k in gradient else x for k, x in values.items()}


def check_inputs(gradient: Mapping[str, Any], inputs: Sequence[str]) -> None:
    for name in (name for name in gradient if name not in inputs):
        raise InputError(f"The gradient names {name!r}, which is no input. {suggest(name, inputs)}")


def checked_gradient(gradient: Mapping[str, Any], inputs: Mapping[str, Any]) -> Gradient:
    """Return the derivatives that are known, as plain numbers, for one run at these inputs."""
    check_inputs(gradient, list(inputs))
    found: Gradient = {}
    for name in (name for name in inputs if gradient.get(name) is not None):
        given, is_field = gradient[name], isinstance(inputs[name], tuple)
        size = len(inputs[name]) if is_field else 1
        try:
            numbers = tuple(map(float, given if is_field else [given]))
        except (TypeError, ValueError, RuntimeError):
            numbers = ()
        if len(numbers) != size or isinstance(given, str):
            wanted = f"a number for each of its {size:,} points" if is_field else "one number"
            raise InputError(f"The derivative by {name!r} must be {wanted}, not {given!r:.80}.")
        if all(map(math.isfinite, numbers)):
            found[name] = numbers if is_field else numbers[0]
    return found
