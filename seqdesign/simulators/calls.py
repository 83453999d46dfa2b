"""Calling a simulator, and checking what it returns. A worker imports this without torch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqdesign.censoring import Censored, Result
from seqdesign.errors import EvaluationError, InputError, SimulationError, check_number
from seqdesign.interrupts import Terminated, interruptible


@dataclass(frozen=True)
class Fidelity:
    """A cheaper model of a surrogate's simulator.

    Args:
        run: called as the simulator is. Without it, use ask and tell.
        cost: of one run, in the same units as every other cost.
    """

    run: Callable[..., Any] | None = None
    cost: float = 0.01

    def __post_init__(self) -> None:
        check_number("The cost of a Fidelity", self.cost, above=0)
        if self.run is not None and not callable(self.run):
            raise InputError(f"Fidelity takes a function and cost=, not {self.run!r}.")


def describe_point(names: Sequence[str], values: Any) -> str:
    return ", ".join(f"{n}={float(v):.8g}" for n, v in zip(names, values, strict=True))


@dataclass(frozen=True)
class Simulator:
    """The user's ``run``, with what is needed to call it and to name it in an error."""

    label: str
    run: Callable[..., Any]
    inputs: tuple[str, ...] = ()
    vectorized: bool = False

    def _where(self, point: Any) -> str:
        return f" at {describe_point(self.inputs, point)}" if self.inputs else ""

    def _invoke(self, arguments: Sequence[Any], point: Sequence[float] | None) -> Any:
        try:
            with interruptible():
                return self.run(*arguments)
        except Terminated:
            raise
        except (Exception, SystemExit) as error:  # a solver written as a script may call exit
            where = "" if point is None else self._where(point)
            raise SimulationError(
                f"{self.label!r} failed{where}: {type(error).__name__}: {error}"
            ) from error

    def _numbers(self, returned: Any, count: int) -> NDArray[np.float64]:
        try:
            plain = returned.detach().cpu().double() if hasattr(returned, "detach") else returned
            return np.asarray(plain, dtype=float).reshape(count)
        except (TypeError, ValueError, RuntimeError):
            raise EvaluationError(
                f"{self.label!r} must return one number for each of {count} point(s), "
                f"but returned {returned!r:.200}."
            ) from None

    def not_finite(self, value: float | None, point: Any) -> EvaluationError:
        shown = "NaN" if value is not None and math.isnan(value) else value
        return EvaluationError(
            f"{self.label!r} returned {shown}{self._where(point)}. It must return a finite number "
            "there, or bounds= must keep it away."
        )

    def once(self, point: Sequence[float]) -> Result:
        """Run a simulator that takes floats."""
        returned = self._invoke(point, point)
        if isinstance(returned, Censored) and not self.inputs:
            return returned
        value = float(self._numbers(returned, 1)[0])
        if not math.isfinite(value):
            raise self.not_finite(None if returned is None else value, point)
        return value

    def many(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Run a vectorised simulator at ``n x d`` points. Some results may not be finite."""
        returned = self._invoke(list(points.T.copy()), points[0] if len(points) == 1 else None)
        return self._numbers(returned, len(points))
