"""What every kind of node can do."""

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
DERIVED = {"derived": True}  # the metadata of a node's field that is no argument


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
        until: the last time that the score of the time axis can pick.
    """

    values: Values
    scores: Values
    design: Mapping[str, float]
    expensive: Callable[[Any, Tensor], Values]
    until: float = math.inf


@dataclass(frozen=True, eq=False)
class Node(ABC):
    """A node's fields are the arguments that declared it.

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
        """Its value, and any others that it gives along with that."""
        return {self.name: self.value(scope)}

    @property
    def companions(self) -> Sequence["Node"]:
        """The nodes that are declared along with it."""
        return ()

    @property
    def forerunners(self) -> Sequence["Node"]:
        """The nodes that are declared along with it, and that it needs."""
        return ()

    def why_no_value(self) -> str:
        return f"{self.name!r} is a {self.kind}, which has no value."

    def details(self) -> list[str]:
        """Phrases that define it, for a table."""
        return []

    @property
    def sources(self) -> Sequence[Any]:
        """A ``Source`` for each fidelity of the experiments that teach about it."""
        return ()

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that declare it, but for its name, its parents and the keywords that it lacks."""
        own = (f for f in fields(self) if not f.metadata and f.name not in ("name", "inputs"))
        pairs = ((f, getattr(self, f.name)) for f in own)
        return {f.name: value for f, value in pairs if not f.kw_only or value != f.default}

    @property
    def clock(self) -> str:
        """The name of the time axis, if the node changes with it and it is no parent."""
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
        """Its own unit or description, and not those of its outputs."""
        text = getattr(self, kind)
        return text.get(self.name, "") if isinstance(text, Mapping) else text

    @property
    def marginal(self) -> Distribution | None:
        """Its distribution before any result, if that is fixed."""
        return None

    # The numbers that stand for its value, in ``u`` and in a GP

    @property
    def vector_size(self) -> int:
        """Of its value, if that is a vector; otherwise 0. A vector is held by its coordinates."""
        return 0

    @property
    def coordinates(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def score_names(self) -> tuple[str, ...]:
        """Those of its standard normal scores, if it is uncertain."""
        return self.coordinates

    def from_coordinates(self, x: Tensor) -> Tensor:
        """The value at ``... x k`` coordinates, as the user's code gets it."""
        return x[..., 0]

    def to_coordinates(self, value: Tensor) -> Tensor:
        return value[..., None]
