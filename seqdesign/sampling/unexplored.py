"""The probability of the inputs that no run covers: beyond the runs, or outside the bounds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from seqdesign.graph.nodes import Field, Surrogate
from seqdesign.inference.view import View
from seqdesign.probability.discrete import Empirical
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.estimate import (
    Estimate,
    event_probability,
    is_probability,
    with_errors,
    with_warnings,
)
from seqdesign.sampling.population import Population
from seqdesign.sampling.proposals import draw
from seqdesign.sampling.reach import FURTHEST, InputScores
from seqdesign.sampling.weighted import NO_FAILURE

NEGLIGIBLE = 0.1  # leaving this share of an event's probability unexplored changes no answer
_SAMPLES = 8192  # for the probability of a region: good to a few per cent
_DEFENCE = 0.4  # the share of those samples spread widely, since the region is known only roughly
_SHORT = 2.5  # an event this many standard deviations beyond every run is an extrapolation
_SIGNIFICANCE = 0.05  # the significance level of the usual 95% interval
_ENOUGH_MODES = 0.99  # warn if a field's modes hold less than this share of its variance
_NEVER = 1e-15  # a GP's probability below this says only that it sees no failure


def _sample_region(
    view: View, node: Surrogate, near: Array, inside: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return weighted points ``u`` at which a surrogate's inputs satisfy ``inside``.

    Args:
        near: points about which the region is thought to lie.
    """
    proposal = NormalMixture.around(near).defended(_DEFENCE)
    u, log_weights, *_ = draw(proposal, _SAMPLES, stream(0, "region"), view.u_correction, True)
    found = inside(np.nan_to_num(view.inputs_of(node, u)))
    return u[found], np.exp(log_weights[found])


def outside_bounds(view: View, node: Surrogate) -> tuple[Array, Array]:
    """Return weighted points ``u`` of ``view.feeding(node)`` at which ``node`` cannot be run."""
    own = view.feeding(node)
    if not own.layout.aleatory:
        centre = np.zeros((1, 0))
        return centre, 1.0 * node.outside(own.inputs_of(node, centre))
    scores = InputScores(own, node)
    crossings = scores.scores(node.limits)[..., None] * scores.steepest
    near = crossings[np.isfinite(node.limits)].reshape(-1, own.layout.u_size)
    return _sample_region(own, node, near if len(near) else crossings[0], node.outside)


def bounded_probabilities(view: View) -> dict[str, float]:
    """Return the probability outside each surrogate's bounds, by the surrogate's name.

    A surrogate is left out if its inputs come from another simulator that has no results.
    """
    return {
        node.name: min(view.exposure * float(outside_bounds(view, node)[1].sum()), 1.0)
        for node in view.surrogates
        if node.bounds and view.feeding(node).has_runs
    }


def probability_of_markers(view: View) -> float:
    """Return the probability of the inputs at which a marker stands in for some result."""
    total, exposure, view = 0.0, view.exposure, view.living(None)
    for node in view.surrogates:
        names = [k for k in view.major(node) if view.state.predictor(k).findings.no_result]
        if not names:
            continue
        inside, runs = partial(view.gives_no_result, names), view.points(node)
        if len(near := InputScores(view, node).locate(runs[inside(runs)])):
            total += float(_sample_region(view, node, near, inside)[1].sum())
    return min(exposure * total, 1.0)


def unrunnable(estimate: Estimate) -> float:
    """Return the probability of the inputs at which some simulator gives no result."""
    causes = "bounds", "crashes", "markers"
    return sum(estimate.unexplored_parts.get(cause, 0.0) for cause in causes)


def with_unexplored(estimate: Estimate, **parts: float) -> Estimate:
    found = {cause: probability for cause, probability in parts.items() if probability > 0}
    return replace(estimate, unexplored_parts=estimate.unexplored_parts | found)


def with_bounds(estimate: Estimate, outside: Mapping[str, float]) -> Estimate:
    """Add the probability ``outside`` each surrogate's bounds, and a warning where it matters."""
    warnings = [
        f"A probability of {probability:.2g} lies outside the bounds of {name!r}, where it cannot "
        "be run. The estimate holds those inputs at the bound, and any of them may fail in truth. "
        "Widen the bounds, or truncate the distributions if such values cannot occur."
        for name, probability in outside.items()
        if probability > NEGLIGIBLE * event_probability(estimate)
    ]
    return with_warnings(
        with_unexplored(estimate, bounds=min(sum(outside.values()), 1.0)), *warnings
    )


def with_input_limits(estimate: Estimate, view: View) -> Estimate:
    """Add the probability that the inputs' own distributions leave out, and warn if it matters.

    That is the probability beyond the range of empirical data, and in the tails that a copula cuts
    off. A field whose modes hold too little of its variance gets a warning too.
    """
    event, warnings, past_data = event_probability(estimate), [], 0.0
    for node in view.nodes:
        if isinstance(law := node.marginal, Empirical):
            past_data += (outside := 2 / (law.size + 1))
            if outside > NEGLIGIBLE * event:
                warnings.append(
                    f"The event may lie beyond the data of {node.name!r}: a new value is outside "
                    f"the range of {law.size:,} samples with a probability of {outside:.2g}, and "
                    "Empirical never gives one. Fit a distribution with the tail that you believe."
                )
        if isinstance(node, Field) and node.kept < _ENOUGH_MODES:
            warnings.append(
                f"The modes of {node.name!r} hold only {node.kept:.1%} of its variance. If failure "
                "follows local extremes, it is underestimated: see whether share= changes it."
            )
    used = {node.name for node in view.nodes}
    cut_off = sum(copula.unreached for copula in view.graph.copulas if used & {*copula.names})
    if cut_off > NEGLIGIBLE * event:
        warnings.append(
            f"A copula cuts off tails with a probability of {cut_off:.2g}, so it cannot show an "
            "event as rare as this."
        )
    return with_warnings(with_unexplored(estimate, data=past_data, copula=cut_off), *warnings)


def beyond_runs(view: View) -> float:
    """Return the largest probability of a region behind a plane that the runs could have missed."""
    radius = FURTHEST
    for node in view.surrogates:
        scores = InputScores(view.joined(), node)
        radius = min(
            radius,
            scores.directions.radius(scores.stands_for(view.explored(node))),
        )
    return min(view.exposure * float(ndtr(-radius)), 1 / 2)


def _out_of_reach(population: Population) -> list[str]:
    """Return the surrogates whose runs all stop well short of the main part of the event."""
    mixture = population.event_mixture(stream(0, "centre"))
    if mixture is None:
        return []
    view, centre, names = population.target.view, mixture.means[[mixture.weights.argmax()]], []
    for node in view.surrogates:
        scores = InputScores(view, node)
        (own,) = scores.locate(node.clip(np.nan_to_num(view.inputs_of(node, centre))))
        distance = np.linalg.norm(own)
        if (scores.locate(view.explored(node)) @ own).max() < (distance - _SHORT) * distance:
            names.append(node.name)
    return names


def resting_on_runs(estimate: Estimate, population: Population, beyond: float) -> Estimate:
    """Warn if no run has come near the event, and bound its probability by ``beyond``.

    ``beyond`` is the probability that the runs could have missed. The bound is needed because a GP
    that has seen no failure can be arbitrarily sure, and more samples of that GP prove nothing.
    """
    failure = is_probability(estimate)
    population = population.joint or population
    at_medians = population.weights @ (population.margins.eta < 0)
    if failure and at_medians < _NEVER:
        warning = NO_FAILURE
    elif names := _out_of_reach(population):
        warning = (
            f"No run of {' or '.join(map(repr, names))} comes near the event, so the value is an "
            "extrapolation. Go on with a campaign, or check it with MFIS."
        )
    else:
        return estimate
    estimate = replace(estimate, warnings=tuple(dict.fromkeys([warning, *estimate.warnings])))
    if not failure or estimate.value >= 0.5:
        return estimate
    # This many plain Monte Carlo samples without a failure would give the same bound.
    trials = math.log(_SIGNIFICANCE) / math.log1p(-beyond)
    bounded = replace(
        estimate,
        epistemic_std=max(estimate.epistemic_std, 1 / trials),
        sampling_std=estimate.sampling_std if estimate.value else 0.0,
    )
    return with_errors(bounded, trials=trials)
