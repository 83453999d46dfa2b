"""What a user can ask about a node."""

from dataclasses import dataclass, field
from typing import Any

from scipy.special import ndtr

from seqdesign.errors import InputError, check_choice, check_number
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import (
    ConditionalValueAtRisk,
    Measure,
    Probability,
    Quantity,
    TailRisk,
    ValueAtRisk,
    measure_of,
)
from seqdesign.sampling.weighted import WeightedSamples

_INDICES = 8.2  # the largest size of a reliability index; beyond it, a probability rounds to one


@dataclass(frozen=True)
class SampledQuantity(Quantity):
    def from_samples(self, values: Any, weights: Any = None) -> Estimate:
        """Estimate the quantity from your own samples of the node.

        Args:
            values: two or more independent samples.
            weights: likelihood ratios, if the samples were not drawn from the inputs' own
                distribution.

        Returns:
            The estimate, with its sampling error.
        """
        measure = measure_of(self)
        return WeightedSamples.of_values(measure, values, weights).estimate(measure)


@dataclass(frozen=True, repr=False)
class Failure(SampledQuantity):
    """The probability that a node reaches a limit.

    Args:
        node: the node's name.
        below: the node fails at or below this. If neither limit is given, it is 0.
        above: the node fails at or above this.
        until: for a node that changes with time, the end of the last period that counts. It fails
            if it reaches the limit in any period up to then; by default, in the whole life.

    Example:
        >>> sd.Failure("stress", above=355).from_samples([340, 360, 330, 310]).value
        0.25
    """

    below: float | None = None
    above: float | None = None
    until: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.below is not None and self.above is not None:
            raise InputError("Failure takes below= or above=. For both, add a function node.")
        side = "below" if self.above is None else "above"
        limit = getattr(self, side)
        object.__setattr__(self, side, 0.0 if limit is None else check_number(side, limit))
        if self.until is not None:
            object.__setattr__(self, "until", check_number("until", self.until))

    def __repr__(self) -> str:
        until = "" if self.until is None else f", until={self.until!r}"
        return f"Failure(node={self.node!r}, below={self.below!r}, above={self.above!r}{until})"

    def __str__(self) -> str:
        limit = f"<= {self.below or 0.0:g}" if self.above is None else f">= {self.above:g}"
        return f"P({self.node} {limit}{'' if self.until is None else f' by {self.until:g}'})"


def probability_of_index(index: float) -> float:
    return float(ndtr(-check_number("reliability_index", index, above=-_INDICES, below=_INDICES)))


@measure_of.register
def _probability(quantity: Failure) -> Measure:
    if quantity.above is None:
        return Probability(quantity, -1.0, -(quantity.below or 0.0))
    return Probability(quantity, 1.0, quantity.above)


@dataclass(frozen=True)
class Tail(SampledQuantity):
    level: float = 0.99
    tail: str = "upper"

    def __post_init__(self) -> None:
        check_number("level", self.level, above=0, below=1)
        check_choice("tail", self.tail, ("upper", "lower"))

    def __str__(self) -> str:
        return f"{type(self).__name__} of {self.node} ({self.tail} tail, level {self.level:.12g})"


def tail_risk(kind: type[TailRisk], quantity: Tail) -> TailRisk:
    upper = quantity.tail == "upper"
    probability = 1 - quantity.level if upper else quantity.level
    warning = (
        f"The {quantity.tail} tail at level {quantity.level:.12g} is most of the distribution, "
        f"since the level is a quantile. For the worst {100 * (1 - probability):.3g}%, give "
        f"level={1 - quantity.level:.10g}."
    )
    warnings = (warning,) if probability > 0.5 else ()
    return kind(quantity, 1.0 if upper else -1.0, probability, warnings=warnings)


@dataclass(frozen=True)
class VaR(Tail):
    """Value at risk: a quantile of a node.

    Args:
        node: the node's name.
        level: the level of the quantile, such as 0.99 for an upper tail or 0.01 for a lower one.
        tail: ``"upper"`` or ``"lower"``, the side that is feared.
    """


@measure_of.register
def _value_at_risk(quantity: VaR) -> Measure:
    return tail_risk(ValueAtRisk, quantity)


@dataclass(frozen=True)
class CVaR(Tail):
    """Conditional value at risk: the mean of a node beyond its VaR.

    Args:
        node: the node's name.
        level: the level of the quantile at which the tail starts, such as 0.99 for an upper tail
            or 0.01 for a lower one.
        tail: ``"upper"`` or ``"lower"``, the side that is feared.

    Example:
        >>> round(sd.CVaR("loss", level=0.8).from_samples(range(1, 11)).value, 6)
        9.5
    """


@measure_of.register
def _conditional_value_at_risk(quantity: CVaR) -> Measure:
    return tail_risk(ConditionalValueAtRisk, quantity)
