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
from seqdesign.probability.tensors import as_tensor, through_numpy


def argument_names(name: str, function: Any, nodes: Collection[str]) -> tuple[str, ...]:
    """The positional arguments, up to the first that has a default and names no node."""
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        parameters = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):
        parameters = None
    if parameters is None or any(p.kind is p.VAR_POSITIONAL for p in parameters):
        raise InputError(f"The parents of {name!r} cannot be read from its function: give inputs=.")
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    wanted = itertools.takewhile(lambda p: p.default is p.empty or p.name in nodes, positional)
    return tuple(parameter.name for parameter in wanted)


def accepts(function: Any, count: int) -> bool:
    """Whether ``function`` can be called with this many positional arguments, for all we know."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _call_module(module: torch.nn.Module, columns: Sequence[Tensor]) -> Any:
    """Call in float64. A module of one argument gets an ``n x d`` matrix."""
    state = {
        name: value.to(columns[0]) if value.is_floating_point() else value
        for name, value in itertools.chain(module.named_parameters(), module.named_buffers())
    }
    stacked = accepts(module.forward, 1) and not accepts(module.forward, 2)
    arguments = (torch.stack(tuple(columns), -1),) if stacked else tuple(columns)
    modes = {part: part.training for part in module.modules()}
    try:
        return torch.func.functional_call(module.eval(), state, arguments)
    finally:
        for part, mode in modes.items():
            part.training = mode


def call_flexibly(name: str, *ways: Callable[[], Any]) -> Any:
    """Return what the first way of calling that works returns."""
    errors = []
    for way in ways:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", DeprecationWarning)  # NumPy, about tensors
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
            return as_tensor(_call_module(function, columns()))
        return as_tensor(function(*columns()), values[0].device)

    def one_point(*floats: float) -> float:
        try:
            return float(function(*floats))
        except (ArithmeticError, ValueError):  # how `math` says NaN
            return np.nan

    result = call_flexibly(
        name,
        with_tensors,
        lambda: through_numpy(function, *columns()),
        lambda: through_numpy(np.vectorize(one_point, otypes=[float]), *columns()),
    )
    if result.shape not in ((size,), (size, 1)) and not (size == 1 == result.numel()):
        raise EvaluationError(
            f"Node {name!r} returned shape {tuple(result.shape)} for inputs of shape ({size},). "
            "It must work elementwise: torch.minimum(a, b), for example, not a.min()."
        )
    return result.reshape(shape)
