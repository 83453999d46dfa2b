"""The time axis of a life."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.errors import InputError, check_number
from seqdesign.graph.graph import Graph, naming
from seqdesign.graph.node import Node, Scope
from seqdesign.graph.nodes.design_variable import DesignVariable
from seqdesign.probability.tensors import Array, as_tensor, normal_cdf

MAX_PERIODS = 2000  # An estimate's computing time grows in proportion to the periods.
# A time counts as on the axis if it is within this share of the shortest period, since it may have
# been rounded.
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Time(DesignVariable):
    """The time axis, which can be set like a design variable.

    If it is not set, its normal score picks one of the periods.
    """

    kind = "time"
    most = 1

    times: tuple[float, ...]

    def value(self, scope: Scope) -> Tensor:
        if self.name in scope.values:
            return scope.values[self.name]
        if self.name not in scope.scores:
            return super().value(scope)
        score = scope.scores[self.name]
        times = as_tensor(self.up_to(scope.until), score.device)
        return times[(normal_cdf(score) * len(times)).long().clamp(0, len(times) - 1)]

    def up_to(self, until: float) -> tuple[float, ...]:
        return tuple(time for time in self.times if time <= until)

    def index(self, times: Tensor) -> Tensor:
        """Return the index of the time on the axis that is nearest to each of the ``times``."""
        axis = as_tensor(self.times, times.device)
        return torch.bucketize(times.contiguous(), (axis[1:] + axis[:-1]) / 2)

    def nearest(self, times: Array) -> Array:
        return np.array(self.times)[self.index(as_tensor(times)).numpy()]

    def checked(self, value: float) -> float:
        nearest = float(self.nearest(np.array(check_number(repr(self.name), value))))
        shortest = np.diff(self.times).min(initial=math.inf if len(self.times) > 1 else 1.0)
        if abs(nearest - value) > _SAME * shortest:
            raise InputError(
                f"{value:g} is not on the time axis {self.name!r}, whose periods end at "
                f"{self._listed}. The nearest is {nearest:g}."
            )
        return nearest

    @property
    def _listed(self) -> str:
        texts = [f"{time:g}" for time in self.times]
        return ", ".join(texts if len(texts) <= 4 else [*texts[:2], "...", texts[-1]])

    @property
    def arguments(self) -> dict[str, Any]:
        return {k: value for k, value in super().arguments.items() if k not in ("low", "high")}

    def details(self) -> list[str]:
        return [f"{len(self.times)} periods that end at {self._listed}"]


def axis_named(graph: Graph, name: object, keyword: str) -> Time:
    """Return the time axis that an argument names."""
    node: Node | None = graph.nodes.get(name) if isinstance(name, str) else None
    if not isinstance(node, Time):
        declared = "".join(f" The model's is {known!r}." for known in graph.names(Time))
        raise InputError(
            f"{keyword}= must name the time axis, and {name!r} is none."
            f"{declared or ' Declare one first, with model.time().'}"
        )
    return node


def declare(graph: Graph, name: str, times: Iterable[float]) -> Time:
    """Add the time axis of a life. A node that depends on it has a value in each period.

    A ``Failure`` of such a node is failure in any period. To ask about one period alone, set the
    time with :meth:`fix`.

    Args:
        name: the name of the new node.
        times: the end of each period, in rising order, such as ``range(1, 26)``.
    """
    with naming(name):
        if isinstance(times, str) or not isinstance(times, Iterable):
            raise InputError(f"times must list the ends of the periods, and not be {times!r}.")
        ends = tuple(check_number("Each time", time) for time in times)
        if not 1 <= len(ends) <= MAX_PERIODS:
            raise InputError(f"it needs from 1 to {MAX_PERIODS:,} periods, and has {len(ends):,}.")
        if (np.diff(ends) <= 0).any():
            raise InputError("each time must be later than the one before it.")
    return Time(name, (), ends[0], ends[-1], ends)
