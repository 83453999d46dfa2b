"""A quantity and its distribution over what is unknown, by weighted double-loop Monte Carlo.

The value is computed from joint samples of the random inputs and the parameters, and is averaged
over the surrogates' errors. A second double loop, with the parameters in its outer loop, gives the
spread. ``unscented`` gives the estimate of Agrell and Dahl (2021), eqs. 30 and 31, instead.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from seqdesign.probability.mixtures import Component, NormalMixture
from seqdesign.probability.sigma_points import SigmaPoints
from seqdesign.probability.streams import sobol_normal
from seqdesign.probability.tensors import Array
from seqdesign.sampling import inner_loop
from seqdesign.sampling.estimate import Estimate, with_errors, with_spread, with_warnings
from seqdesign.sampling.measures import Probability, TailRisk
from seqdesign.sampling.population import Population
from seqdesign.sampling.proposals import draw
from seqdesign.sampling.spread import Spread
from seqdesign.sampling.stated_error import stated_error
from seqdesign.sampling.weighted import CERTAIN_FAILURE, importance, one_sided, shares

# The limit on eta for pruning: beyond it, a sample changes sides with a chance under 3e-5.
TAU = 4.0
# The share of the outer draws that come from a wide normal. They reach about 6 standard deviations,
# which plain draws do not.
_WIDE_SHARE = 0.2
_WIDE_RADIUS = 3  # added in quadrature to the typical radius of a draw, to give that wide normal
_EVENT_SHARE = 0.3  # the share of the outer draws at parameter values that lead to the event
_ERROR_SHARE = 0.15  # the share at those errors of the surrogates that give most of the mean


@dataclass(frozen=True)
class Effort:
    """The sizes of the loops.

    Attributes:
        draws: the number of draws of the surrogates' errors. The loop over the parameters takes
            twice as many.
        kept: how many of the samples whose side is in doubt are evaluated at each draw.
        thorough: whether to make every check. Without it an estimate is good enough to choose the
            next experiment by.
    """

    draws: int
    kept: int
    tau: float = TAU
    thorough: bool = False


def unscented(population: Population, kept: int, tau: float) -> Estimate:
    """Return the paper's estimate: the mean over the sigma points, with H1 as its variance."""
    sigma = SigmaPoints(population.target.layout.e_size)
    pruning = inner_loop.prune(population, tau, kept)
    points = inner_loop.as_given(population, pruning, sigma.points)
    even = np.full(len(sigma.points), 1 / len(sigma.points))
    values, error = inner_loop.values_at(population, pruning, points, even)
    mean, variance = sigma.moments(values)
    # Clip the mean. From three dimensions on, the centre's weight is negative, so the mean of
    # probabilities could lie outside [0, 1].
    value = float(np.clip(mean, values.min(), values.max()))
    return Estimate(
        quantity=population.target.quantity,
        value=value,
        epistemic_std=math.sqrt(variance),
        sampling_std=error,
    )


def _failing_errors(population: Population) -> NormalMixture:
    """Return a unit normal at the surrogates' errors that make a typical doubtful sample fail.

    Those errors are near zero once the limit state is learned. They are large if a region of high
    probability is still in doubt.
    """
    eta = np.maximum(population.margins.eta, 0.0)
    chances = population.weights * ndtr(-population.margins.eta)
    doubtful = chances > 0
    errors = eta[doubtful, None] * np.abs(population.margins.direction[doubtful])
    centre = chances[doubtful] @ errors / (chances.sum() or 1.0)
    return NormalMixture([Component(1.0, centre, 1.0)])


def _outer_draws(
    population: Population, effort: Effort, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return draws of ``e`` and their weights, which sum to one."""
    view, size = population.target.view, population.target.layout.e_size
    one_error = (
        isinstance(population.target.measure, Probability) and not population.target.needs_paths
    )
    far = view.parameters or (effort.thorough and one_error)
    if not (size and far):
        count = effort.draws if size else 1
        return sobol_normal(count, size, rng), np.full(count, 1 / count)
    wide = Component(1.0, np.zeros(size), math.sqrt(1 + _WIDE_RADIUS**2 / max(size, _WIDE_RADIUS)))
    proposal = NormalMixture.nominal(size).blend(NormalMixture([wide]), _WIDE_SHARE)
    if population.failing_parameters is not None:
        event = population.failing_parameters.placed(range(len(view.parameters)), size)
        proposal = proposal.blend(event, _EVENT_SHARE)
    if not view.parameters:
        proposal = proposal.blend(_failing_errors(population), _ERROR_SHARE)
    correction = view.e_correction() if view.parameters else None
    e, log_weights, *_ = draw(proposal, effort.draws, rng, correction, sobol=True)
    if correction:
        e = view.state.posterior.from_sampling(e)
    weights = np.exp(log_weights - log_weights.max())
    return e, weights / weights.sum()


class Outer(NamedTuple):
    """The quantity at weighted draws of ``e``, and the inner loop's error in its mean."""

    e: Array
    weights: Array
    values: Array
    error: float

    @property
    def spread(self) -> Spread:
        return Spread.of(self.values, self.weights)


def outer_loop(population: Population, effort: Effort, rng: np.random.Generator) -> Outer:
    view = population.target.view
    e, weights = _outer_draws(population, effort, rng)
    check = bool(view.parameters or (effort.thorough and view.surrogates))
    pruning = inner_loop.prune(population, effort.tau, effort.kept, check)
    if population.target.needs_paths:
        draws = inner_loop.along_paths(population, pruning, e, rng)
    else:
        draws = inner_loop.towards_failure(population, pruning, e)
    return Outer(e, weights, *inner_loop.values_at(population, pruning, draws, weights))


def over_surrogates(
    population: Population, effort: Effort, rng: np.random.Generator
) -> tuple[Estimate, float]:
    """Return the estimate over the surrogates' errors, and the error of its inner loop.

    The population must have no parameter in its ``e``.
    """
    view, measure = population.target.view, population.target.measure
    tail = isinstance(measure, TailRisk)
    outer = outer_loop(population, effort, rng)
    spread, inner_error = outer.spread, outer.error
    error = math.hypot(inner_error, spread.error_of_mean)
    # A VaR or CVaR is unbounded, and under a warp a few paths would dominate its mean. So take its
    # median.
    value = float(spread.quantiles([0.5])[0]) if tail else spread.mean
    estimate = Estimate(
        quantity=measure.quantity, value=value, sampling_std=error, warnings=measure.warnings
    )
    certain = (population.margins.eta < -effort.tau).all()
    if not tail and (certain or not spread.values.any()):
        estimate = one_sided(measure.quantity, float(certain), population.trials)
    elif not tail and (population.margins.eta < 0).all():  # every sample fails at the medians
        estimate = with_warnings(estimate, CERTAIN_FAILURE)
    estimate = replace(
        estimate,
        uncertainty=shares(
            view.layout.epistemic, population.point_stds @ population.margins.direction**2
        ),
        sensitivity=shares(view.layout.u_nodes, importance(population.u, population.event_weights)),
    )
    if not (view.surrogates or population.calibration_bias.std):
        return estimate, inner_error
    spread, floor, drift = stated_error(population, value, spread, effort.thorough)
    return with_spread(with_errors(estimate, std_floor=floor, drift=drift), spread), inner_error


def _with_nothing_random(estimate: Estimate, population: Population) -> Spread:
    """Return the spread over the parameters for a model that has no random input.

    Given the parameters, the structure either fails or does not, and a VaR or CVaR is simply the
    node's value.
    """
    measure, joint = population.target.measure, population.joint
    if isinstance(measure, Probability):
        return Spread.of_an_event(estimate.value)
    assert joint is not None
    return Spread.of(measure.sign * joint.defined_loss, joint.weights)


def with_parameters(
    estimate: Estimate, population: Population, effort: Effort, rng: np.random.Generator
) -> Estimate:
    """Add to an estimate the spread of a population that has the parameters in its ``e``."""
    view = population.target.view
    if not view.layout.inputs:
        spread = _with_nothing_random(estimate, population)
    else:
        spread = outer_loop(population, replace(effort, draws=2 * effort.draws), rng).spread
    if view.layout.inputs and (
        isinstance(population.target.measure, Probability)
        and spread.std < spread.mean
        and estimate.value
    ):
        # Draws that differ little have the same inner-loop error. Remove it by rescaling them to
        # the estimate's value, which is more accurate than their own mean.
        values = np.minimum(spread.values * estimate.value / spread.mean, 1.0)
        spread = Spread(values, spread.weights)
    inputs = [name for name in estimate.sensitivity if name in view.layout.owners]
    estimate = replace(
        estimate,
        uncertainty=shares(
            view.layout.epistemic, population.point_stds @ population.margins.direction**2
        ),
        sensitivity=shares(inputs, np.array([estimate.sensitivity[name] for name in inputs])),
        warnings=(*estimate.warnings, *view.state.posterior.warnings),
        diagnostics={**estimate.diagnostics, "surrogate_std": estimate.epistemic_std},
    )
    return with_spread(estimate, spread)


def double_loop(population: Population, effort: Effort, rng: np.random.Generator) -> Estimate:
    estimate, _ = over_surrogates(population.joint or population, effort, rng)
    return with_parameters(estimate, population, effort, rng) if population.joint else estimate
