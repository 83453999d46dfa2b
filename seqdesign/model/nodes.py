"""The kinds of node in a model. Each one's fields are the arguments that declared it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.model.functions import call_flexibly
from seqdesign.probability.distribution import Distribution
from seqdesign.probability.foreign import as_distribution
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.simulators.calls import Fidelity, Simulator
from seqdesign.surrogates.learners import learner_for
from seqdesign.surrogates.options import GP


@dataclass(frozen=True, eq=False)
class Node:
    kind: ClassVar[str]
    name: str
    inputs: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Random(Node):
    kind = "random"
    distribution: Distribution | Callable[..., Any]

    def given(self, parents: Sequence[Tensor]) -> Distribution:
        make = self.distribution
        if isinstance(make, Distribution):
            return make
        return call_flexibly(
            self.name,
            lambda: as_distribution(make(*parents)),
            lambda: as_distribution(make(*map(as_array, parents))),
        )


@dataclass(frozen=True, eq=False)
class Parameter(Node):
    kind = "parameter"
    prior: Distribution


@dataclass(frozen=True, eq=False)
class DesignVariable(Node):
    kind = "design_variable"
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Function(Node):
    kind = "function"
    f: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Surrogate(Node):
    """An expensive node. Its fidelities are rungs: the cheaper ones, then the simulator itself."""

    kind = "surrogate"
    run: Callable[..., Any] | None
    cost: float
    noise_std: float
    vectorized: bool
    bounds: Mapping[str, tuple[float, float]]
    gp: GP
    cheaper: tuple[Fidelity, ...]

    @property
    def top(self) -> int:
        return len(self.cheaper)

    @property
    def runs_for_trend(self) -> int:
        """The fewest results to which the GP's trend can be fitted; 0 if it has none."""
        return learner_for(self.gp).fewest_runs(len(self.inputs))

    def rung(self, fidelity: int | None) -> int:
        """The rung of an index into ``cheaper``; None stands for the simulator itself."""
        if fidelity is not None and fidelity not in range(-self.top, self.top):
            raise InputError(
                f"{self.name!r} has {self.top} cheaper model(s), so there is no fidelity "
                f"{fidelity!r}. Give an index into cheaper=, or None for the simulator itself."
            )
        return self.top if fidelity is None else fidelity % self.top

    def version(self, rung: int) -> Fidelity:
        return (*self.cheaper, Fidelity(self.run, self.cost))[rung]

    def label(self, rung: int) -> str:
        return self.name if rung == self.top else f"{self.name}[{rung}]"

    def simulator(self, rung: int) -> Simulator:
        run = self.version(rung).run
        if run is None:
            raise InputError(
                f"{self.label(rung)!r} has no function to call. Give it run=, or enter its "
                "results yourself with ask and tell and use SurrogateOnly."
            )
        return Simulator(self.label(rung), run, self.inputs, self.vectorized)

    @property
    def limits(self) -> Array:
        """The ``2 x d`` bounds, infinite where there are none."""
        return np.transpose([self.bounds.get(name, (-math.inf, math.inf)) for name in self.inputs])

    def clip(self, points: Array) -> Array:
        """Move ``... x d`` points inside the bounds."""
        return np.clip(points, *self.limits)

    def clamp(self, points: Tensor) -> Tensor:
        """:meth:`clip` for a tensor."""
        return points.clamp(*as_tensor(self.limits, points.device)) if self.bounds else points

    def outside(self, points: Array) -> Array:
        """Which of ``... x d`` points lie outside the bounds."""
        low, high = self.limits
        return np.asarray(((points < low) | (points > high)).any(-1))


@dataclass(frozen=True, eq=False)
class Measurement(Node):
    kind = "measurement"
    noise_std: float
    cost: float
    run: Callable[[], Any] | None
    likelihood: Callable[..., Any] | None

    def simulator(self) -> Simulator:
        if self.run is None:
            raise InputError(
                f"{self.name!r} has no function to call. Give it run=, or enter its results "
                "yourself with ask and tell."
            )
        return Simulator(self.name, self.run)
