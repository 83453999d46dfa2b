"""The base class of all nodes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, ClassVar

from torch import Tensor

from seqdesign.probability.distribution import Distribution

Values = dict[str, Tensor]
LABELS = ("unit", "description")
DERIVED = {"derived": True}  # the metadata that marks a node's field as derived, and not declared


class Uncertainty(Enum):
    """Why a node has a standard normal score of its own."""

    INPUT = "varies by nature"
    PARAMETER = "is fixed but unknown"
    SURROGATE = "is known only where it has been run"


@dataclass(frozen=True)
class Scope:
    """What a node may use to find its value. All tensors broadcast.

    Attributes:
        values: the values of the nodes that have been evaluated before it.
        scores: the standard normal score of each uncertain node.
        design: the design variables that are set.
        expensive: a function that returns a surrogate's results at ``... x d`` inputs, by name.
        until: the last time that the score of the time axis can pick.
    """

    values: Values
    scores: Values
    design: Mapping[str, float]
    expensive: Callable[[Any, Tensor], Values]
    until: float = math.inf


@dataclass(frozen=True, eq=False)
class Node(ABC):
    """One named quantity of a model. Its fields are the arguments that declared it.

    Attributes:
        kind: the name of the declaring method.
        most: how many of its kind a model may have.
        unit, description: labels, which change no number.
    """

    kind: ClassVar[str]
    most: ClassVar[float] = math.inf
    uncertainty: ClassVar[Uncertainty | None] = None
    parents_keyword: ClassVar[str] = "inputs"

    name: str
    inputs: tuple[str, ...]
    unit: str | Mapping[str, str] = field(default="", kw_only=True)
    description: str | Mapping[str, str] = field(default="", kw_only=True)

    @abstractmethod
    def value(self, scope: Scope) -> Tensor: ...

    @property
    def has_value(self) -> bool:
        return True

    def evaluate(self, scope: Scope) -> Values:
        """Return the node's value by name, with those of any other nodes that it computes."""
        return {self.name: self.value(scope)}

    @property
    def companions(self) -> Sequence["Node"]:
        """The nodes that are added to the graph just after it, such as a surrogate's outputs."""
        return ()

    @property
    def forerunners(self) -> Sequence["Node"]:
        """The nodes that it needs and that are added just before it, such as a scatter."""
        return ()

    def why_no_value(self) -> str:
        return f"{self.name!r} is a {self.kind}, which has no value."

    def details(self) -> list[str]:
        """Return the phrases that describe the node in a model's table."""
        return []

    @property
    def sources(self) -> Sequence[Any]:
        """A ``Source`` for each fidelity of the experiments that can be made on this node."""
        return ()

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that declare the node, other than its name and its parents.

        Keyword-only fields that have their default values are left out.
        """
        own = (f for f in fields(self) if not f.metadata and f.name not in ("name", "inputs"))
        pairs = ((f, getattr(self, f.name)) for f in own)
        return {f.name: value for f, value in pairs if not f.kw_only or value != f.default}

    @property
    def clock(self) -> str:
        """The name of the time axis, if the node depends on it without having it as a parent."""
        return ""

    @property
    def needs(self) -> tuple[str, ...]:
        """The nodes that must be evaluated before it."""
        clock = [self.clock] if self.clock else []
        return (*self.inputs, *clock, *(node.name for node in self.forerunners))

    @property
    def is_fresh(self) -> bool:
        """Whether it is drawn afresh in each period."""
        return False

    def parents(self, values: Values) -> list[Tensor]:
        return [values[name] for name in self.inputs]

    def label(self, kind: str) -> str:
        """Return the node's own unit or description, and not those of its outputs."""
        text = getattr(self, kind)
        return text.get(self.name, "") if isinstance(text, Mapping) else text

    @property
    def marginal(self) -> Distribution | None:
        """Its distribution before any result, if that is fixed."""
        return None

    # Coordinates: the numbers that represent the node's value in ``u`` and in a GP

    @property
    def vector_size(self) -> int:
        """The length of the node's value if that is a vector, and otherwise 0.

        During evaluation, a vector is represented by its coordinates.
        """
        return 0

    @property
    def coordinates(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def score_names(self) -> tuple[str, ...]:
        """The names of the node's standard normal scores, if it is uncertain."""
        return self.coordinates

    def from_coordinates(self, x: Tensor) -> Tensor:
        """Return the value at ``... x k`` coordinates, in the form that the user's code gets."""
        return x[..., 0]

    def to_coordinates(self, value: Tensor) -> Tensor:
        return value[..., None]
