"""A result that is known only to lie on one side of a value."""

from dataclasses import dataclass

from seqdesign.errors import InputError, check_number


@dataclass(frozen=True, kw_only=True)
class Censored:
    """A measured value known only to be ``above`` or ``below`` a limit.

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
