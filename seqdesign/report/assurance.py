"""The second part of the report: why to believe the surrogates."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from seqdesign import wording
from seqdesign.campaign.campaign import Campaign, loop_of
from seqdesign.inference.state import State
from seqdesign.inference.validation import Validation
from seqdesign.report import validation_plot
from seqdesign.report.markup import defined, picture, table, tag
from seqdesign.report.validation_plot import Validated
from seqdesign.sampling.estimate import Estimate

_MOST_OUTPUTS = 6  # At most this many outputs are validated, since each takes ten fits.
_WITHIN = 0.95  # This share of the results should lie within their error bars.
_UNLIKELY = 0.01  # the significance level at which a smaller share is remarked on
_PANEL = (3.5, 3.3)  # inches


def _score(runs: Validation | None, unit: str) -> Sequence[str]:
    if runs is None:
        return "", ""
    error = wording.number(float(np.median(runs.errors)), 2)
    return f"{error} {unit}".strip(), f"{runs.within} of {len(runs)}"


def _left_out(state: State, name: str) -> Iterator[str]:
    """Say which of a simulator's runs the validation of one output cannot judge, and why."""
    node, runs = state.simulator_of(name), state.evidence.best_runs(name)
    counts = {
        "gave only a bound, an infinity or no proper number": int((~runs.ordinary).sum()),
        "crashed": len(state.evidence.points(node, node.simulator.fidelity, crashed=True)),
        "were of a cheaper model": sum(map(len, state.evidence.runs_of(name).values())) - len(runs),
    }
    if reasons := [f"{count} {why}" for why, count in counts.items() if count]:
        yield tag(
            "p",
            f"Some runs are not in the validation of {name}, since they have no result of the "
            f"simulator to set beside a prediction: {'; '.join(reasons)}. The campaign has still "
            "learned from them.",
        )


def _too_sure(runs: Validation) -> bool:
    return bool(binom.cdf(runs.within, len(runs), _WITHIN) < _UNLIKELY)


class CrossValidation(NamedTuple):
    """The validation of a campaign's surrogates.

    Attributes:
        outputs: the outputs that matter, starting with the one that adds most uncertainty.
        tried: the validation of each of the first few, or None where there are too few results.
    """

    outputs: list[str]
    tried: dict[str, Validated | None]

    @property
    def found(self) -> dict[str, Validated]:
        return {name: own for name, own in self.tried.items() if own is not None}

    def warnings(self) -> Iterator[str]:
        for name, own in self.found.items():
            if _too_sure(runs := own.near or own.runs):
                yield (
                    f"The surrogate of {name!r} is surer than it should be: only {runs.within} of "
                    f"{len(runs)} results{' near the limit' * bool(own.near)} lie within its error "
                    "bars. Rely on the answer only if an independent check agrees with it."
                )


def cross_validation(campaign: Campaign, estimate: Estimate) -> CrossValidation:
    belief = loop_of(campaign).policy().belief
    view = belief.view
    outputs = [k for node in view.surrogates for k in view.major(node) if k in node.results]
    outputs.sort(key=lambda name: -estimate.uncertainty.get(name, 0.0))
    tried = {name: validation_plot.validated(belief, name) for name in outputs[:_MOST_OUTPUTS]}
    return CrossValidation(outputs, tried)


def validation(campaign: Campaign, validated: CrossValidation) -> Iterator[str]:
    belief = loop_of(campaign).policy().belief
    view, (outputs, tried) = belief.view, validated
    if not outputs:
        return
    yield tag("h2", "Why believe the surrogates")
    if found := validated.found:
        yield defined(
            {
                "Cross-validation": "predicts each result by a surrogate that was fitted afresh "
                "without it. It cannot speak for places where no run was made.",
                "A bar": "is two of the standard deviations that this surrogate stated, so about "
                "19 results in 20 should lie within theirs.",
                "Near the limit": "is the third of the results, and at least five, that are "
                "closest to the output's value at failure. These matter most.",
            }
        )
        header = ("output", "median error", "within their bars", "near the limit: error", "within")
        units = {name: view.graph.nodes[name].label("unit") for name in found}
        rows = [
            (k, *_score(own.runs, units[k]), *_score(own.near, units[k]))
            for k, own in found.items()
        ]
        yield table(header, rows, "short")
    for name, own in found.items():
        yield from _left_out(belief.state, name)
        if _too_sure(own.near or own.runs):
            yield tag("p", f"The bars of {name} are too narrow. See the warnings at the top.")
        elif _too_sure(own.runs):
            yield tag(
                "p",
                f"The bars of {name} are too narrow far from the limit. The answer depends little "
                "on that: the search for hidden failure modes goes by runs, and not by the bars.",
            )
        for near in (False, True) if own.near else (False,):
            draw = partial(validation_plot.draw, own, near)
            yield picture(
                f"Predicted against observed {name}{', near the limit' * near}", draw, _PANEL
            )
    for names, why in (
        (tried.keys() - found.keys(), "it has too few results that are plain numbers"),
        (outputs[_MOST_OUTPUTS:], "it adds less to the uncertainty than those above"),
        (view.minor, "it is far from causing failure"),
    ):
        if names:
            yield tag("p", f"Not validated, since {why}: {', '.join(sorted(names))}.")


def checks(campaign: Campaign, estimate: Estimate) -> Iterator[str]:
    loop = loop_of(campaign)
    yield tag("h2", "Independent checks")
    meaning = "is an estimate by another method, from its own runs of the simulators."
    yield defined({"An independent check": meaning})
    if not (found := loop.independent_estimates(estimate, loop.policy())):
        runnable = all(node.run for node in loop.prior.view.surrogates)
        command = " To make one: seqdesign estimate MODEL.py CAMPAIGN --method "
        method = "mfis" if loop.prior.view.surrogates else "subset-simulation"
        yield tag("p", "None was run on this file." + (command + method) * runnable)
    for check in found:
        yield tag("h3", f"{check.found['method']}, {check.at[:16].replace('T', ' ')} UTC")
        shown = ("estimate", "not looked at", "calls", "warning")
        rows = [row for row in wording.estimate_rows(check.found) if row[0] in shown]
        yield table((), [("finding", check.finding), *rows], "short")
