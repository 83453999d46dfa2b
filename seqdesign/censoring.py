"""What an experiment can give: a number, a bound on one, or several of those by name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from seqdesign.errors import InputError, check_number


@dataclass(frozen=True, kw_only=True)
class Censored:
    """A result that is known only to be ``above`` or ``below`` a limit.

    A specimen that has not broken at 400 MPa has a strength of ``Censored(above=400)``.

    Args:
        above, below: the limit; exactly one of them.
    """

    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        if (self.above is None) == (self.below is None):
            raise InputError("Censored takes exactly one of above= and below=.")
        check_number("The limit of a censored result", self.limit)

    @property
    def limit(self) -> float:
        """The one of the two that was given."""
        return next(value for value in (self.above, self.below) if value is not None)

    def __str__(self) -> str:
        return f"{'<' if self.above is None else '>'}{float(self.limit)!r}"


Result = float | Censored
Results = Result | dict[str, Result]  # of one experiment


def as_result(value: Any) -> Result:
    """None stands for no result, as NaN does. Anything but one number raises ``TypeError``."""
    if isinstance(value, Censored):
        return value
    if isinstance(value, str | bytes):
        raise TypeError(f"{value!r} is text")
    try:
        return (
            math.nan if value is None else float(value.item() if hasattr(value, "item") else value)
        )
    except (ValueError, RuntimeError) as error:
        raise TypeError(str(error)) from error


def is_missing(result: Results) -> bool:
    return isinstance(result, float) and math.isnan(result)


def split(result: Result) -> tuple[float, int]:
    """Its number, and the side of that on which the truth lies: 1, -1, or 0 if it is the truth."""
    if isinstance(result, Censored):
        return float(result.limit), -1 if result.above is None else 1
    return result, 0


def joined(number: float, side: int) -> Result:
    """The inverse of :func:`split`."""
    if not side:
        return float(number)
    return Censored(above=float(number)) if side > 0 else Censored(below=float(number))


def plain(results: Results | None) -> Any:
    """For JSON or a sheet: a bound or an infinity is text."""
    if isinstance(results, Mapping):
        return {name: plain(result) for name, result in results.items()}
    finite = results is None or (isinstance(results, float) and math.isfinite(results))
    return results if finite else str(results)


def in_words(results: Results | None, digits: str = "") -> str:
    if isinstance(results, Mapping):
        return ", ".join(f"{name}={in_words(result, digits)}" for name, result in results.items())
    return format(results, digits) if isinstance(results, float) else str(results)
