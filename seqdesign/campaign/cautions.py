"""What a reader of a campaign's estimate must be told."""

from collections.abc import Iterator

from seqdesign import wording
from seqdesign.campaign import goals
from seqdesign.campaign.stopping import Decided
from seqdesign.campaign.verdict import Verdict
from seqdesign.sampling.estimate import Estimate

UNVERIFIED = (
    "This estimate has not passed the checks for missed failure regions, so the truth may lie "
    "outside its interval."
)
_RECENT, _MISSES = 8, 3  # so many misses among so many results make a surrogate a bad predictor


def _about_surrogates(verdict: Verdict) -> Iterator[str]:
    belief = verdict.belief
    for node in belief.view.surrogates:
        own = belief.settled_of(node.simulator)
        recent = [e for e in own if e.surprise is not None][-_RECENT:]
        if (misses := sum(map(belief.refuted_by, recent))) >= _MISSES:
            yield (
                f"The surrogate of {node.name!r} predicts new results badly: {misses} of the last "
                f"{len(recent)} were far outside their predicted range. If the simulator is noisy, "
                "give noise_std; if it has jumps, check the answer with MFIS."
            )
        if node.name in verdict.unrunnable.crashing:
            failed = len(belief.crashed(node.simulator))
            yield (
                f"{node.name!r} failed at {failed} point(s). The region around them has a "
                f"probability of about {verdict.unrunnable.crashing[node.name]:.2g}, and the "
                "surrogate extrapolates into it. If a crash means that the structure fails, add "
                "that probability. If its cause was not the inputs, cancel that experiment."
            )


def _blocked(estimate: Estimate) -> str:
    parts = estimate.unexplored_parts
    # The probes' own blind spots hold up a goal only where nothing else does.
    cause = max(parts.keys() & {"bounds", "crashes"} or parts, key=parts.__getitem__)
    return (
        f"The goal is met but for what could not be looked at, such as a probability of "
        f"{parts[cause]:.2g} {wording.UNEXPLORED[cause]}. That could change the verdict."
    )


def _stalled(verdict: Verdict) -> Iterator[str]:
    estimate, goal = verdict.estimate, verdict.goal
    if (
        isinstance(goal, Decided)
        and (reached := goals.confidence(goal, estimate)) < goal.confidence
    ):
        side = goals.side(goal, estimate)
        yield (
            f"The estimate is {side} the target of {goal.target:g}, but the truth "
            f"is so with a probability of {wording.confidence(reached)}, short of the "
            f"{100 * goal.confidence:g}% asked for."
        )
    worst = max(estimate.uncertainty, key=estimate.uncertainty.__getitem__, default=None)
    if worst is None or estimate.sampling_std > estimate.epistemic_std:
        yield "No experiment can reduce the remaining uncertainty: it comes from sampling."
    else:
        yield (
            f"No available experiment can reduce the remaining uncertainty, most of which is in "
            f"{worst!r}. Add a measurement of it, widen its bounds, or accept the interval."
        )


def about(verdict: Verdict, stalled: bool) -> Iterator[str]:
    yield from _about_surrogates(verdict)
    if not (verdict.verified and verdict.belief.engine.guards):
        yield UNVERIFIED
        if verdict.blocked:
            yield (
                "Those checks were given up, since the simulator kept crashing at them. Make it "
                "work further out, and cancel the failed experiments."
            )
    elif verdict.blocked:
        yield _blocked(verdict.estimate)
    elif stalled and verdict.estimate.value:
        yield from _stalled(verdict)
