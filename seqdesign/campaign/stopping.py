"""When a campaign stops. Rules are joined with ``|`` and ``&``."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from seqdesign.errors import InputError, check_count, check_number
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.quantities import Failure, probability_of_index

_SUREST = 1 - 1e-8  # The highest confidence that the tails of an estimate can still resolve.


class StopRule:
    def __or__(self, other: "StopRule") -> "StopRule":
        return _Joined(self, other, both=False) if isinstance(other, StopRule) else NotImplemented

    def __and__(self, other: "StopRule") -> "StopRule":
        return _Joined(self, other, both=True) if isinstance(other, StopRule) else NotImplemented

    def __bool__(self) -> bool:
        raise InputError("Join stop rules with | and &, not with `or` and `and`.")


@dataclass(frozen=True)
class Converged(StopRule):
    """Stop when the estimate is precise enough, and the probes have failed to refute it.

    It is not met while a probability of over a tenth of the event's, or ``2 * cov`` of it if that
    is more, lies outside a simulator's bounds or where it crashes.

    Args:
        cov: the largest standard deviation, as a share of the estimate.
    """

    cov: float = 0.05

    def __post_init__(self) -> None:
        check_number("cov", self.cov, above=0, below=1)

    def __str__(self) -> str:
        return f"a standard deviation within {100 * self.cov:g}% of the estimate"


@dataclass(frozen=True)
class Decided(StopRule):
    """Stop when the quantity is known to be below a target, or above it.

    In either case the estimate must lie on that side. "Below" must still hold when the unexplored
    probability is added. For a lower tail, "above" is the safe verdict, so it has to meet the same
    conditions.

    Args:
        target: the value to decide against.
        sigmas: the standard deviations by which the estimate must clear it, for "below".
        confidence: the least posterior probability that the truth lies on the same side.
        reliability_index: in place of ``target``, the index of a failure probability. "Below"
            still speaks of the probability, so it means that the index is met.

    Example:
        >>> f"{sd.Decided(reliability_index=3.8).target:.2e}"
        '7.23e-05'
    """

    target: float = math.nan
    sigmas: float = 4
    confidence: float = 0.99
    reliability_index: float | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.reliability_index is not None:
            probability = probability_of_index(self.reliability_index)
            if self.target is not math.nan and self.target != probability:
                raise InputError("Decided takes a target or reliability_index=, not both.")
            object.__setattr__(self, "target", probability)
        elif self.target is math.nan:
            raise InputError("Decided needs a number as its target, or reliability_index=.")
        check_number("target", self.target)
        check_number("sigmas", self.sigmas, above=0)
        check_number("confidence", self.confidence, above=0.5, below=_SUREST)

    def __str__(self) -> str:
        return (
            f"a decision against {self.target:g}, with {100 * self.confidence:g}% confidence and, "
            f"if below, by {self.sigmas:g} standard deviations"
        )


@dataclass(frozen=True)
class Budget(StopRule):
    """Stop when a number of experiments or a total cost is reached.

    Args:
        experiments: stop at this many in the whole campaign.
        cost: stop before the total cost would exceed this.
    """

    experiments: int | None = None
    cost: float | None = None

    def __post_init__(self) -> None:
        if self.experiments is None and self.cost is None:
            raise InputError("Budget needs experiments=, cost=, or both.")
        if self.experiments is not None:
            check_count("experiments", self.experiments, 0)
        if self.cost is not None:
            check_number("cost", self.cost, at_least=0)

    def __str__(self) -> str:
        limits = {"{:g} experiments": self.experiments, "a cost of {:g}": self.cost}
        return " or ".join(text.format(n) for text, n in limits.items() if n is not None)


@dataclass(frozen=True)
class CallLimit(StopRule):
    """The rule for a ``budget`` argument, which limits the calls of any one simulator or test.

    Calls of cheaper models do not count.
    """

    calls: float

    def __str__(self) -> str:
        return f"{self.calls:g} calls of a simulator"


@dataclass(frozen=True, repr=False)
class _Joined(StopRule):
    first: StopRule
    second: StopRule
    both: bool

    def __str__(self) -> str:
        parts = (
            f"({r})" if getattr(r, "both", self.both) != self.both else str(r)
            for r in (self.first, self.second)
        )
        return (", and " if self.both else ", or ").join(parts)

    def __repr__(self) -> str:
        return f"({self.first!r} {'&' if self.both else '|'} {self.second!r})"


def usual_budget(stochastic: bool) -> Budget:
    """Return the default budget. A stochastic simulator needs hundreds of runs, so it gets more."""
    return Budget(experiments=1000 if stochastic else 200)


# Reading a rule

Goal = Converged | Decided  # a rule about the estimate


@dataclass(frozen=True)
class Standing:
    """How far a campaign has got. ``reached`` says whether a goal is met and passes its checks."""

    experiments: int
    cost: float
    most_calls: float
    reached: Callable[[Goal], bool]


def reason_to_stop(rule: StopRule, standing: Standing) -> str | None:
    if isinstance(rule, _Joined):
        reasons = [reason_to_stop(part, standing) for part in (rule.first, rule.second)]
        if rule.both and None in reasons:
            return None
        return min(filter(None, reasons), key="budget".__eq__, default=None)
    if isinstance(rule, Budget):
        counted = rule.experiments is not None and standing.experiments >= rule.experiments
        return "budget" if counted or standing.cost >= cost_limit(rule) else None
    if isinstance(rule, CallLimit):
        return "budget" if standing.most_calls >= rule.calls else None
    assert isinstance(rule, Goal)
    return type(rule).__name__.lower() if standing.reached(rule) else None


def goals_of(rule: StopRule) -> list[Goal]:
    if isinstance(rule, _Joined):
        return goals_of(rule.first) + goals_of(rule.second)
    return [rule] if isinstance(rule, Goal) else []


def targets_of(rule: StopRule) -> list[float]:
    return [goal.target for goal in goals_of(rule) if isinstance(goal, Decided)]


def checked_stop(stop: StopRule, quantity: Quantity | None = None) -> StopRule:
    if not isinstance(stop, StopRule):
        raise InputError(f"stop must be a rule such as Converged() | Budget(100), not {stop!r}.")
    targets = targets_of(stop)
    if isinstance(quantity, Failure) and not all(0 < target < 1 for target in targets):
        raise InputError(
            f"The target of a probability must lie between 0 and 1: {targets}. For an index, use "
            "Decided(reliability_index=...)."
        )
    decisions = (goal for goal in goals_of(stop) if isinstance(goal, Decided))
    by_index = any(goal.reliability_index is not None for goal in decisions)
    if by_index and quantity is not None and not isinstance(quantity, Failure):
        raise InputError(
            f"{quantity} has no reliability index. Give Decided a target in its units."
        )
    return stop


def cost_limit(rule: StopRule) -> float:
    """Return the cost at which a rule is sure to stop."""
    if isinstance(rule, _Joined):
        return (max if rule.both else min)(cost_limit(rule.first), cost_limit(rule.second))
    return rule.cost if isinstance(rule, Budget) and rule.cost is not None else math.inf


def recounted(rule: StopRule, experiments: int) -> StopRule:
    """Return the rule with ``experiments`` in place of each limit on their number."""
    if isinstance(rule, _Joined):
        first, second = (recounted(part, experiments) for part in (rule.first, rule.second))
        return _Joined(first, second, rule.both)
    if isinstance(rule, Budget) and rule.experiments is not None:
        return replace(rule, experiments=experiments)
    return rule
