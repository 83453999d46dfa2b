"""What it takes for an estimate to meet a goal."""

import math

from seqdesign.campaign.stopping import Converged, Decided, Goal
from seqdesign.probability.tensors import TINY
from seqdesign.sampling.estimate import (
    Estimate,
    chance_below,
    errors_of,
    event_probability,
    is_probability,
)
from seqdesign.sampling.measures import measure_of
from seqdesign.sampling.unexplored import NEGLIGIBLE, unrunnable

SHARE_BEYOND = 0.4  # The share of the gap up to a target that may lie beyond the search's radius.


def side(goal: Decided, estimate: Estimate) -> str:
    return "below" if estimate.value < goal.target else "above"


def looks_safe(goal: Decided, estimate: Estimate) -> bool:
    high_is_bad = is_probability(estimate) or measure_of(estimate.quantity).sign > 0
    return (side(goal, estimate) == "below") == high_is_bad


def confidence(goal: Decided, estimate: Estimate) -> float:
    """Return the posterior probability that the truth is on the estimate's side of the target."""
    if side(goal, estimate) == "below":
        return chance_below(estimate, goal.target)
    # Only the part of an event that can be confirmed counts against the structure.
    confirmed = 1 - errors_of(estimate).unconfirmed if is_probability(estimate) else 1.0
    return 1 - chance_below(estimate, goal.target / max(confirmed, TINY))


def room(goal: Goal, estimate: Estimate) -> float:
    """Return the probability that may stay unexplored without changing the verdict."""
    if isinstance(goal, Converged):
        return max(NEGLIGIBLE, 2 * goal.cov) * event_probability(estimate)
    if not looks_safe(goal, estimate):  # Unexplored inputs could only make an unsafe answer worse.
        return math.inf
    if not is_probability(estimate):
        return NEGLIGIBLE / SHARE_BEYOND * event_probability(estimate)
    return goal.target - estimate.value


def share_for_beyond(goal: Decided) -> float:
    """Return the share of the :func:`room` that may lie beyond the search's radius.

    It is small enough that a bound of that size would, by itself, still meet the goal.
    """
    return min(SHARE_BEYOND, 2 / goal.sigmas, -2 / math.log1p(-goal.confidence))


def clears(goal: Decided, estimate: Estimate) -> bool:
    """Return whether the estimate is more than ``goal.sigmas`` stds from the target, either way.

    This is eq. 49 of Agrell and Dahl (2021).
    """
    return abs(estimate.value - goal.target) > goal.sigmas * estimate.std


def is_met(goal: Goal, estimate: Estimate) -> bool:
    if isinstance(goal, Converged):
        return estimate.cov <= goal.cov and unrunnable(estimate) <= room(goal, estimate)
    strict = side(goal, estimate) == "below" or looks_safe(goal, estimate)
    return (
        (clears(goal, estimate) or not strict)
        and estimate.unexplored < room(goal, estimate)
        and confidence(goal, estimate) >= goal.confidence
    )
