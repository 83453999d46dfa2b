"""Refusing an array that would not fit in memory, before the system ends the process for it."""

import contextlib

import psutil

from seqdesign.errors import InputError

_BYTES = 8  # of a number
_SURELY = 10**7  # So many numbers fit on any machine, so the system is not asked.


def _available() -> float:
    available = psutil.virtual_memory().available
    with contextlib.suppress(AttributeError):  # Only some systems can cap a process.
        process = psutil.Process()
        cap, _ = process.rlimit(psutil.RLIMIT_AS)
        if cap != psutil.RLIM_INFINITY:
            available = min(available, cap - process.memory_info().vms)
    return float(available)


def check_memory(numbers: float, what: str, cure: str) -> None:
    """Refuse work that holds so many numbers at once, if they do not fit."""
    if numbers > _SURELY and _BYTES * numbers > (available := _available()):
        raise InputError(
            f"{what} would need {_BYTES * numbers / 2**30:.2g} GB of memory, and "
            f"{available / 2**30:.2g} GB are free. {cure}"
        )
