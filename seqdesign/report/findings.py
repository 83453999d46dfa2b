"""The first part of the report: the answer, where it fails, and what is still uncertain."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

from seqdesign import wording
from seqdesign.campaign.campaign import Campaign, loop_of
from seqdesign.campaign.result import CampaignResult
from seqdesign.campaign.stopping import targets_of
from seqdesign.errors import InputError
from seqdesign.estimators.derivatives import AtOneDesign, table_of
from seqdesign.graph.graph import Graph
from seqdesign.graph.nodes import Parameter, Random
from seqdesign.model.model import state_of
from seqdesign.report import distribution_plots, importance_plots
from seqdesign.report.markup import defined, picture, table, tag
from seqdesign.sampling.design_values import IDLE, DesignPoint
from seqdesign.sampling.estimate import Estimate, is_probability
from seqdesign.sampling.target import Target

_MOST_POINTS = 4  # So many design points get a table each.
_MOST_INPUTS = 6  # The derivatives by so many inputs are listed.
_SAMPLES = 2**14  # These leave an error of a few per cent in the derivatives.
_CAUSES = {
    "beyond": "No run has gone this far. This is the most that one further failure mode with a "
    "flat boundary could add, if it left no trace at any run.",
    "bounds": "The inputs lie outside the range in which the simulator may be run.",
    "crashes": "The simulator gives no result there.",
    "markers": "The simulator gives a marker there, in place of a result.",
    "rounding": "The simulator's rounded results reach the limit, and the response may not.",
    "censored": "The results there are only bounds, which stop short of the limit.",
    "undefined": "A function or a simulator gives NaN there.",
    "data": "An input is given by data, and may go further than they do.",
    "copula": "The copula's library does not compute so far into the tails.",
}


def _decision(campaign: Campaign, result: CampaignResult) -> str:
    quantity = str(campaign.quantity)
    if result.expected_costs is not None:
        return f"The best action is {result.decision or 'not known yet'}."
    if result.decision and result.target is not None and result.confidence is not None:
        return (
            f"This is {result.decision} the target of {wording.target(result.target, quantity)}, "
            f"with a confidence of {wording.confidence(result.confidence)}."
        )
    if not (targets := targets_of(loop_of(campaign).stop)):
        return "No target was set, so nothing has been decided."
    return f"It is not decided against the target of {wording.target(targets[0], quantity)}."


def _terms(result: CampaignResult, has_life: bool) -> dict[str, str]:
    if is_probability(result.estimate):
        when = " at any time in the life that is left, and not in one period" * has_life
        terms = {
            "The value": f"is the probability of failure{when}. It takes in the random inputs and "
            "all that is unknown.",
            "The reliability index": "is the same probability as a count of standard deviations of "
            "a normal distribution: 3.09 is one in a thousand, and higher is safer.",
        }
    else:
        terms = {
            "VaR": "is the value at which the tail of that level begins.",
            "CVaR": "is the mean over that tail.",
        }
    terms["The interval"] = "should hold the truth 19 times in 20, if the model is right."
    if result.confidence is not None and result.decision:
        terms["The confidence"] = (
            "is the probability, given the results, that the truth is on that side."
        )
    return terms | {
        "A campaign": "chooses experiments one by one, until its stop rule is met.",
        "A surrogate": "is a fit that stands in for a simulator, and states its own error.",
    }


def verdict(
    campaign: Campaign, result: CampaignResult, further_warnings: Iterable[str]
) -> Iterator[str]:
    estimate = result.estimate
    value, _, interval = wording.answer(estimate.to_dict()).rpartition("  ")
    yield tag("p", value or interval, "answer")
    if value:
        beta = estimate.reliability_index
        index = f"; reliability index {beta:.2f}" * (0 < estimate.value < 1) if beta else ""
        yield tag("p", interval.strip("()") + index, "interval")
    yield tag("p", _decision(campaign, result), "decision")
    yield defined(_terms(result, loop_of(campaign).policy().belief.view.life is not None))
    yield tag("h2", "Why it stopped")
    if reason := result.stopped_by:
        is_chosen = reason == "decided" and result.expected_costs is not None
        why = wording.NOTHING_PAYS if is_chosen else wording.STOP_REASONS[reason]
        yield tag("p", f"{reason.capitalize()}: {why}.")
    else:
        yield tag("p", "It has not stopped: this is an interim result.", "warning")
    yield tag("p", f"Stop rule: {loop_of(campaign).stop}.")
    yield tag("h2", "Warnings")
    cautions = [wording.WHAT_IF] * loop_of(campaign).what_if + [
        *estimate.warnings,
        *further_warnings,
    ]
    yield "".join(tag("p", text, "warning") for text in cautions) or tag("p", "None.")


def unexplored(estimate: Estimate) -> Iterator[str]:
    yield tag("h2", "What was not looked at")
    if rows := [
        (wording.UNEXPLORED[cause], wording.number(probability, 2), _CAUSES[cause])
        for cause, probability in estimate.unexplored_parts.items()
        if probability
    ]:
        yield tag("p", "Any of this probability may fail in truth. It is not part of the interval.")
        yield table(("where", "probability", "meaning"), rows, "short")
    if estimate.guarantee:
        yield tag("p", estimate.guarantee)
    yield tag("p", "Nothing here checks the model itself: its distributions, simulators and limit.")


def _factor_of(point: DesignPoint, name: str, characteristic: Mapping[str, float]) -> float:
    try:
        return point.partial_factors({name: characteristic[name]})[name]
    except InputError:  # The two values differ in sign.
        return math.nan


def _factor(point: DesignPoint, name: str, characteristic: Mapping[str, float]) -> list[str]:
    if name not in characteristic:
        return ["", ""] if characteristic else []
    factor = _factor_of(point, name, characteristic)
    return [f"{characteristic[name]:.6g}", "none" if math.isnan(factor) else f"{factor:.3f}"]


def _about_small_factors(point: DesignPoint, characteristic: Mapping[str, float]) -> Iterator[str]:
    own = (name for name in point.alpha if name in characteristic)
    if small := [name for name in own if _factor_of(point, name, characteristic) < 1]:
        yield tag(
            "p",
            f"A partial factor is under one for {', '.join(small)}. That is no error: the "
            "characteristic value is already more cautious than the value at this design point, "
            "which is common for an input of little importance. Design codes do not usually go "
            "below one.",
        )


def _named_modes(estimate: Estimate) -> Iterator[str]:
    if not (modes := estimate.mode_probabilities):
        return
    yield tag(
        "p",
        "The result is the worst of several criteria. Each one's own probability is rough, since "
        "the runs were chosen for the whole. They add up to more where criteria fail together.",
    )
    rows = [(name, f"{p:.1e}" if p else "not seen to fail") for name, p in modes.items()]
    yield table(("failure mode", "its own probability"), rows, "short")


def _point_rows(
    point: DesignPoint, graph: Graph, characteristic: Mapping[str, float]
) -> Iterator[Sequence[str]]:
    for name, alpha in sorted(point.alpha.items(), key=lambda item: -abs(item[1])):
        role = "neither" if abs(alpha) < IDLE else "resistance" if alpha > 0 else "load"
        value = f"{wording.design_value(point.inputs.get(name))} {graph.nodes[name].label('unit')}"
        yield name, value, f"{alpha:+.2f}", role, *_factor(point, name, characteristic)


def design_points(
    estimate: Estimate, graph: Graph, characteristic: Mapping[str, float]
) -> Iterator[str]:
    yield tag("h2", "Where it fails" if is_probability(estimate) else "Where the tail begins")
    if not (points := estimate.design_points):
        yield tag("p", "The surrogates show no such place so far.")
        return
    terms = {
        "A design point": "is the likeliest set of values at which one mode of failure sets in, by "
        "the surrogates. Its share is the part of the probability that belongs to it.",
        "Alpha": "is an input's importance there, signed as in EN 1990: it is negative for a load, "
        "more of which is worse, and positive for a resistance. The squares sum to one.",
    }
    header = ["input", "value", "alpha", "acts as"]
    if characteristic:
        header += ["characteristic", "partial factor"]
        terms["A partial factor"] = (
            "takes the characteristic value that the model file gives to the design point: a load "
            "is multiplied by it, and a resistance divided. It belongs to this point's index, and "
            "not to a target's."
        )
    yield defined(terms)
    yield from _named_modes(estimate)
    for number, point in enumerate(points[:_MOST_POINTS], 1):
        index, share = point.reliability_index, point.share
        title = f"Design point {number}" + f", in the mode {point.mode}" * bool(point.mode)
        yield tag("h3", f"{title}: reliability index {index:.2f}, share {share:.0%}")
        yield table(header, _point_rows(point, graph, characteristic), "short")
        yield from _about_small_factors(point, characteristic)
    for point in points[_MOST_POINTS:]:
        yield tag("p", f"Also: {point}.")
    height = importance_plots.height_for(len(points[0].alpha), len(points))
    draw = partial(importance_plots.design_points, estimate)
    yield picture("The importance of each input", draw, (7, height))


def derivatives(campaign: Campaign, estimate: Estimate) -> Iterator[str]:
    if not math.isfinite(estimate.value):
        return
    target = Target.of(state_of(campaign.model), estimate.quantity)
    here = AtOneDesign(target, 0, _SAMPLES)
    shares = estimate.sensitivity
    left_out = sorted(shares, key=lambda name: -shares[name])[_MOST_INPUTS:]
    listed = [c for c in here.changes.values() if c.node not in left_out]
    if not (found := here.derivatives(listed)):
        return
    yield tag("h2", "What would change the answer")
    yield defined(
        {
            "A derivative": "is the change of the answer for each unit of a design variable, or of "
            "an input's mean or standard deviation, by the surrogates. It holds for small changes.",
            "The effect of 1% more": "is the same as a share of the answer.",
        }
    )
    yield table(*table_of(found), "short")
    for name, derivative in found.items():
        if derivative.note:
            yield tag("p", f"{name}: {derivative.note}")
    graph = target.state.graph
    inputs = {*graph.names(Random), *graph.names(Parameter)} & {*target.layout.joined().u_nodes}
    if without := sorted(inputs - {change.node for change in here.changes.values()}):
        yield tag(
            "p",
            f"There is no derivative for {', '.join(without)}. None is computed for an input that "
            "is discrete, that is a parameter, or whose distribution depends on other nodes.",
        )
    if left_out:
        yield tag("p", f"Only the {_MOST_INPUTS} inputs that matter most are listed.")


def uncertainty(campaign: Campaign, estimate: Estimate) -> Iterator[str]:
    yield tag("h2", "What uncertainty remains")
    yield defined(
        {
            "The standard error": "is the standard deviation of the answer. Experiments reduce the "
            "part that comes from the surrogates and from parameters, which is called epistemic. "
            "The rest comes from the sampling in the computation.",
        }
    )
    yield table((), wording.error_rows(estimate.to_dict()))
    node = state_of(campaign.model).graph.nodes[estimate.quantity.node]
    if (unit := node.label("unit")) and not is_probability(estimate):
        yield tag("p", f"These errors are in {unit}.")
    for title, shares in (
        (("unknown", "share of the epistemic part"), estimate.uncertainty),
        (("random input", "share in the event, over all modes"), estimate.sensitivity),
    ):
        if ranked := sorted(shares.items(), key=lambda item: -item[1]):
            yield table(title, [(name, f"{share:.1%}") for name, share in ranked], "short")
    if estimate.draws is not None:
        draw = partial(distribution_plots.distribution, estimate)
        yield picture("The distribution of the answer", draw, (7, 2.6))
    model = campaign.model
    if parameters := state_of(model).graph.names(Parameter):
        prior = "is what was believed of a parameter before the results."
        yield defined({"The prior": prior, "The posterior": "is what is believed after them."})
    for name in parameters:
        draw = partial(distribution_plots.posterior, model, name)
        yield picture(f"Prior and posterior of {name}", draw, (4.2, 2.4))
