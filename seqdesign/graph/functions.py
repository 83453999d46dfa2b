"""Calling the user's cheap functions, whether written for torch, NumPy or plain floats."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import EvaluationError, InputError, SeqdesignError
from seqdesign.graph.modules import call_module, forward_signature, is_compiled
from seqdesign.probability.tensors import as_tensor, through_numpy


def argument_names(name: str, function: Any, nodes: Collection[str]) -> tuple[str, ...]:
    """Return the names of the positional arguments of ``function`` that stand for parents.

    They end before the first argument that has a default and is not the name of a node.
    """
    signature_of = forward_signature if isinstance(function, torch.nn.Module) else inspect.signature
    try:
        parameters = list(signature_of(function).parameters.values())
    except (TypeError, ValueError):
        parameters = None
    if parameters is None or any(p.kind is p.VAR_POSITIONAL for p in parameters):
        raise InputError(f"The parents of {name!r} cannot be read from its function: give inputs=.")
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    wanted = itertools.takewhile(lambda p: p.default is p.empty or p.name in nodes, positional)
    return tuple(parameter.name for parameter in wanted)


def accepts(function: Any, count: int) -> bool:
    """Return whether ``function`` takes ``count`` positional arguments, or True if unknown."""
    if is_compiled(function):  # it may take its inputs as one matrix
        return True
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def call_flexibly(name: str, *ways: Callable[[], Any]) -> Any:
    """Try each of the ``ways`` of calling in turn, and return the first that gives a result."""
    errors = []
    for way in ways:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", DeprecationWarning)  # NumPy warns about tensors.
                warnings.filterwarnings("error", "Converting a tensor with requires_grad")
                return way()
        except SeqdesignError as error:
            raise InputError(f"Node {name!r}: {error}") from error
        except Exception as error:  # the user's code may raise anything
            errors.append(error)
    causes = "; ".join(dict.fromkeys(f"{type(e).__name__}: {e}" for e in errors))
    raise EvaluationError(f"Node {name!r} could not be evaluated. {causes}") from errors[0]


def call_function(name: str, function: Callable[..., Any], values: Sequence[Tensor]) -> Tensor:
    """Apply an elementwise function to broadcastable tensors."""
    if not values:
        return as_tensor(call_flexibly(name, function))
    values = torch.broadcast_tensors(*values)
    shape, size = values[0].shape, values[0].numel()

    def columns() -> list[Tensor]:  # copies, so that `x += 1` in the function harms nothing
        return [value.clone(memory_format=torch.contiguous_format).view(-1) for value in values]

    def with_tensors() -> Tensor:
        if isinstance(function, torch.nn.Module):
            return as_tensor(call_module(function, columns()))
        return as_tensor(function(*columns()), values[0].device)

    def one_point(*floats: float) -> float:
        try:
            return float(function(*floats))
        except (ArithmeticError, ValueError):  # `math` raises where NumPy would give NaN.
            return np.nan

    without_torch = (
        lambda: through_numpy(function, *columns()),
        lambda: through_numpy(np.vectorize(one_point, otypes=[float]), *columns()),
    )
    result = call_flexibly(name, with_tensors, *(() if is_compiled(function) else without_torch))
    if result.shape not in ((size,), (size, 1)) and not (size == 1 == result.numel()):
        raise EvaluationError(
            f"Node {name!r} returned shape {tuple(result.shape)} for inputs of shape ({size},). "
            "It must work elementwise: torch.minimum(a, b), for example, not a.min()."
        )
    return result.reshape(shape)
