"""Warnings about the scatter that an estimate counts, and the noise that it leaves out."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from seqdesign.probability.streams import stream
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Probability
from seqdesign.sampling.population import Population

_SAMPLES = 4096  # the most samples of a population that are used: enough to see a large change
_SCORES = np.linspace(-5, 5, 41)  # the normal scores over which the noise is averaged
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# A change matters if it passes both two standard errors and this share of the answer.
_OF_A_PROBABILITY, _OF_A_TAIL = 0.1, 0.02
_MOSTLY = 0.5  # warn if more than this share of the event needs a scatter rarer than the runs show


def _with_noise(population: Population, noise: dict[str, float]) -> tuple[float, float]:
    """Return the quantity at the surrogates' medians, without that noise and with it."""
    target, rng = population.target, stream(0, "noise")
    u, weights = population.u[:_SAMPLES], population.weights[:_SAMPLES]
    weights = weights * len(population.u) / len(u)
    # Each sample takes the outputs' noises along a direction of its own.
    signs = {name: rng.choice([-1.0, 1.0], len(u)) for name in noise}
    errors = {name: std * np.outer(_SCORES, signs[name]) for name, std in noise.items()}
    losses = target.loss_of(target.view.with_errors(u, errors))
    losses = np.nan_to_num(losses, nan=population.threshold)
    without = target.measure.value(losses[len(_SCORES) // 2], weights)
    counted = target.measure.value(losses.ravel(), np.outer(_WEIGHTS, weights).ravel())
    return float(without), float(counted)


def about_noise_left_out(estimate: Estimate, population: Population) -> Iterator[str]:
    """Yield a warning if counting the outputs' noise would clearly change the estimate.

    Numerical noise is no part of the risk, but what is taken for noise may be real scatter.
    """
    view, measure = population.target.view, population.target.measure
    noise = {
        name: std
        for node in view.surrogates
        for name in view.major(node)
        if name in node.results
        if (std := max(node.noise_of(name), view.state.predictor(name).findings.noise_found))
    }
    if not noise or view.life:
        return
    without, counted = _with_noise(population.joint or population, noise)
    error = estimate.diagnostics.get("surrogate_std", estimate.std)
    share = _OF_A_PROBABILITY if isinstance(measure, Probability) else _OF_A_TAIL
    if abs(counted - without) > max(2 * error, share * abs(estimate.value)):
        yield (
            f"The noise of {' and '.join(map(repr, noise))} is left out of this estimate. If it "
            f"were counted, the answer would be about {estimate.value + counted - without:.2g}. If "
            "the real structure scatters in this way, declare stochastic=True in place of any "
            "noise_std."
        )


def about_the_tail_of_the_scatter(population: Population) -> Iterator[str]:
    """Yield a warning if most of the event needs rarer scatter than the runs can have shown.

    The runs show the shape of the scatter only out to the score that one of them is expected to
    exceed.
    """
    population = population.joint or population
    view, weights = population.target.view, population.event_weights
    for node in view.surrogates if weights.any() and not view.life else ():
        runs = len(view.points(node))
        for scatter in node.signature.scatters:
            scores = population.u[:, view.layout.u_column(scatter.name)]
            if weights @ (np.abs(scores) > -ndtri(1 / (runs + 1))) > _MOSTLY * weights.sum():
                yield (
                    f"Most of the event needs a value of {scatter.name!r} that is rarer than one "
                    f"in {runs:,}, which is the number of runs. So the answer assumes that the "
                    "tail of the scatter goes on as it begins. Add runs, or check it with MFIS."
                )
