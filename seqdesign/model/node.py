"""What every kind of node can do, and the experiments that some of them offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.experiment import Experiment, label_of
from seqdesign.simulators.calls import Simulator

Values = dict[str, Tensor]
N = TypeVar("N", bound="Node", covariant=True)


class Uncertainty(Enum):
    """Why a node has a standard normal score of its own."""

    INPUT = "varies by nature"
    PARAMETER = "is fixed but unknown"
    SURROGATE = "is known only where it has been run"


@dataclass(frozen=True)
class Scope:
    """What a node may use to find its value. All tensors broadcast.

    Attributes:
        values: of the nodes before it.
        scores: the standard normal score of each uncertain node.
        design: the design variables that are set.
        expensive: gives a surrogate's results at ``... x d`` inputs, by name.
    """

    values: Values
    scores: Values
    design: Mapping[str, float]
    expensive: Callable[[Any, Tensor], Values]


@dataclass(frozen=True, eq=False)
class Node(ABC):
    """A node's fields are the arguments that declared it.

    Attributes:
        kind: the name of the declaring method.
        most: how many of its kind a model may have.
    """

    kind: ClassVar[str]
    most: ClassVar[float] = math.inf
    uncertainty: ClassVar[Uncertainty | None] = None
    parents_keyword: ClassVar[str] = "inputs"

    name: str
    inputs: tuple[str, ...]

    @abstractmethod
    def value(self, scope: Scope) -> Tensor: ...

    @property
    def has_value(self) -> bool:
        return True

    def evaluate(self, scope: Scope) -> Values:
        """Its value, and any others that it gives along with that."""
        return {self.name: self.value(scope)}

    @property
    def companions(self) -> Sequence["Node"]:
        """The nodes that are declared along with it."""
        return ()

    def why_no_value(self) -> str:
        return f"{self.name!r} is a {self.kind}, which has no value."

    def details(self) -> list[str]:
        """Phrases that define it, for a table."""
        return []

    @property
    def sources(self) -> Sequence["Source[Node]"]:
        """The experiments that teach about it, by fidelity."""
        return ()

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that declare it, but for its name and its parents."""
        own = (field.name for field in fields(self) if field.name not in ("name", "inputs"))
        return {name: getattr(self, name) for name in own}

    def parents(self, values: Values) -> list[Tensor]:
        return [values[name] for name in self.inputs]

    def stacked(self, values: Values) -> Tensor:
        """The parents' values as ``... x d`` points."""
        return torch.stack(torch.broadcast_tensors(*self.parents(values)), -1)


@dataclass(frozen=True)
class Source(Generic[N]):
    """A kind of experiment that can be bought: a simulator, a cheaper model of one, or a test.

    Attributes:
        fidelity: its place among its node's sources, of which the real thing is the last.
        cheaper: the same place as users give it, which is None for the real thing.
        inputs: the names of what a run is given.
        outputs: the names of what it gives, unless that is the node's own value.
    """

    node: N
    fidelity: int
    cheaper: int | None
    cost: float
    run: Callable[..., Any] | None
    inputs: tuple[str, ...] = ()
    vectorized: bool = False
    outputs: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return label_of(self.node.name, self.cheaper)

    def request(self, x: Sequence[float] = (), reason: str = "gain") -> Experiment:
        inputs = dict(zip(self.inputs, map(float, x), strict=True))
        return Experiment(
            name=self.node.name, inputs=inputs, fidelity=self.cheaper, cost=self.cost, reason=reason
        )

    def simulator(self) -> Simulator:
        if self.run is None:
            then = " and use SurrogateOnly" if self.inputs else ""
            raise InputError(
                f"{self.label!r} has no function to call. Give it run=, or enter its results "
                f"yourself with ask and tell{then}."
            )
        return Simulator(self.label, self.run, self.inputs, self.vectorized, self.outputs)
