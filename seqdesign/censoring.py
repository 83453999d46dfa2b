"""What an experiment can give: a number, a bound on one, or several of those by name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from seqdesign.errors import InputError, check_number


@dataclass(frozen=True, kw_only=True)
class Censored:
    """A result that is known only to be ``above`` a limit, ``below`` one, or between two.

    A specimen that has not broken at 400 MPa has a strength of ``Censored(above=400)``. One that
    broke between two inspections has a life such as ``Censored(above=10, below=100)``.

    Args:
        above, below: the limits, of which one may be left out.
    """

    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        limits = [limit for limit in (self.above, self.below) if limit is not None]
        if not limits:
            raise InputError("Censored takes above=, below=, or both.")
        low, *high = (check_number("The limit of a censored result", limit) for limit in limits)
        if high and not low < high[0]:
            raise InputError(
                f"No result is above {low:g} and below {high[0]:g}. The lower limit is above=, and "
                "an exact result is a plain number."
            )

    @property
    def limit(self) -> float:
        """The limit that was given, or the lower one if there are two."""
        return next(value for value in (self.above, self.below) if value is not None)

    def __str__(self) -> str:
        if self.above is not None and self.below is not None:
            return f"{float(self.above)!r} to {float(self.below)!r}"
        return f"{'<' if self.above is None else '>'}{float(self.limit)!r}"


Result = float | Censored
Results = Result | dict[str, Result]  # of one experiment


def as_result(value: Any) -> Result:
    """Return a value as a float or a ``Censored``, with NaN for None.

    Anything else that is not a single number raises ``TypeError``.
    """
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


def split(result: Result) -> tuple[float, int, float]:
    """Return a result's number, the side of it on which the truth lies, and any upper limit.

    The side is 1, -1, or 0 if the number is the truth. The upper limit is NaN unless the result
    lies between two bounds.
    """
    if not isinstance(result, Censored):
        return result, 0, math.nan
    if result.above is None:
        return float(result.limit), -1, math.nan
    return float(result.above), 1, math.nan if result.below is None else float(result.below)


def joined(number: float, side: int, upper: float = math.nan) -> Result:
    """Return the result that has these parts. This is the inverse of :func:`split`."""
    if not side:
        return float(number)
    if side < 0:
        return Censored(below=float(number))
    return Censored(above=float(number), below=None if math.isnan(upper) else float(upper))


def typical(result: Result) -> float:
    """Return one number for a result: its value, its limit, or the middle of its two limits."""
    number, _, upper = split(result)
    return number if math.isnan(upper) else (number + upper) / 2


def plain(results: Results | None) -> Any:
    """Return results in a form for JSON or a sheet, with a bound or an infinity as text."""
    if isinstance(results, Mapping):
        return {name: plain(result) for name, result in results.items()}
    finite = results is None or (isinstance(results, float) and math.isfinite(results))
    return results if finite else str(results)


def in_words(results: Results | None, digits: str = "") -> str:
    if isinstance(results, Mapping):
        return ", ".join(f"{name}={in_words(result, digits)}" for name, result in results.items())
    return format(results, digits) if isinstance(results, float) else str(results)
