"""Calling a simulator that is written in torch, and taking the gradient of each of its outputs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from seqdesign.errors import warn
from seqdesign.simulators.calls import Simulator
from seqdesign.simulators.returns import each_output
from seqdesign.with_gradient import WithGradient


def _tensors(arguments: Sequence[Any]) -> list[Tensor]:
    return [torch.tensor(argument, dtype=torch.float64) for argument in arguments]


def call_with_tensors(simulator: Simulator, arguments: Sequence[Any]) -> Any:
    """Call the simulator with tensors, without taking the gradient of its results.

    Autograd stays enabled, because the simulator may use it itself.
    """
    with torch.enable_grad():
        return simulator.run(*_tensors(arguments))


def _with_gradient(simulator: Simulator, result: Any, inputs: Sequence[Tensor]) -> Any:
    """Return ``result`` with its gradient attached, if autograd can find one.

    The runs of a vectorised call are independent, so the gradient of their sum holds the gradient
    of each.
    """
    if not (isinstance(result, Tensor) and result.requires_grad):
        return result
    try:
        derivatives = torch.autograd.grad(
            result.sum(), inputs, retain_graph=True, materialize_grads=True
        )
    # A user's own backward pass may raise anything, and the result is too expensive to lose.
    except Exception as error:
        warn(f"A result of {simulator.label!r} is kept without its gradient, which failed: {error}")
        return result
    return WithGradient(result, dict(zip(simulator.inputs, derivatives, strict=True)))


def call_with_autograd(simulator: Simulator, arguments: Sequence[Any]) -> Any:
    """Return a ``WithGradient`` in place of each result that autograd can differentiate."""
    inputs, outputs = [each.requires_grad_() for each in _tensors(arguments)], simulator.outputs
    with torch.enable_grad():
        returned = simulator.run(*(each.clone() for each in inputs))  # It may change them in place.
        try:
            results = each_output(returned, outputs, len(inputs[0]) if simulator.vectorized else 1)
        except (TypeError, ValueError):  # The caller says what is wrong with it.
            return returned
        found = [_with_gradient(simulator, result, inputs) for result in results]
    return dict(zip(outputs, found, strict=True)) if outputs else found[0]
