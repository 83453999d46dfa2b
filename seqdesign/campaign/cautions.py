"""What a reader of a campaign's estimate must be told."""

from collections.abc import Iterator

import numpy as np

from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.acquisition.probes import refutes
from seqdesign.sampling.estimate import Estimate

UNVERIFIED = (
    "This estimate has not passed the checks for missed failure regions, so the truth may lie "
    "outside its interval."
)


def stalled(estimate: Estimate) -> str:
    worst = max(estimate.uncertainty, key=estimate.uncertainty.__getitem__, default=None)
    if worst is None or estimate.sampling_std > estimate.epistemic_std:
        return "No experiment can reduce the remaining uncertainty: it comes from sampling."
    return (
        f"No available experiment can reduce the remaining uncertainty, most of which is in "
        f"{worst!r}. Add a measurement of it, widen its bounds, or accept the interval."
    )


def blind(known: Knowledge) -> str | None:
    """A warning, if most of the event lies where a simulator cannot be run to confirm it."""
    survey = known.survey
    for node in known.view.surrogates:
        if node.bounds or any(e.state == "failed" for e in known.settled):
            x = np.nan_to_num(known.view.inputs_of(node, survey.u))
            unseen = (node.clip(x) != x).any(1) | known.crashes(node, node.top, x)
            if (share := survey.event_weights @ unseen / (survey.event_weights.sum() or 1.0)) > 0.5:
                return (
                    f"{share:.0%} of the event lies outside the bounds of {node.name!r}, or where "
                    "it crashes. The estimate is an extrapolation: make the simulator work there."
                )
    return None


def about_surrogates(known: Knowledge) -> Iterator[str]:
    survey = known.survey
    for node in known.view.surrogates:
        own = [e for e in known.settled if e.label == node.name]
        recent = [e for e in own if e.surprise is not None][-8:]
        if (misses := sum(refutes(known, node, e) for e in recent)) >= 3:
            yield (
                f"The surrogate of {node.name!r} predicts new results badly: {misses} of the last "
                f"{len(recent)} were far outside their predicted range. If the simulator is noisy, "
                "give noise_std; if it has jumps, check the answer with MFIS."
            )
        if failed := sum(e.state == "failed" for e in own):
            x = np.nan_to_num(known.view.inputs_of(node, survey.u))
            mass = survey.weights @ known.crashes(node, node.top, x)
            yield (
                f"{node.name!r} failed at {failed} point(s). The region around them has a "
                f"probability of about {min(mass, 1):.2g}, and the surrogate extrapolates into it. "
                "If a crash means that the structure fails, add that probability."
            )
