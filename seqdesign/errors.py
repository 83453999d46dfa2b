"""The errors that seqdesign raises, and the checks of arguments that lead to them."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class SeqdesignError(Exception):
    """The base of every error that seqdesign raises."""


class InputError(SeqdesignError, ValueError):
    """An argument, a model or a result is at fault."""


class SimulationError(SeqdesignError):
    """A simulator or a measurement crashed, timed out or returned no number."""


class EvaluationError(SimulationError, ValueError):
    """A node gave NaN, or values of the wrong shape."""


class UndefinedError(EvaluationError):
    """A function or a simulator gave NaN. That is tolerated in a region that is rare enough."""


class CampaignFileError(SeqdesignError):
    """A campaign file cannot be used. It has been left as it was."""


def warn(text: str) -> None:
    """Issue a ``UserWarning`` that is attributed to the line that called into seqdesign."""
    frame, level = inspect.currentframe(), 1
    inner = ("seqdesign.", "contextlib")
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(inner):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from: {', '.join(map(repr, known))}." if known else "There are none yet."


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} cannot be {value!r}. {suggest(value, choices)}")


def check_number(
    what: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
) -> float:
    """Return ``value`` as a float, if it is a finite number in the range."""
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (above < number < below and number >= at_least):
        limits = {"above": above, "of at least": at_least, "below": below}
        wanted = " and".join(f" {k} {v:g}" for k, v in limits.items() if math.isfinite(v))
        raise InputError(f"{what} must be a finite number{wanted}, not {value!r}.")
    return number


def check_count(what: str, value: Any, at_least: int = 1, at_most: float = math.inf) -> int:
    """Return ``value`` as an int, if it is a whole number in the range."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or not at_least <= value <= at_most:
        limit = f" and at most {at_most:,}" if math.isfinite(at_most) else ""
        raise InputError(
            f"{what} must be a whole number of at least {at_least:,}{limit}, not {value!r}."
        )
    return int(value)
