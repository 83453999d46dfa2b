"""When a campaign stops. Rules are joined with ``|`` and ``&``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from seqdesign.errors import InputError, check_count, check_number

if TYPE_CHECKING:
    pass


@dataclass(frozen=True)
class Standing:
    """How far a campaign has got. ``reached`` checks a goal, guards and all."""

    experiments: int
    cost: float
    reached: Callable[["Goal"], bool]


class StopRule(ABC):
    @abstractmethod
    def _reason(self, standing: Standing) -> str | None:
        """Why to stop now, if there is a reason."""

    def _goals(self) -> list["Goal"]:
        return []

    def _cost_limit(self) -> float:
        """The cost at which this rule is sure to stop."""
        return math.inf

    def _recounted(self, experiments: int) -> "StopRule":
        """The same rule with this count in place of any that it has."""
        return self

    def __or__(self, other: "StopRule") -> "StopRule":
        return _Joined(self, other, both=False) if isinstance(other, StopRule) else NotImplemented

    def __and__(self, other: "StopRule") -> "StopRule":
        return _Joined(self, other, both=True) if isinstance(other, StopRule) else NotImplemented

    def __bool__(self) -> bool:
        raise InputError("Join stop rules with | and &, not with `or` and `and`.")


class Goal(StopRule):
    """A rule about the estimate. It holds only once the probes have failed to refute it."""

    @abstractmethod
    def _met(self, value: float, std: float) -> bool: ...

    def _reason(self, standing: Standing) -> str | None:
        return type(self).__name__.lower() if standing.reached(self) else None

    def _goals(self) -> list["Goal"]:
        return [self]


@dataclass(frozen=True)
class Converged(Goal):
    """Stop when the standard deviation is at most ``cov`` times the estimate."""

    cov: float = 0.05

    def __post_init__(self) -> None:
        check_number("cov", self.cov, above=0, below=1)

    def _met(self, value: float, std: float) -> bool:
        return value != 0 and std <= self.cov * abs(value)

    def __str__(self) -> str:
        return f"a standard deviation within {100 * self.cov:g}% of the estimate"


@dataclass(frozen=True)
class Decided(Goal):
    """Stop when the estimate is ``sigmas`` standard deviations above or below ``target``."""

    target: float
    sigmas: float = 4

    def __post_init__(self) -> None:
        check_number("target", self.target)
        check_number("sigmas", self.sigmas, above=0)

    def _met(self, value: float, std: float) -> bool:
        return abs(value - self.target) >= self.sigmas * std and value != self.target

    def __str__(self) -> str:
        return f"an estimate {self.sigmas:g} standard deviations from {self.target:g}"


@dataclass(frozen=True)
class Budget(StopRule):
    """Stop at this many experiments in the whole campaign, or before passing this cost."""

    experiments: int | None = None
    cost: float | None = None

    def __post_init__(self) -> None:
        if self.experiments is None and self.cost is None:
            raise InputError("Budget needs experiments=, cost=, or both.")
        if self.experiments is not None:
            check_count("experiments", self.experiments, 0)
        if self.cost is not None:
            check_number("cost", self.cost, at_least=0)

    def _reason(self, standing: Standing) -> str | None:
        counted = self.experiments is not None and standing.experiments >= self.experiments
        return "budget" if counted or standing.cost >= self._cost_limit() else None

    def _cost_limit(self) -> float:
        return math.inf if self.cost is None else self.cost

    def _recounted(self, experiments: int) -> StopRule:
        return self if self.experiments is None else Budget(experiments, self.cost)

    def __str__(self) -> str:
        limits = {"{:g} experiments": self.experiments, "a cost of {:g}": self.cost}
        return " or ".join(text.format(n) for text, n in limits.items() if n is not None)


@dataclass(frozen=True, repr=False)
class _Joined(StopRule):
    first: StopRule
    second: StopRule
    both: bool

    def _reason(self, standing: Standing) -> str | None:
        reasons = [rule._reason(standing) for rule in (self.first, self.second)]
        if self.both and None in reasons:
            return None
        return min(filter(None, reasons), key="budget".__eq__, default=None)

    def _goals(self) -> list[Goal]:
        return self.first._goals() + self.second._goals()

    def _recounted(self, experiments: int) -> StopRule:
        return _Joined(
            self.first._recounted(experiments), self.second._recounted(experiments), self.both
        )

    def _cost_limit(self) -> float:
        return (max if self.both else min)(self.first._cost_limit(), self.second._cost_limit())

    def __str__(self) -> str:
        parts = (
            f"({r})" if getattr(r, "both", self.both) != self.both else str(r)
            for r in (self.first, self.second)
        )
        return (", and " if self.both else ", or ").join(parts)

    def __repr__(self) -> str:
        return f"({self.first!r} {'&' if self.both else '|'} {self.second!r})"
