"""Limits on a design, and what it takes for an estimate to meet one."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from seqdesign import wording
from seqdesign.errors import InputError, check_number
from seqdesign.sampling.estimate import Estimate, event_probability, is_probability
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.quantities import Failure, probability_of_index
from seqdesign.sampling.unexplored import NEGLIGIBLE

# Probabilities are clipped to this range, so that the reliability index is finite.
_PROBABILITIES = (1e-30, 1 - 1e-12)


@dataclass(frozen=True)
class Constraint:
    """A limit that a design must meet.

    Args:
        quantity: a ``Failure``, ``VaR`` or ``CVaR``, or the name of a node that depends on the
            design alone.
        at_most, at_least: the limit. Give exactly one of them.
        reliability_index: in place of those, the least reliability index that a ``Failure`` may
            have.
    """

    quantity: Quantity | str
    at_most: float | None = field(default=None, kw_only=True)
    at_least: float | None = field(default=None, kw_only=True)
    reliability_index: float | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.reliability_index is not None:
            if not isinstance(self.quantity, Failure):
                raise InputError(f"{self.quantity} has no reliability index. Give at_most=.")
            probability = probability_of_index(self.reliability_index)
            if self.at_most not in (None, probability):
                raise InputError("Constraint takes at_most= or reliability_index=, not both.")
            object.__setattr__(self, "at_most", probability)
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("Constraint takes exactly one of at_most= and at_least=.")
        limits = {"above": 0, "below": 1} if isinstance(self.quantity, Failure) else {}
        check_number(f"The limit on {self.quantity}", limit_of(self), **limits)

    def __str__(self) -> str:
        return f"{self.quantity} {'>=' if self.at_most is None else '<='} {limit_of(self):g}"


def limit_of(constraint: Constraint) -> float:
    return next(limit for limit in (constraint.at_most, constraint.at_least) if limit is not None)


def scaled(quantity: Quantity | str, value: float) -> float:
    """Return a value on the scale that is optimised.

    A probability becomes minus its reliability index, which is nearly linear in the design. Other
    values are unchanged.
    """
    if isinstance(quantity, Failure):
        return float(ndtri(np.clip(value, *_PROBABILITIES)))
    return value


@dataclass(frozen=True, eq=False)
class Compliance:
    """The comparison of an estimate with its constraint."""

    constraint: Constraint
    estimate: Estimate

    def excess(self, value: float) -> float:
        """Return how far a value is on the wrong side of the limit, on the optimised scale."""
        quantity = self.constraint.quantity
        excess = scaled(quantity, value) - scaled(quantity, limit_of(self.constraint))
        return -excess if self.constraint.at_most is None else excess

    @property
    def outside(self) -> float:
        """The probability that is outside the bounds, censored, or beyond the input model."""
        causes = ("bounds", "censored", "data", "copula")
        return sum(self.estimate.unexplored_parts.get(cause, 0.0) for cause in causes)

    @property
    def worst_excess(self) -> float:
        """The excess at the worse end of the interval.

        For a probability, all that is ``outside`` is counted against the design too.
        """
        low, high = self.estimate.interval()
        if is_probability(self.estimate):
            low, high = max(low - self.outside, 0.0), min(high + self.outside, 1.0)
        return self.excess(low if self.constraint.at_most is None else high)

    @property
    def holds(self) -> bool:
        # What lies outside the bounds could add any amount to a tail.
        unseen = self.outside > NEGLIGIBLE * event_probability(self.estimate)
        return self.worst_excess <= 0 and (is_probability(self.estimate) or not unseen)


def shortcoming(check: Compliance, unresolved: bool = False, local: bool = True) -> str:
    """Return a message that says why a design is not known to meet a constraint, and what to do.

    Args:
        unresolved: whether the method could not show that the limit is met, even though no sample
            failed.
        local: whether the search was local, so that a global one might do better.
    """
    constraint, estimate = check.constraint, check.estimate
    shown = wording.answer(estimate.to_dict())
    inside = max(map(check.excess, estimate.interval())) <= 0
    if inside or (unresolved and check.outside > limit_of(constraint)):
        cause = (
            f"a probability of {check.outside:.2g} cannot be run, is censored, or lies beyond an "
            "input's data. Widen the bounds or the limit"
        )
    elif check.excess(estimate.value) > 0 and not unresolved:
        cures = (
            ", relax the limit, or try optimizer='bayesian'" if local else ", or relax the limit"
        )
        return (
            f"No feasible design was found: the nearest miss breaks {constraint}. Widen the design "
            f"ranges{cures}."
        )
    elif estimate.epistemic_std > estimate.sampling_std:
        cause = f"too much is unknown: {shown}. Add experiments, or widen the design ranges"
    else:
        cause = (
            f"{estimate.method} cannot resolve that limit: {shown}. Use more samples, or a method "
            "for rare events such as CrossEntropy"
        )
    return f"The design is not known to meet {constraint}, since {cause}."
