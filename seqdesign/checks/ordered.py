"""The checks that an answer must pass, in the order in which their runs are made."""

from collections.abc import Iterator, Sequence

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check, Scope
from seqdesign.checks.corners import Corners
from seqdesign.checks.deep_tail import DeepTail
from seqdesign.checks.design_points import AtDesignPoints
from seqdesign.checks.failure import ConfirmedFailure
from seqdesign.checks.follow_up import FollowUp, UrgentFollowUp
from seqdesign.checks.gaps import Gaps
from seqdesign.checks.gradients import GradientTest
from seqdesign.checks.in_the_tail import InTheTail
from seqdesign.checks.near_misses import NearMisses
from seqdesign.checks.posterior import AtThePosterior
from seqdesign.checks.repeats import Repeat
from seqdesign.checks.scenarios import Scenarios
from seqdesign.checks.spot_checks import SpotChecks
from seqdesign.experiment import Experiment

CHECKS: tuple[type[Check], ...] = (
    GradientTest,
    FollowUp,
    Repeat,
    AtThePosterior,
    Scenarios,
    DeepTail,
    InTheTail,
    ConfirmedFailure,
    AtDesignPoints,
    Corners,
    NearMisses,
    Gaps,
    SpotChecks,
)
# These come before any run for gain, which a misled surrogate would place badly.
URGENT: tuple[type[Check], ...] = (GradientTest, UrgentFollowUp)
# These need only a rough answer. Their runs are needed in any case, and their results improve the
# surrogate too, so making them early saves runs for gain.
EARLY: tuple[type[Check], ...] = (Repeat, Scenarios, DeepTail, Corners)


def owed(
    belief: BeliefState,
    pending: Sequence[Experiment],
    scope: Scope,
    checks: Sequence[type[Check]] | None = None,
) -> Iterator[Experiment]:
    """Yield the runs that the checks still need, computing each only when it is asked for.

    Args:
        checks: the checks to ask, which are by default all of them.
    """
    if not belief.engine.guards:
        return
    planned = list(pending)
    for check in CHECKS if checks is None else checks:
        for request in check(scope).requests(belief, tuple(planned)):
            planned.append(request)
            yield request
