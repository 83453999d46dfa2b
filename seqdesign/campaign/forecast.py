"""About how many more experiments a campaign needs, as a rough guide for planning."""

import math

from seqdesign.acquisition.candidates import candidates, look_ahead
from seqdesign.acquisition.settings import LOOK_AHEAD
from seqdesign.campaign.policy import Policy
from seqdesign.campaign.stopping import Converged, Goal
from seqdesign.graph.nodes import Surrogate
from seqdesign.sampling.estimate import Estimate

# Before there is an estimate, the checks of each simulator are assumed to need _FEWEST_CHECKS runs
# plus _FOR_AN_INPUT for each input. The cap, _MOST_CHECKS, is what the search takes in many inputs.
_FEWEST_CHECKS, _FOR_AN_INPUT, _MOST_CHECKS = 6, 2, 30
# The least and the greatest share of the variance that one run is assumed to remove.
_SLIGHTEST, _GREATEST = 0.02, 0.5
_MEDIAN_MOVE = 0.674  # the median size of a standard normal variable


def _variance_ratio(goal: Goal, estimate: Estimate) -> float:
    """Return by what factor the variance has still to fall."""
    if isinstance(goal, Converged):
        allowed = goal.cov * abs(estimate.value)
    else:
        # The estimate will move towards the truth, which is seldom as near the target as it is.
        gap = math.hypot(estimate.value - goal.target, _MEDIAN_MOVE * estimate.epistemic_std)
        allowed = gap / goal.sigmas
    return (estimate.epistemic_std / allowed) ** 2 if allowed else math.inf


def _for_precision(policy: Policy) -> float:
    """Return about how many more experiments it takes to reach the goal's precision.

    Each run is assumed to remove the same share of a surrogate's variance. With tests or a
    stochastic simulator, the variance is assumed to fall as one over their number.
    """
    belief, verdict = policy.belief, policy.focus
    if verdict.looks_done or not belief.view.layout.epistemic:
        return 0.0
    if belief.criterion not in LOOK_AHEAD:
        belief = belief.about(belief.target, criterion="H3")
    found = candidates(belief, look_ahead(belief, ()), (), verdict.target)
    if (best := max(found, key=lambda candidate: candidate.gain, default=None)) is None:
        return math.inf
    ratio = max(_variance_ratio(verdict.goal, belief.rough), 1.0)
    node = belief.state.graph.nodes[best.experiment.name]
    if isinstance(node, Surrogate) and not node.stochastic:
        return math.log(ratio) / -math.log1p(-min(max(best.gain, _SLIGHTEST), _GREATEST))
    return (ratio - 1) * max(1 / best.gain - 1, 1) if best.gain > 0 else math.inf


def experiments_needed(policy: Policy) -> int | None:
    """Return the number still needed, including pending ones, or None if no end is in sight."""
    belief = policy.belief
    if not belief.started:
        initial = sum(
            belief.initial_size(s.node) - len(belief.points(s)) for s in belief.incomplete()
        )
        each = (_FEWEST_CHECKS + _FOR_AN_INPUT * node.dimension for node in belief.view.surrogates)
        return initial + sum(min(count, _MOST_CHECKS) for count in each)
    needed = policy.focus.checks_left + _for_precision(policy)
    return math.ceil(needed) if math.isfinite(needed) else None
