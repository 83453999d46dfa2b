"""The seeds that a stochastic simulator is given, so that any run can be repeated exactly."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from typing import Any

SEED = "seed"  # the name of the argument, and of the placeholder
# Seeds run from 1 to this, since they must fit a 32-bit integer and some generators refuse zero.
_LARGEST = 2**31 - 2


def seed_from(key: bytes) -> int:
    """Return a positive seed. Different keys give unrelated ones."""
    return 1 + int.from_bytes(hashlib.sha256(key).digest()[:8]) % _LARGEST


def _parameters(run: Callable[..., Any] | None) -> list[inspect.Parameter]:
    with contextlib.suppress(TypeError, ValueError):
        return list(inspect.signature(run).parameters.values()) if run else []
    return []


def takes_seed(run: Callable[..., Any] | None) -> bool:
    named = (parameter.name for parameter in _parameters(run))
    return SEED in named or bool(getattr(run, "takes_seed", False))


def without_seed(run: Callable[..., Any] | None) -> Callable[..., Any] | None:
    """Return a function with the other arguments of ``run``, from which to read its inputs."""
    if not any(parameter.name == SEED for parameter in _parameters(run)):
        return run

    def placeholder() -> None: ...

    others = [parameter for parameter in _parameters(run) if parameter.name != SEED]
    vars(placeholder)["__signature__"] = inspect.Signature(others)
    return placeholder


def call_with_seed(run: Callable[..., Any], arguments: list[Any], seed: Any) -> Any:
    """Call ``run`` with the arguments and the seed, wherever its signature has the seed."""
    for place, parameter in enumerate(_parameters(run)):
        by_place = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        is_needed = place < len(arguments) or parameter.kind is parameter.POSITIONAL_ONLY
        if parameter.name == SEED and by_place and is_needed:
            return run(*arguments[:place], seed, *arguments[place:])
    return run(*arguments, seed=seed)
