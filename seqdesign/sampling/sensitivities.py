"""The derivatives of a quantity, by finite differences on common samples of the surrogates.

A finite difference detects that a jump or a collapse has moved, which the slope of the loss does
not. A probability is differenced through its reliability index. That index is nearly linear, so the
steps can be long enough to move many samples across the limit.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm

from seqdesign.errors import InputError
from seqdesign.graph.nodes import DesignVariable, Surrogate
from seqdesign.inference.changes import Change
from seqdesign.inference.view import View
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import ConditionalValueAtRisk, Probability, exceeded_with
from seqdesign.sampling.population import Population
from seqdesign.sampling.stated_error import H3_INTEGRAL, LEAST_COHERENCE
from seqdesign.sampling.target import Target

_CHANGE = 0.3  # the change in the event's log probability that a step aims for
_ADJUSTMENTS = 8  # the most times that a step is shortened
_SHORTEST = 0.2  # one adjustment leaves at least this share of the step
_PILOT = 2048  # samples on which a step is chosen
_NEAR = (
    3.0  # A step can move only the worst samples, up to this multiple of the event's probability.
)
_ELSEWHERE = 0.1  # this share of the samples is chosen from all, since a jump may lie anywhere
_GROUPS = 16  # the groups of samples that a jackknife leaves out in turn, for the sampling error
_POINTS = 48  # the number of points at which the error of a surrogate's slope is evaluated
_ALMOST = 1e-12  # a probability is kept this far below one, so that its index is finite


@dataclass(frozen=True)
class Derivative:
    """How much a quantity changes for each unit of one number of the model.

    Attributes:
        value: the derivative, or NaN if it cannot be known.
        std: its standard error, from the sampling and the surrogates. It is infinite if the
            derivative cannot be known.
        at: the present value of that number.
        note: why it cannot be known, if so.
    """

    value: float
    std: float
    at: float
    note: str = ""


class _Samples(NamedTuple):
    u: Array
    weights: Array
    loss: Array


class Sensitivities:
    """Computes the derivatives of one estimate with respect to numbers of the model.

    Args:
        population: the joint samples from which ``estimate`` was made.
        samples: the most of them that are evaluated again for each change.
    """

    def __init__(
        self, population: Population, estimate: Estimate, samples: int, rng: np.random.Generator
    ) -> None:
        self._population, self._estimate, self._count, self._rng = (
            population,
            estimate,
            samples,
            rng,
        )
        self._target, self._measure = population.target, population.target.measure
        self._view, self._threshold = population.target.view, population.threshold
        self._is_probability = isinstance(self._measure, Probability)
        self._event = float(population.weights @ (population.defined_loss >= self._threshold))

    def _loss_at(self, shares: list[float]) -> list[Array]:
        """Return the losses that are exceeded with these multiples of the event's probability."""
        population = self._population
        chances = [share * self._event for share in shares]
        return exceeded_with(chances, population.defined_loss, population.weights)

    def _thinned(self, count: int) -> _Samples:
        population = self._population
        near = population.weights * (population.defined_loss >= self._loss_at([_NEAR])[0])
        chances = (1 - _ELSEWHERE) * near / near.sum() + _ELSEWHERE / len(near)
        index = np.unique(systematic_choice(chances, count, self._rng))
        # A sample that is certain to be chosen keeps its own weight.
        weights = population.weights[index] / np.minimum(count * chances[index], 1)
        return _Samples(population.u[index], weights, population.defined_loss[index])

    @cached_property
    def _samples(self) -> _Samples:
        return self._thinned(self._count)

    @cached_property
    def _pilot(self) -> _Samples:
        return self._thinned(_PILOT)

    def _loss(self, view: View, samples: _Samples) -> Array:
        loss = Target(view, self._measure).loss(samples.u)
        return np.where(np.isnan(loss), samples.loss, loss)

    # The step

    def _stencil(self, change: Change, step: float) -> tuple[list[View], Array]:
        """Return two changed views, and the difference weights of them and the unchanged view."""
        low, high = change.limits
        if low <= change.value - step and change.value + step <= high:
            offsets, weights = [-step, step], [-1 / 2, 1 / 2, 0.0]
        else:
            step = step if change.value - step < low else -step
            offsets, weights = [step, 2 * step], [2.0, -1 / 2, -3 / 2]
        views = [change.applied(self._view, change.value + offset) for offset in offsets]
        return views, np.array(weights) / step

    def _chosen_stencil(self, change: Change) -> tuple[list[View], Array]:
        step, pilot = change.longest_step, self._pilot
        for _ in range(_ADJUSTMENTS):
            try:
                views, _ = self._stencil(change, step)
            except InputError:  # No distribution of its kind has such moments.
                step *= _SHORTEST
                continue
            losses = np.array([pilot.loss, *(self._loss(view, pilot) for view in views)])
            rarer = (losses >= self._threshold) ^ (self._event > 1 / 2)
            chances = np.log(rarer @ pilot.weights + TINY)
            if (moved := np.abs(chances - chances[0]).max()) < 2 * _CHANGE:
                break
            step *= max(_CHANGE / moved, _SHORTEST)
        return self._stencil(change, step)

    # The difference

    def _values(self, losses: Array, weights: Array) -> Array:
        """Return the quantity for each row of losses, on a scale on which it is nearly linear."""
        values = self._measure.value(losses, weights)
        if not self._is_probability:
            return values
        scores = ndtri(values.clip(TINY, 1 - _ALMOST))
        return scores * norm.pdf(ndtri(min(self._estimate.value, 1 - _ALMOST)))

    def _difference(self, views: list[View], stencil: Array) -> tuple[float, float]:
        """Return the slope, and its error from the sampling and from the length of the step."""
        samples = self._samples
        losses = np.array([*(self._loss(view, samples) for view in views), samples.loss])
        values = self._values(losses, samples.weights)
        groups = np.arange(len(samples.u)) % _GROUPS
        kept = (samples.weights * (groups != k) * _GROUPS / (_GROUPS - 1) for k in range(_GROUPS))
        jackknife = [self._values(losses, weights) @ stencil for weights in kept]
        sampling = math.sqrt((_GROUPS - 1) * np.var(jackknife))
        # For the truncation error, assume that the Taylor terms shrink by a constant factor.
        in_order = values[[0, 2, 1] if not stencil[2] else [2, 0, 1]]
        bend, rise = abs(np.diff(in_order, 2)[0]), abs(in_order[2] - in_order[0])
        truncation = bend**2 / (bend + rise + TINY) * abs(stencil[1])
        return float(values @ stencil), math.hypot(sampling, truncation)

    # The surrogates' part

    @cached_property
    def _by_errors(self) -> Array:
        """How much each sample moves the quantity, if its loss errs by one standard deviation."""
        population = self._population
        loss, sigma = population.defined_loss, population.margins.sigma
        if isinstance(self._measure, ConditionalValueAtRisk):
            return population.weights * (loss >= self._threshold) * sigma / self._event
        high, low = self._loss_at([1 - _CHANGE, 1 + _CHANGE])
        band = population.weights * (low <= loss) * (loss <= high)
        if not self._is_probability:
            return band / band.sum() * sigma
        smooth = band / (high - low) * np.minimum(sigma, high - low) if high > low else 0 * band
        at_a_jump = population.point_stds / H3_INTEGRAL
        return max(smooth, at_a_jump, key=np.sum)

    def _slope_error(self, views: list[View], stencil: Array) -> float:
        """Return the error in the derivative that comes from errors in the surrogates' slopes."""
        population, whole = self._population, self._by_errors.sum()
        if not whole > 0:
            return 0.0
        index = systematic_choice(self._by_errors, _POINTS, self._rng)
        variance = 0.0
        for name in self._view.layout.surrogates:
            shares = population.margins.direction[index, self._view.layout.e_column(name)]
            if shares.any():
                each = self._view.slope_errors(name, population.u[index], views, stencil)
                each *= np.outer(shares, shares)
                variance += max(each.mean(), LEAST_COHERENCE**2 * each.diagonal().mean())
        return float(whole * math.sqrt(variance))

    def _never_varied(self, node: Surrogate, views: list[View]) -> bool:
        """Return whether the change moves an input that no run varied or gave a gradient for."""
        u = self._pilot.u[:_POINTS]
        moved = (views[0].inputs_of(node, u) != views[1].inputs_of(node, u)).any(0)
        for name in (name for name in self._view.emulated[node] if name in node.results):
            audit = None if name in self._view.minor else self._view.predictors[name].findings.audit
            runs = audit.runs if audit else self._view.state.evidence.best_runs(name)
            if (moved & (np.ptp(runs.x, axis=0) == 0) & np.isnan(runs.gradients).all(0)).any():
                return True
        return False

    def _why_unknown(self, change: Change) -> str:
        graph, survivals = self._view.graph, self._view.state.evidence.survivals
        is_design = isinstance(graph.nodes[change.node], DesignVariable)
        if is_design and any(change.node in graph.ancestors(life.node) for life in survivals):
            return "The survival so far was that of the present design. Use sweep."
        if not 0 < self._event < self._population.weights.sum():
            return "The samples all lie on one side of the limit, so none shows how it would move."
        return ""

    def by(self, change: Change) -> Derivative:
        if change.node not in {node.name for node in self._view.nodes}:
            return Derivative(0.0, 0.0, change.value)
        if why := self._why_unknown(change):
            return Derivative(math.nan, math.inf, change.value, why)
        views, stencil = self._chosen_stencil(change)
        for node in (node for node in self._view.surrogates if self._never_varied(node, views)):
            why = (
                f"The runs of {node.name!r} never varied it, and give no derivative by it. Add "
                "runs at other values, as sweep and train do, or declare gradients=True."
            )
            return Derivative(math.nan, math.inf, change.value, why)
        value, error = self._difference(views, stencil)
        # A derivative shares the probability's relative error.
        if self._is_probability and self._estimate.value:
            estimate = self._estimate
            of_the_mean = estimate.diagnostics.get("surrogate_std", estimate.epistemic_std)
            relative = math.hypot(of_the_mean, estimate.sampling_std) / estimate.value
            error = math.hypot(error, relative * value)
        return Derivative(value, math.hypot(error, self._slope_error(views, stencil)), change.value)
