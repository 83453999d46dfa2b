"""Warnings that tell the reader of an estimate what the surrogates found in their results."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from seqdesign.experiment import describe_inputs
from seqdesign.inference.view import View
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.sampling.measures import Probability, TailRisk
from seqdesign.sampling.population import Population
from seqdesign.sampling.scatter import about_noise_left_out, about_the_tail_of_the_scatter
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import NEGLIGIBLE, probability_of_markers, with_unexplored

# Two runs are a close pair if their inputs are within this distance, in standard deviations of all
# the runs' inputs. Without noise they should give nearly the same result.
_CLOSE_PAIR = 0.01
_MOST_NAMED = 3  # the most noisy outputs that get a warning each; the rest share one


def _close_pairs(view: View, name: str, noise_std: float) -> str:
    """Return a sentence on the close pair of runs that best shows an output's noise, or ""."""
    runs = view.state.evidence.best_runs(name)
    runs = runs[runs.ordinary]
    x = runs.x / np.where(runs.x.std(0) > 0, runs.x.std(0), 1.0)
    pairs = KDTree(x).query_pairs(_CLOSE_PAIR, output_type="ndarray")
    one, other = pairs.T
    by_slope = np.linalg.norm(x[one] - x[other], axis=1) * runs.y.std()
    unexplained = np.abs(runs.y[one] - runs.y[other]) - by_slope
    if not len(pairs) or unexplained.max() < noise_std:
        return ""
    named = view.state.simulator_of(name).signature.named
    first, second = (
        f"{runs.y[i]:.8g} at {describe_inputs(named(runs.x[i]))}"
        for i in pairs[unexplained.argmax()]
    )
    return f" It is {first}, but {second}: check that pair."


def _about_noise(view: View, found: dict[str, float]) -> Iterator[str]:
    for name, std in list(found.items())[:_MOST_NAMED]:
        yield (
            f"{name!r} scatters by about {std:.2g}, as from meshing, rounding or a solver's "
            f"tolerance.{_close_pairs(view, name, std)} The estimate is for the response without "
            "that noise. Declare it with noise_std, or with stochastic=True if it is part of the "
            "risk."
        )
    if rest := list(found)[_MOST_NAMED:]:
        yield f"So do {', '.join(map(repr, rest))}."


def _with_rounding(estimate: Estimate, population: Population) -> Estimate:
    """Warn of results that look rounded, and allow for the chance that they are exact.

    Counts, for example, look rounded but are exact. If the rounded results fail clearly more often,
    the difference is counted as unexplored, so that a verdict allows for it.
    """
    target = population.target
    steps = {name: p.findings.step for name, p in target.view.predictors.items() if p.findings.step}
    if not steps:
        return estimate
    listed = ", ".join(f"{name!r} to steps of {step:.6g}" for name, step in steps.items())
    stds = ", ".join(f"{step / math.sqrt(12):.2g}" for step in steps.values())
    text = (
        f"The results are rounded: {listed}, which is a noise of {stds}. The estimate is for the "
        "response before rounding."
    )
    if isinstance(target.measure, Probability):
        loss = target.loss_of(target.view.as_rounded(population.u, target.worst))
        both = target.measure.value(np.array([loss, population.defined_loss]), population.weights)
        if (excess := float(both[0] - both[1])) > NEGLIGIBLE * estimate.value:
            estimate = with_unexplored(estimate, rounding=excess)
            text += (
                f" The rounded results reach the limit more often, by {excess:.2g}. If they are "
                "exact, such as counts, put the limit halfway between two steps."
            )
    estimate = replace(estimate, diagnostics={**estimate.diagnostics, "rounded_to": steps})
    return with_warnings(estimate, text)


def about_spikes(target: Target) -> Iterator[str]:
    """Yield a warning for each output with spikes, if the quantity is a VaR or a CVaR.

    A tail is made of the highest peaks, so narrow peaks matter more to it than to a probability.
    """
    predictors = target.view.predictors if isinstance(target.measure, TailRisk) else {}
    for name, predictor in predictors.items():
        if count := predictor.findings.spikes:
            yield (
                f"{name!r} has spikes: {count} of its results are far from what the others "
                "predict. A tail can be made of such spikes between the runs, so the interval may "
                "be too narrow. Check it with CrossEntropy."
            )


def _about_missing_gradients(view: View) -> Iterator[str]:
    for node in (node for node in view.surrogates if node.gradients):
        each = [view.state.evidence.best_runs(k) for k in view.major(node) if k in node.results]
        if any(runs.ordinary.any() and not runs.has_gradient.any() for runs in each):
            yield (
                f"{node.name!r} is declared with gradients=True, but none of its runs gave a "
                "gradient, so more runs are needed. It must return a tensor that autograd can "
                "follow back to its inputs: look for item(), float() or NumPy."
            )


def with_findings(estimate: Estimate, population: Population) -> Estimate:
    view = population.target.view
    predictors = view.predictors
    estimate = _with_rounding(estimate, population)
    estimate = with_unexplored(estimate, markers=probability_of_markers(view))
    noise = {
        name: p.findings.noise_found for name, p in predictors.items() if p.findings.noise_found
    }
    if noise:
        estimate = replace(estimate, diagnostics={**estimate.diagnostics, "noise_std": noise})
    others = (f"{name!r} {text}" for name, p in predictors.items() for text in p.findings.remarks)
    spikes = about_spikes(population.target)
    scatter = (
        *about_noise_left_out(estimate, population),
        *about_the_tail_of_the_scatter(population),
    )
    gradients = _about_missing_gradients(view)
    return with_warnings(
        estimate, *_about_noise(view, noise), *scatter, *others, *spikes, *gradients
    )
