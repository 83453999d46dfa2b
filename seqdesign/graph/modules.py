"""Calling a ``torch.nn.Module`` in float64, whether it is plain, TorchScript or exported."""

import copy
import inspect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module


def as_module(function: Any) -> Any:
    """Return the module of an exported program, and anything else unchanged."""
    return function.module() if isinstance(function, torch.export.ExportedProgram) else function


def is_compiled(function: Any) -> bool:
    """Return whether it is a TorchScript or exported module, which takes only tensors."""
    return isinstance(function, torch.jit.ScriptModule | torch.fx.GraphModule)


def forward_signature(module: Module) -> inspect.Signature:
    if (schema := getattr(module.forward, "schema", None)) is None:
        return inspect.signature(module.forward)
    required = [
        argument.name for argument in schema.arguments[1:] if not argument.has_default_value()
    ]
    return inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in required]
    )


def _takes_a_matrix(module: Module) -> bool:
    parameters = forward_signature(module).parameters.values()
    kinds = [p.kind for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    return len(kinds) == 1 and kinds[0] is not inspect.Parameter.VAR_POSITIONAL


def _state_like(module: Module, example: Tensor) -> dict[str, Tensor]:
    return {
        name: value.to(example) if value.is_floating_point() else value
        for name, value in itertools.chain(module.named_parameters(), module.named_buffers())
    }


def _call_plain(module: Module, arguments: tuple[Tensor, ...]) -> Any:
    modes = {part: part.training for part in module.modules()}
    try:
        return torch.func.functional_call(
            module.eval(), _state_like(module, arguments[0]), arguments
        )
    finally:
        for part, mode in modes.items():
            part.training = mode


def _call_script(module: Module, arguments: tuple[Tensor, ...]) -> Any:
    return copy.deepcopy(module).to(arguments[0]).eval()(*arguments)


def _rows_taken(module: torch.fx.GraphModule) -> tuple[int, float]:
    """Return the fewest and the most rows for which a module was exported."""
    examples = [node.meta.get("val") for node in module.graph.find_nodes(op="placeholder")]
    rows: Any = next((x.shape[0] for x in examples if isinstance(x, Tensor) and x.ndim), None)
    if isinstance(rows, torch.SymInt):
        bounds = rows.node.shape_env.bound_sympy(rows.node.expr)
        return int(bounds.lower), float(bounds.upper)
    return (1, math.inf) if rows is None else (rows, rows)


def _call_exported(module: torch.fx.GraphModule, arguments: tuple[Tensor, ...]) -> Any:
    """Call an exported module, in padded blocks if it does not accept this number of rows."""

    def call(*block: Tensor) -> Any:
        return torch.func.functional_call(module, _state_like(module, arguments[0]), block)

    count, (fewest, most) = len(arguments[0]), _rows_taken(module)
    if (rows := int(min(max(count, fewest), most))) == count:
        return call(*arguments)
    padded = torch.arange(count + -count % rows).clamp(max=count - 1).view(-1, rows)
    return torch.vmap(call)(*(x[padded] for x in arguments)).flatten(0, 1)[:count]


def call_module(module: Module, columns: Sequence[Tensor]) -> Any:
    """Call a module on ``columns``, which are stacked as ``n x d`` if it takes one argument."""
    arguments = (torch.stack(tuple(columns), -1),) if _takes_a_matrix(module) else tuple(columns)
    call: Any = _call_script if isinstance(module, torch.jit.ScriptModule) else _call_exported
    call = call if is_compiled(module) else _call_plain
    try:
        return call(module, arguments)
    # The module may insist on float32, for example by calling float() on its input.
    except RuntimeError:
        return call(module, tuple(argument.float() for argument in arguments))
