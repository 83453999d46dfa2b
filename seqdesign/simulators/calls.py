"""Calling a simulator, and checking what it returns. A worker imports this without torch."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqdesign.errors import (
    EvaluationError,
    InputError,
    SimulationError,
    UndefinedError,
    check_number,
    warn,
)
from seqdesign.experiment import describe_inputs
from seqdesign.interrupts import Terminated, interruptible
from seqdesign.simulators.returns import Table, as_table, gradients_in
from seqdesign.simulators.seeds import SEED, call_with_seed


@dataclass(frozen=True)
class Fidelity:
    """A cheaper model of a surrogate's simulator.

    Args:
        run: a function that is called as the simulator is. Without it, use ask and tell.
        cost: the cost of one run, in the same units as every other cost.
    """

    run: Callable[..., Any] | None = None
    cost: float = 0.01

    def __post_init__(self) -> None:
        check_number("The cost of a Fidelity", self.cost, above=0)
        if self.run is not None and not callable(self.run):
            raise InputError(f"Fidelity takes a function and cost=, not {self.run!r}.")


class ReturnError(EvaluationError):
    """A simulator returned something of the wrong form, which is a bug in it and not a crash."""


def describe_point(names: Sequence[str], values: Any) -> str:
    return describe_inputs(dict(zip(names, values, strict=True)))


@dataclass(frozen=True)
class Simulator:
    """The user's ``run``, with what is needed to call it and to name it in an error.

    A point is a row with all the numbers of its inputs, side by side.

    Attributes:
        sizes: the length of each input that is a vector, and 0 for the others.
        passed: the names of the inputs that ``run`` takes, if not all.
        is_test: whether ``run`` belongs to a measurement.
        seeded: whether the last of the inputs is a seed.
        caller: a function that calls ``run`` with the arguments, if that takes more than passing
            them on.
    """

    label: str
    run: Callable[..., Any]
    inputs: tuple[str, ...] = ()
    vectorized: bool = False
    outputs: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()
    passed: tuple[str, ...] | None = None
    is_test: bool = False
    seeded: bool = False
    caller: Callable[["Simulator", list[Any]], Any] | None = None

    @property
    def input_sizes(self) -> dict[str, int]:
        return dict(
            zip(self.inputs, itertools.chain(self.sizes, itertools.repeat(0)), strict=False)
        )

    def empty(self, rows: int) -> Table:
        return Table.empty(rows, len(self.outputs) or 1)

    def _arguments(self, numbers: Any) -> list[Any]:
        """Split one point, or the transpose of several, into the arguments of ``run``.

        Each vector is a copy.
        """
        if not any(self.sizes):
            return list(numbers)
        starts = itertools.accumulate((size or 1 for size in self.sizes), initial=0)
        pairs = zip(starts, self.sizes, strict=False)
        return [np.array(np.transpose(numbers[i : i + n])) if n else numbers[i] for i, n in pairs]

    def _where(self, point: Any) -> str:
        named = dict(zip(self.inputs, self._arguments(point), strict=True))
        seed = f" with seed {named.pop(SEED):.0f}" if self.seeded else ""
        return f" at {describe_inputs(named)}{seed}" if named else ""

    def _invoke(self, numbers: Any, point: Sequence[float] | None) -> Any:
        arguments = self._arguments(numbers)
        if self.passed is not None:
            arguments = [arguments[self.inputs.index(name)] for name in self.passed]
        try:
            with interruptible():
                if self.seeded:
                    *arguments, seed = arguments
                    seed = seed.astype(int) if self.vectorized else int(seed)
                    return call_with_seed(self.run, arguments, seed)
                return self.caller(self, arguments) if self.caller else self.run(*arguments)
        except Terminated:
            raise
        except (Exception, SystemExit) as error:  # a solver written as a script may call exit
            where = "" if point is None else self._where(point)
            raise SimulationError(
                f"{self.label!r} failed{where}: {type(error).__name__}: {error}"
            ) from error

    def _table(self, returned: Any, count: int) -> Table:
        try:
            table = as_table(returned, self.outputs, count)
        except ValueError:
            each = f" of {', '.join(self.outputs)}, as a mapping or a sequence," * bool(
                self.outputs
            )
            raise ReturnError(
                f"{self.label!r} must return one number{each} for each of {count} point(s), "
                f"but returned {returned!r:.200}."
            ) from None
        if self.is_test:  # An infinite reading of a test counts as no result.
            table.values[np.isinf(table.values)] = np.nan
            return table
        try:
            table.gradients = gradients_in(returned, self.outputs, count, self.input_sizes)
        except InputError as error:  # The result itself may have cost days.
            warn(f"A result of {self.label!r} is kept without its gradient. {error}")
        return table

    def no_result(self, point: Any, shown: str = "NaN") -> EvaluationError:
        advice = ", or bounds= must keep it away. If that means collapse, see on_crash="
        cure = "" if self.is_test else advice
        return UndefinedError(
            f"{self.label!r} returned {shown}{self._where(point)}. It must return a number "
            f"there{cure}."
        )

    def once(self, point: Sequence[float]) -> Table:
        """Run a simulator that is not vectorised at one point."""
        returned = self._invoke(point, point)
        table = self._table(returned, 1)
        if not table.filled[0]:
            raise self.no_result(point, "None" if returned is None else "NaN")
        return table

    def many(self, points: NDArray[np.float64]) -> Table:
        """Run a vectorised simulator at ``n x d`` points. Some may have no result."""
        if len(points) == len(self.outputs) > 1:  # a square matrix could be read either way
            table = self.empty(len(points))
            for rows in (slice(1), slice(1, None)):
                table.put(rows, self.many(points[rows]))
            return table
        returned = self._invoke(points.T.copy(), points[0] if len(points) == 1 else None)
        return self._table(returned, len(points))
