"""Calling a simulator, in this process or through an executor."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.censoring import Censored, Result
from seqdesign.errors import EvaluationError, InputError, SimulationError, check_number
from seqdesign.probability.tensors import Array, as_array

_TASKS = 64  # a batch is split into at most this many tasks for an executor


@dataclass(frozen=True)
class Fidelity:
    """A cheaper version of a surrogate's simulator, called as ``run`` is."""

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

    def _invoke(self, arguments: Sequence[Any], where: str) -> Any:
        try:
            return self.run(*arguments)
        except Exception as error:
            raise SimulationError(
                f"{self.label!r} failed{where}: {type(error).__name__}: {error}"
            ) from error

    def _numbers(self, returned: Any, points: Array) -> Array:
        try:
            values = as_array(returned).reshape(len(points))
        except (TypeError, ValueError):
            raise EvaluationError(
                f"{self.label!r} must return one number for each of {len(points)} point(s), "
                f"but returned {returned!r:.200}."
            ) from None
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            shown = returned if returned is None else "NaN" if np.isnan(values[i]) else values[i]
            raise EvaluationError(
                f"{self.label!r} returned {shown}{self._where(points[i])}. It must return a "
                "finite number there, or bounds= must keep it away."
            )
        return values

    def once(self, point: Sequence[float]) -> Result:
        """Run at one point."""
        arguments = [np.array([x]) if self.vectorized else float(x) for x in point]
        returned = self._invoke(arguments, self._where(point))
        if isinstance(returned, Censored) and not self.inputs:
            return returned
        return float(self._numbers(returned, np.array([point]))[0])

    def many(self, points: Array, executor: Executor | None = None) -> Array:
        """Run at ``n x d`` points."""
        if executor is not None and len(points) > 1:
            size = math.ceil(len(points) / _TASKS)
            futures = [
                executor.submit(self.many, points[i : i + size])
                for i in range(0, len(points), size)
            ]
            try:
                return np.concatenate([future.result() for future in futures])
            except SimulationError:
                raise
            except Exception as error:  # a lost worker, or a function that cannot be sent to one
                raise SimulationError(
                    f"The executor could not run {self.label!r}: {error!r}"
                ) from error
            finally:
                for future in futures:
                    future.cancel()
        if self.vectorized and len(points):
            return self._numbers(self._invoke(list(points.T.copy()), ""), points)
        return np.array([self.once(point) for point in points.tolist()], dtype=float)
