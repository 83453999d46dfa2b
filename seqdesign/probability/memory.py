"""Refusing an array that would not fit in memory, before the system ends the process for it."""

import contextlib

import psutil

from seqdesign.errors import InputError

_BYTES = 8  # the size of one float64
_SURELY = 10**7  # this many numbers fit on any machine, so the system is not asked


def _available() -> float:
    available = psutil.virtual_memory().available
    with contextlib.suppress(AttributeError):  # Only some systems can cap a process.
        process = psutil.Process()
        cap, _ = process.rlimit(psutil.RLIMIT_AS)
        if cap != psutil.RLIM_INFINITY:
            available = min(available, cap - process.memory_info().vms)
    return float(available)


def check_memory(numbers: float, what: str, cure: str) -> None:
    """Raise an ``InputError`` if this many ``numbers`` do not fit in the free memory."""
    if numbers > _SURELY and _BYTES * numbers > (available := _available()):
        raise InputError(
            f"{what} would need {_BYTES * numbers / 2**30:.2g} GB of memory, and "
            f"{available / 2**30:.2g} GB are free. {cure}"
        )
