"""When a campaign stops. Rules are joined with ``|`` and ``&``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from seqdesign.errors import InputError, check_count, check_number
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.unexplored import NEGLIGIBLE, event_probability

_BEYOND = 0.4  # of the room under a target: what may lie beyond the probes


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
    def _met(self, estimate: Estimate) -> bool: ...

    @abstractmethod
    def _room(self, estimate: Estimate) -> float:
        """The probability that may go unseen without changing the verdict."""

    def _reason(self, standing: Standing) -> str | None:
        return type(self).__name__.lower() if standing.reached(self) else None

    def _goals(self) -> list["Goal"]:
        return [self]


@dataclass(frozen=True)
class Converged(Goal):
    """Stop when the standard deviation is at most ``cov`` times the estimate.

    It is not met while a probability of over a tenth of the event's, or ``2 * cov`` of it if that
    is more, lies outside a simulator's bounds or where it crashes.
    """

    cov: float = 0.05

    def __post_init__(self) -> None:
        check_number("cov", self.cov, above=0, below=1)

    def _room(self, estimate: Estimate) -> float:
        return max(NEGLIGIBLE, 2 * self.cov) * event_probability(estimate)

    def _met(self, estimate: Estimate) -> bool:
        return estimate.cov <= self.cov and estimate._unrunnable <= self._room(estimate)

    def __str__(self) -> str:
        return f"a standard deviation within {100 * self.cov:g}% of the estimate"


@dataclass(frozen=True)
class Decided(Goal):
    """Stop when the quantity is known to be below ``target``, or above it.

    Either way the estimate must lie on that side, and the truth with a posterior probability of
    at least ``confidence``. "Below" also needs the estimate to be ``sigmas`` standard deviations
    from the target, and to stay under it when all that has not been looked at is added. For a
    lower tail, where "above" is the safe verdict, that has to meet the same.
    """

    target: float
    sigmas: float = 4
    confidence: float = 0.99

    def __post_init__(self) -> None:
        check_number("target", self.target)
        check_number("sigmas", self.sigmas, above=0)
        check_number("confidence", self.confidence, above=0.5, below=1 - 1e-8)

    def _side(self, estimate: Estimate) -> str:
        return "below" if estimate.value < self.target else "above"

    def _looks_safe(self, estimate: Estimate) -> bool:
        high_is_bad = isinstance(estimate.quantity, Failure) or estimate.quantity._sign > 0
        return (self._side(estimate) == "below") == high_is_bad

    def _confidence(self, estimate: Estimate) -> float:
        if self._side(estimate) == "below":
            return estimate._chance_below(self.target)
        # Only the part of an event that can be confirmed counts against the structure.
        confirmed = 1 - estimate._unconfirmed if isinstance(estimate.quantity, Failure) else 1.0
        return 1 - estimate._chance_below(self.target / max(confirmed, 1e-300))

    def _room(self, estimate: Estimate) -> float:
        if not isinstance(estimate.quantity, Failure):
            return NEGLIGIBLE / _BEYOND * event_probability(estimate)
        return self.target - estimate.value if self._looks_safe(estimate) else math.inf

    @property
    def _share_for_beyond(self) -> float:
        """Of the room. It is small enough for a bound on it to meet this rule by itself."""
        return min(_BEYOND, 2 / self.sigmas, -2 / math.log1p(-self.confidence))

    def _met(self, estimate: Estimate) -> bool:
        strict = self._side(estimate) == "below" or self._looks_safe(estimate)
        return (
            abs(estimate.value - self.target) > strict * self.sigmas * estimate.std
            and estimate.unexplored < self._room(estimate)
            and self._confidence(estimate) >= self.confidence
        )

    def __str__(self) -> str:
        return (
            f"a decision against {self.target:g}, with {100 * self.confidence:g}% confidence and, "
            f"if below, by {self.sigmas:g} standard deviations"
        )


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
