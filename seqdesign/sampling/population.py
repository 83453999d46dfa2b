"""Importance samples over every region that may matter, given what is known now.

After Agrell and Dahl (2021), section 4.3 and appendix B: a mixture of normals at design points.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from seqdesign.graph.nodes import Surrogate
from seqdesign.inference.calibration_bias import CalibrationBias, calibration_bias
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.normal_moments import on_arrays
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import HUGE, Array
from seqdesign.sampling import design_points
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.climbing import Climber, everywhere
from seqdesign.sampling.design_points import DesignPoints, Margin
from seqdesign.sampling.margins import Margins, adverse_loss, margins
from seqdesign.sampling.measures import Probability, TailRisk
from seqdesign.sampling.proposals import Box, draw
from seqdesign.sampling.rare_values import SECANT, rare_values, stepped_columns
from seqdesign.sampling.reach import InputScores
from seqdesign.sampling.target import Target
from seqdesign.sampling.weighted import effective_size
from seqdesign.surrogates.predictor import Predictor

# Sample sizes. With few inputs the wide density reaches every region, so fewer samples will do.
_FEW_INPUTS = 3
_SAMPLES_IF_FEW, _SAMPLES = 2048, 4096
_GIVEN_SAMPLES = 2048  # for the inputs alone; few, because the joint samples give the value
_WITH_NO_INPUT = 2  # with no random input, all samples are alike
_PILOT_SAMPLES = 2048  # for a first estimate of a tail's threshold
_STDS_A_PILOT = 3  # each round of pilot samples can move that threshold this many stds further out
_LEVEL_SAMPLES = 2000  # for each level of the cross-entropy method
# The search for design points. It can be rough, since they only place a proposal.
_STARTS = 13
_ITERATIONS_IF_FEW, _ITERATIONS = 4, 8
_TOLERANCE, _STEP, _REACH = 0.15, 1e-3, 14
_ARRIVED = 0.7  # standard deviations from the limit state, within which a search has found it
_CAUTION = 2.5  # design points are also sought where the unknowns turn out this many stds badly
# Steep modes are sought at this many corners of a cube, whose half-width exceeds the distance of
# the nearest design point by the second number. About a sixth of the corners lie behind any plane
# at that distance.
_CORNERS, _CORNER_MARGIN = 64, 0.7
_CORNER_STARTS = 10  # the most failing corners and runs from which a search is started
# The share of the samples that is drawn from each part of the proposal:
_ADVERSE_SHARE = 0.35  # for the design points at which the unknowns turn out badly
_DEFENSIVE_SHARE = 0.3  # for the inputs' own density and a wide one
_PILOT_DEFENCE, _BLIND_DEFENCE = 0.7, 0.9  # the same, for a pilot and if no design point is found
_LEARNED_SHARE = 0.6  # for a density fitted to an earlier population's event
_CLIMBED_SHARE = 0.5  # for a density found by the cross-entropy method
_JOINT_SHARE = 0.4  # for the inputs at which joint samples with the parameters failed
_RARE_SHARE = 0.4  # for the rare values of discrete inputs
_FAINT = 1e-4  # a rare value gets no samples below this share of the likeliest one's chance
# Radii for the wide density, if only adverse design points were found, and if none was.
_ADVERSE_RADIUS, _BLIND_RADIUS = 6.0, 7.0
# Fitting a density to the event:
_FITTED, _FEWEST_FITTED = 600, 20  # the samples drawn for the fit, and the distinct ones it needs
# The fit's least variance, which is safe since it is blended with a wider density.
_NARROWEST = 0.01
_POOR = 1 / 40  # refit if the event's effective sample size is below this share of the samples
# The most columns of ``e`` for which their number alone calls for the cross-entropy method. With
# more surrogates, it would take most of the time of each step.
_MOST_CLIMBED = 8
_FAILING_POINTS = 6  # draws of the parameters from the event, each tried at every input sample
UNDEFINED = 0.01  # a NaN region under this share of the event's probability changes no answer


@dataclass(frozen=True, eq=False)
class Population:
    """``n`` weighted points ``u``, with their median ``loss`` and their ``margins``.

    Attributes:
        trials, scale_error: as in ``Draws``.
        joint: if ``e`` holds parameters, the population that has them in ``u`` instead.
        failing_parameters: if there is a ``joint`` population, the density of the parameters within
            the event, in that population's coordinates.
    """

    target: Target
    proposal: NormalMixture | Box
    design_points: Array
    threshold: float
    u: Array
    weights: Array
    loss: Array
    margins: Margins
    trials: float
    scale_error: float
    joint: "Population | None" = None
    failing_parameters: NormalMixture | None = None

    @cached_property
    def point_stds(self) -> Array:
        """The weighted std of each point's contribution to the value. Their sum is sqrt(H3)."""
        eta, sigma, _ = self.margins
        return self.weights * on_arrays(self.target.measure.point_std, eta, sigma)

    @cached_property
    def event_weights(self) -> Array:
        """Each point's contribution to the probability of the event, or of the tail."""
        return self.weights * ndtr(-self.margins.eta)

    @cached_property
    def calibration_bias(self) -> CalibrationBias:
        """The calibration bias, which is empty unless the parameters are among the inputs."""
        view = self.target.view
        if not view.state.emulated_tests:
            return CalibrationBias([])
        influence = self.target.measure.influence(self.defined_loss, self.weights)
        return calibration_bias(view, self.u, self.weights, influence)

    @property
    def defined_loss(self) -> Array:
        """The loss, with a NaN taken to lie at the threshold."""
        return np.nan_to_num(self.loss, nan=self.threshold)

    @property
    def poor(self) -> bool:
        """Whether the effective number of samples in the event is too small a share of all."""
        return effective_size(self.event_weights) < _POOR * len(self.u)

    def check_defined(self) -> None:
        """Raise the node's own error if the region where the loss is NaN could matter."""
        undefined = np.isnan(self.loss)
        if self.weights @ undefined > UNDEFINED * self.weights @ (self.loss >= self.threshold):
            self.target.view.output(self.u[[np.argmax(self.weights * undefined)]], strict=True)

    def event_mixture(self, rng: np.random.Generator) -> NormalMixture | None:
        """Return a density fitted to the event, or None if too few of the samples lie in it."""
        if not self.event_weights.any():
            return None
        chance = self.event_weights / self.event_weights.sum()
        index, repeats = np.unique(rng.choice(len(self.u), _FITTED, p=chance), return_counts=True)
        if len(index) <= _FEWEST_FITTED:
            return None
        sharp = bool(self.target.view.used_parameters)
        return fit_mixture(self.u[index], np.log(repeats), rng, _NARROWEST, sharp)

    def blended(
        self, other: NormalMixture | None, share: float, count: int, rng: np.random.Generator
    ) -> "Population":
        """Draw a new population, with a ``share`` of its samples from the density ``other``."""
        proposal = self.proposal
        if other is not None and isinstance(proposal, NormalMixture):
            proposal = proposal.blend(other, share)
        return _draw(self.target, proposal, self.design_points, count, rng)

    def redrawn(self, count: int, rng: np.random.Generator) -> "Population":
        """Draw a new population, partly from a density fitted to this one's event."""
        learned = self.event_mixture(rng) if isinstance(self.proposal, NormalMixture) else None
        return self.blended(learned, _LEARNED_SHARE, count, rng)

    def climbed(self, rng: np.random.Generator) -> "Population":
        """Draw a new population, partly by the cross-entropy method, which needs no gradient."""
        loss = everywhere(partial(_median_loss, self.target))
        climb = Climber(self.target, _LEVEL_SAMPLES).climb(loss, None, lambda _: rng)
        found = climb.proposal if climb.reached else None
        return self.blended(found, _CLIMBED_SHARE, len(self.u), rng)


def _search(target: Target, margin: Margin, starts: Array, iterations: int) -> DesignPoints:
    furthest = float(np.linalg.norm(starts, axis=1).max(initial=0.0))
    steps = np.full(target.layout.u_size, _STEP)
    steps[stepped_columns(target.view)] = SECANT
    return design_points.search(
        margin,
        starts,
        iterations=iterations,
        tolerance=_TOLERANCE,
        step=steps,
        reach=max(_REACH, furthest + design_points.LONGEST_STEP),
        cheap=True,
    )


def jump_points(target: Target, node: Surrogate, boundary: Predictor, starts: Array) -> Array:
    """Return the design points of a boundary at which an output jumps.

    They need a search of their own, because the slope of the loss does not lead to a jump.
    """
    found = _search(target, lambda u, _: target.view.latent(node, boundary, u), starts, _ITERATIONS)
    return found.points[found.offsets < _ARRIVED]


def _runs_on_pieces(target: Target) -> Iterator[Array]:
    """Yield the ``u`` of the runs of each simulator that has kinks, nearest the origin first."""
    view = target.view
    for node in () if view.parameters else view.surrogates:
        if any(view.state.predictor(name).findings.kinked for name in view.major(node)):
            u = InputScores(view, node).locate(view.points(node))
            yield u[np.argsort(np.linalg.norm(u, axis=1))]


def _of_steep_modes(
    target: Target, threshold: float, known: Array, rng: np.random.Generator
) -> Array:
    """Return design points found from failing runs and corners that no known mode explains.

    With many inputs, a mode that sets in steeply shows no slope at any start near the origin.
    """
    d = target.layout.u_size
    radius = _CORNER_MARGIN + (np.linalg.norm(known[0]) if len(known) else _ADVERSE_RADIUS)
    corners = radius * rng.choice([-1.0, 1.0], (_CORNERS, d))
    corners = np.vstack([*_runs_on_pieces(target), corners])
    corners = corners[target.loss(corners) >= threshold]
    starts = corners[(corners @ known.T < (known**2).sum(1)).all(1)][:_CORNER_STARTS]
    if not len(starts):
        return starts
    iterations = _ITERATIONS + math.ceil(radius * d**0.5 / design_points.LONGEST_STEP)
    found = _search(target, lambda u, _: threshold - target.loss(u), starts, iterations)
    near = np.linalg.norm(found.points, axis=1) < radius + _CORNER_MARGIN
    return found.points[near & (found.offsets < _ARRIVED)]


def _of_single_periods(target: Target, threshold: float, starts: Array) -> Array:
    """Return the design points of failure in the first and the last period of a life.

    The inputs that are drawn afresh in each period are held at their medians. The reliability index
    of the whole life jumps at such a mode, so its slope does not lead there.
    """
    view, single = target.view, target.in_one_period()
    held = [view.time_column, *view.fresh_columns]
    ends = np.zeros((len(starts), len(held)))
    ends[:, 0] = np.where(np.arange(len(starts)) % 2, -_REACH, _REACH)

    def margin(u: Array, start: Array) -> Array:
        u = u.copy()
        u[:, held] = ends[start]
        return threshold - single.loss(u)

    found = _search(target, margin, starts, _ITERATIONS)
    points = found.points[found.offsets < _ARRIVED]
    points[:, held] = 0.0
    return points


def _is_one_smooth_gp(target: Target) -> bool:
    """Return whether the quantity's node is itself a surrogate's output, with no kink or life.

    Such a node has no steep mode that the usual starts would miss.
    """
    predictor = target.view.predictors.get(target.quantity.node)
    return not (predictor is None or predictor.findings.kinked or target.view.life)


def _at_rare_values(target: Target, threshold: float) -> NormalMixture | None:
    """Return a mixture with a normal at the design point of each rare discrete value, or None."""
    if not (held := rare_values(target.view)):
        return None
    columns, scores, stds = map(np.array, zip(*held, strict=True))

    def placed(u: Array, start: Array) -> Array:
        u = u.copy()
        u[np.arange(len(u)), columns[start]] = scores[start]
        return u

    def margin(u: Array, start: Array) -> Array:
        return threshold - target.loss(placed(u, start))

    found = _search(target, margin, np.zeros((len(held), target.layout.u_size)), _ITERATIONS)
    fails = found.at_start <= 0
    points = placed(np.where(fails[:, None], 0.0, found.points), np.arange(len(held)))
    chances = stds * ndtr(-np.linalg.norm(points, axis=1)) * (fails | (found.offsets < _ARRIVED))
    kept = np.flatnonzero(chances > _FAINT * chances.max())
    parts = [held[i].component(math.sqrt(chances[i] / chances.max()), points[i]) for i in kept]
    return NormalMixture(parts) if parts else None


def _design_point_mixture(
    target: Target, threshold: float, rng: np.random.Generator
) -> tuple[NormalMixture, Array]:
    """Return the proposal, and the design points of the median limit state."""
    d = target.layout.u_size
    starts = np.vstack([design_points.spread_starts(_STARTS, d, rng) for _ in range(2)])
    caution = np.repeat([0.0, _CAUTION], _STARTS)

    def margin(u: Array, start: Array) -> Array:
        return threshold - adverse_loss(target, u, caution[start])

    iterations = _ITERATIONS_IF_FEW if d <= _FEW_INPUTS else _ITERATIONS
    found = _search(target, margin, starts, iterations)

    def reached(stds: float) -> Array:
        points = found.points[(caution == stds) & (found.offsets < _ARRIVED)]
        return points[design_points.distinct(points)]

    median, adverse = reached(0.0), reached(_CAUTION)
    others = [jump_points(target, *pair, starts[:_STARTS]) for pair in target.view.boundaries]
    if d > _FEW_INPUTS and found.at_start[0] > 0 and not _is_one_smooth_gp(target):
        others.append(_of_steep_modes(target, threshold, median, rng))
    if target.view.life and target.view.periods.fresh:
        others.append(_of_single_periods(target, threshold, starts[:_STARTS]))
    median = np.vstack([median, *others])
    median = median[design_points.distinct(median)]
    origin_fails = found.at_start[[0, _STARTS]] <= 0
    mixtures = [
        NormalMixture.around(np.vstack([points, np.zeros((int(fails), d))])).curved()
        for points, fails in zip((median, adverse), origin_fails, strict=True)
        if len(points) or fails
    ]
    if mixtures:
        radius = float(np.linalg.norm(median[0])) if len(median) else _ADVERSE_RADIUS
        proposal = (
            mixtures[0].blend(mixtures[-1], _ADVERSE_SHARE).defended(_DEFENSIVE_SHARE, radius)
        )
    else:
        proposal = NormalMixture.nominal(d).defended(_BLIND_DEFENCE, _BLIND_RADIUS)
    if rare := _at_rare_values(target, threshold):
        proposal = proposal.blend(rare, _RARE_SHARE)
    return proposal, median


def _median_loss(target: Target, u: Array) -> Array:
    """Return the loss at the median of what is unknown, with NaN replaced by the worst loss.

    A NaN must never count as safe. ``_draw`` decides later whether such points matter.
    """
    loss = target.loss(u)
    return np.where(np.isnan(loss), np.nanmax(loss, initial=-HUGE), loss)


def _draw(
    target: Target,
    proposal: NormalMixture | Box,
    centres: Array,
    count: int,
    rng: np.random.Generator,
    failing_points: Array | None = None,
) -> Population:
    measure, correction = target.measure, target.view.u_correction
    u, log_weights, trials, scale_error = draw(proposal, count, rng, correction, sobol=True)
    weights = np.exp(log_weights)
    if isinstance(measure, Probability):
        threshold = measure.limit
    else:
        threshold = float(measure.threshold(_median_loss(target, u), weights))
    loss, found = margins(target, threshold, u, failing_points)
    population = Population(
        target, proposal, centres, threshold, u, weights, loss, found, trials, scale_error
    )
    # A smaller NaN region may be only the error of a GP that has few results.
    if not target.view.surrogates or weights @ np.isnan(loss) >= 0.5:
        population.check_defined()
    # If most of the probability fails, normalising the weights lowers the error, and keeps the
    # estimate from exceeding 1.
    if weights @ (found.eta < 0) > 0.5:
        return replace(population, weights=np.exp(log_weights - logsumexp(log_weights)))
    return population


def first_proposal(
    target: Target, rng: np.random.Generator, box: bool
) -> tuple[NormalMixture | Box, Array]:
    """Return a proposal, and the design points that it is built on."""
    measure, d = target.measure, target.layout.u_size
    if not d:
        return NormalMixture.nominal(0), np.zeros((0, 0))
    if box:
        return Box(d), np.zeros((0, d))
    if isinstance(measure, Probability):
        return _design_point_mixture(target, measure.limit, rng)
    assert isinstance(measure, TailRisk)
    beta = -float(ndtri(measure.probability))
    proposal = NormalMixture.nominal(d).defended(_PILOT_DEFENCE, beta)
    for _ in range(1 + math.floor(max(beta, 0) / _STDS_A_PILOT)):
        u, log_weights, *_ = draw(proposal, _PILOT_SAMPLES, rng, target.view.u_correction, True)
        threshold = measure.threshold(_median_loss(target, u), np.exp(log_weights))
        proposal, centres = _design_point_mixture(target, float(threshold), rng)
    return proposal, centres


def given_parameters(
    target: Target, joint: Population, count: int, rng: np.random.Generator, box: bool = False
) -> Population:
    """Sample the inputs alone, guided by the ``joint`` samples of them and the parameters."""
    layout = target.layout
    proposal, centres = first_proposal(target, rng, box)
    event = joint.event_mixture(rng)
    count = count if layout.inputs else _WITH_NO_INPUT
    if layout.inputs and event is not None and isinstance(proposal, NormalMixture):
        proposal = proposal.blend(event.marginal(layout.input_columns), _JOINT_SHARE)
    failing_points = None
    if joint.event_weights.any():
        chosen = systematic_choice(joint.event_weights, _FAILING_POINTS, rng)
        failing = joint.u[chosen, layout.joint_parameter_columns]
        failing_points = np.zeros((_FAILING_POINTS, layout.e_size))
        failing_points[:, layout.parameter_columns] = target.state.posterior.from_sampling(failing)
    return replace(
        _draw(target, proposal, centres, count, rng, failing_points),
        joint=joint,
        failing_parameters=event and event.marginal(layout.joint_parameter_columns),
    )


def draw_population(
    target: Target, count: int | None, rng: np.random.Generator, box: bool = False
) -> Population:
    if target.view.parameters:
        joint = draw_population(target.joined(), count, rng)
        return given_parameters(target, joint, count or _GIVEN_SAMPLES, rng, box)
    size = count or (_SAMPLES_IF_FEW if target.layout.u_size <= _FEW_INPUTS else _SAMPLES)
    population = _draw(target, *first_proposal(target, rng, box), size, rng)
    view, corners = target.view, 1 < target.layout.e_size <= _MOST_CLIMBED
    # In these cases the loss may have no slope that leads to the event.
    if (
        population.poor
        and not box
        and (view.used_parameters or view.stepped or view.boundaries or view.life or corners)
    ):
        population = population.climbed(rng)
    if population.poor and population.event_weights.any() and not box:
        return population.redrawn(size, rng)  # a narrow or curved region, which unit normals miss
    return population
