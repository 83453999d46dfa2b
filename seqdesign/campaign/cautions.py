"""The warnings that go with a campaign's estimate."""

from collections.abc import Iterator, Sequence

import numpy as np

from seqdesign import wording
from seqdesign.acquisition.belief import BeliefState
from seqdesign.campaign import goals
from seqdesign.campaign.stopping import Decided
from seqdesign.campaign.verdict import Verdict
from seqdesign.checks.spot_checks import refutes
from seqdesign.graph.nodes import Measurement, Surrogate
from seqdesign.sampling.estimate import Estimate

UNVERIFIED = (
    "This estimate has not passed the checks for missed failure regions, so the truth may lie "
    "outside its interval."
)
# A surrogate is said to predict badly if _MISSES of its last _RECENT results refuted it.
_RECENT, _MISSES = 8, 3
# An estimate is unsteady if _SWINGS of the _LATEST steps differ from it by the factor _SWING, which
# is too many to be chance. This applies only from _LONG steps on, because a short campaign is still
# learning in its latest steps.
_SWINGS, _LATEST, _SWING, _LONG = 3, 10, 1.5, 50
# Censored results get a warning if their output has more than this share of the uncertainty.
_MOSTLY = 0.5
# A number format gets a warning if its steps exceed this share of an input's range, because it then
# leaves the runs few values to choose from.
_COARSE = 0.02


def about_surrogates(verdict: Verdict) -> Iterator[str]:
    belief = verdict.belief
    for node in belief.view.surrogates:
        own = belief.settled_of(node.simulator)
        recent = [e for e in own if e.surprise is not None][-_RECENT:]
        explained = any(found.noise_found for found in belief.findings(node))
        misses = sum(refutes(belief.searched, node, run) for run in recent)
        if misses >= _MISSES and not explained:
            yield (
                f"The surrogate of {node.name!r} predicts new results badly: {misses} of the last "
                f"{len(recent)} were far outside their predicted range. It may have kinks or "
                "small jumps: check the answer with MFIS."
            )
        if region := verdict.unrunnable.crashing.get(node):
            low, high = region.interval
            yield (
                f"{node.name!r} failed at {len(belief.crashed(node.simulator))} point(s). It does "
                f"so with a probability of about {region.probability:.2g} (95% interval {low:.2g} "
                f"to {high:.2g}), and the surrogate extrapolates there. If a crash means that the "
                "structure fails, declare on_crash='failure': the runs are kept. If its cause was "
                "not the inputs, cancel that experiment."
            )
        for name in (name for name in belief.view.major(node) if name in node.results):
            yield from _about_censored(verdict, name)
        if node.formats:
            yield from _about_formats(belief, node)


def _about_formats(belief: BeliefState, node: Surrogate) -> Iterator[str]:
    exact = (
        belief.view_of(node)
        .living(None)
        .joined()
        .inputs_of(node, belief.region(node).u)
        .clip(*node.limits)
    )
    steps = 2 * np.abs(node.clip(exact) - exact).max(0)
    for name, step, span in zip(node.signature.columns, steps, np.ptp(exact, axis=0), strict=True):
        if step > _COARSE * span > 0:
            yield (
                f"The format in which {node.name!r} writes {name!r} is coarse: it changes the "
                f"value by up to {step / 2:.1g}, within a range of {span:.1g}. The runs are made "
                "at values that the format can hold, and the surrogate interpolates between "
                "them. Write more digits, as with the format .6e."
            )


def _about_censored(verdict: Verdict, name: str) -> Iterator[str]:
    censored = verdict.belief.state.evidence.best_runs(name).sides.any()
    if censored and not verdict.met and verdict.estimate.uncertainty.get(name, 0) > _MOSTLY:
        yield (
            f"Some results of {name!r} are censored, and nothing is assumed of how far past their "
            "limits they lie. If those limits fall short of failure, make the simulator go on "
            "further, or return an infinity for a collapse."
        )


def _blocked(estimate: Estimate) -> str:
    parts = estimate.unexplored_parts
    # Blame the region beyond the probes only if there is no other cause.
    cause = max(parts.keys() - {"beyond"} or parts, key=parts.__getitem__)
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
            "No experiment that the campaign can make would reduce the remaining uncertainty, most "
            f"of which is in {worst!r}. {_cure(verdict.belief, worst)}, or accept the interval."
        )


def _cure(belief: BeliefState, unknown: str) -> str:
    if unknown not in belief.view.parameters:
        return "Widen its bounds if it has any"
    tests = belief.state.graph.of_kind(Measurement)
    if any(test.available and not test.sources[0].run for test in tests):
        return "Request a test with ask"
    return "Add a measurement of it"


def unsteady(estimate: Estimate, earlier: Sequence[float]) -> Iterator[str]:
    """Yield a warning if a converged probability is far from several recent ``earlier`` values.

    This applies only to a long campaign. A surrogate that switches between two forms is sure of
    each in turn, and the campaign may stop on the wrong one.
    """
    latest = earlier[-_LATEST:]
    far = [v for v in latest if not estimate.value / _SWING < v < estimate.value * _SWING]
    if len(earlier) >= _LONG and len(far) >= _SWINGS:
        yield (
            f"The estimate has not been steady: over the last {_LATEST} steps it ranged from "
            f"{min(latest):.2g} to {max(latest):.2g}. Its interval may be far too narrow. Add "
            "runs, or check it with MFIS."
        )


def about(verdict: Verdict, stalled: bool) -> Iterator[str]:
    yield from about_surrogates(verdict)
    if not (verdict.verified and verdict.belief.engine.guards):
        left = verdict.checks_left if verdict.belief.started else 0
        yield UNVERIFIED + f" They need about {left} more run(s)." * bool(left)
    elif (
        verdict.blocked and verdict.estimate.unexplored_parts and not verdict.estimate.extrapolated
    ):
        yield _blocked(verdict.estimate)
    elif stalled and verdict.estimate.value:
        yield from _stalled(verdict)
