"""The random generators in a user's function, whose copies would all give the same draws."""

import random
import sys
from typing import Any

import numpy as np

from seqdesign.simulators.references import checksum, reachable

_NUMPY = (np.random.Generator, np.random.RandomState)


def _is_torch(item: Any) -> bool:
    torch = sys.modules.get("torch")  # a worker need not import it
    return torch is not None and isinstance(item, torch.Generator)


def generators_in(function: Any) -> list[Any]:
    kinds = (*_NUMPY, random.Random)
    found = (item for item in reachable(function) if isinstance(item, kinds) or _is_torch(item))
    return [item for item in found if not isinstance(item, random.SystemRandom)]


def state_of(generator: Any) -> str:
    """Return a checksum that is the same for two generators about to give the same draws."""
    if isinstance(generator, np.random.Generator):
        return checksum(generator.bit_generator.state)
    return checksum(
        generator.getstate() if hasattr(generator, "getstate") else generator.get_state()
    )


def reseed(generator: Any, seed: int | None = None) -> None:
    """Reseed a generator in place, from ``seed``, or unpredictably if that is None."""
    sequence = np.random.SeedSequence(seed)
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(sequence).state
    elif isinstance(generator, np.random.RandomState):
        bits = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        generator.set_state(np.random.RandomState(bits(sequence)).get_state(legacy=False))
    else:
        number = int(sequence.generate_state(1, np.uint64)[0])
        (generator.manual_seed if _is_torch(generator) else generator.seed)(number)


def refresh(function: Any) -> None:
    """Make a copy of ``function``, in a worker, draw differently from every other copy."""
    for generator in generators_in(function):
        reseed(generator)
    np.random.seed()
    random.seed()
    if torch := sys.modules.get("torch"):
        torch.manual_seed(random.getrandbits(63))  # This seeds every device.
