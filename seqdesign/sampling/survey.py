"""Importance samples over every region that may matter, given what is known now."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from seqdesign.errors import InputError
from seqdesign.model.model import Model, state_of
from seqdesign.model.state import State
from seqdesign.model.view import View
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling import design_points
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.climbing import Climber, everywhere
from seqdesign.sampling.margins import Margins, adverse_loss, margins
from seqdesign.sampling.proposals import Box, draw
from seqdesign.sampling.quantities import Failure, Quantity, Tail
from seqdesign.sampling.weighted import effective_size

_STARTS = 13
_FEW_INPUTS = 3  # up to here the wide density reaches every region, so less search will do
_CAUTION = 2.5  # design points are also sought where the unknowns turn out this many stds badly
_FITTED, _FEWEST_FITTED = 600, 20  # samples of the event to which a density is fitted
_LEVEL_SAMPLES = 2000
_POOR = 1 / 40  # effective samples of the event for each sample, below which a proposal is refitted
_WITNESSES = 6  # parameters from the event, at which every sample of the inputs is tried
_GIVEN_SAMPLES = 2048  # of the inputs alone, where joint samples give the value


def view_of(model: Model | State, quantity: Quantity) -> View:
    """The part of the model that the quantity depends on."""
    if not isinstance(model, Model | State) or not isinstance(quantity, Quantity):
        raise InputError(
            "Give a Model, then a quantity such as Failure('margin'); got "
            f"{type(model).__name__} and {type(quantity).__name__}."
        )
    state = state_of(model) if isinstance(model, Model) else model
    if state.graph.node(quantity.node).kind == "measurement":
        raise InputError(f"{quantity.node!r} is a measurement. Ask about the node it measures.")
    view = View(state, [quantity.node])
    if not view.layout.aleatory:
        raise InputError(f"{quantity.node!r} depends on no random input: see model.random().")
    return view


@dataclass(frozen=True, eq=False)
class Survey:
    """``n`` weighted points ``u``, with their median ``loss`` and their ``margins``.

    Attributes:
        trials, scale_error: as in ``Draws``.
        averaged: if ``e`` holds parameters, the survey that has them in ``u`` instead.
        failing_parameters: then also their density within the event, in that survey's coordinates.
    """

    view: View
    quantity: Quantity
    proposal: NormalMixture | Box
    design_points: Array
    threshold: float
    u: Array
    weights: Array
    loss: Array
    margins: Margins
    trials: float
    scale_error: float
    averaged: "Survey | None" = None
    failing_parameters: NormalMixture | None = None

    def doubt(self, eta: Array, sigma: Array) -> Array:
        return self.weights * as_array(self.quantity._doubt(as_tensor(eta), as_tensor(sigma)))

    @cached_property
    def doubts(self) -> Array:
        """Each point's part in the square root of H3."""
        return self.doubt(self.margins.eta, self.margins.sigma)

    @cached_property
    def event_weights(self) -> Array:
        """Each point's part in the probability of the event, or of the tail."""
        return self.weights * ndtr(-self.margins.eta)

    @property
    def poor(self) -> bool:
        """Whether few of the samples speak for the event."""
        return effective_size(self.event_weights) < _POOR * len(self.u)

    def event_mixture(self, rng: np.random.Generator) -> NormalMixture | None:
        """A density fitted to the event, if enough of the samples lie in it."""
        if not self.event_weights.any():
            return None
        chance = self.event_weights / self.event_weights.sum()
        index, repeats = np.unique(rng.choice(len(self.u), _FITTED, p=chance), return_counts=True)
        if len(index) <= _FEWEST_FITTED:
            return None
        return fit_mixture(
            self.u[index], np.log(repeats), rng, 0.01, bool(self.view.used_parameters)
        )

    def blended(
        self, other: NormalMixture | None, share: float, count: int, rng: np.random.Generator
    ) -> "Survey":
        """Fresh samples, a ``share`` of them from another density."""
        proposal = self.proposal
        if other is not None and isinstance(proposal, NormalMixture):
            proposal = proposal.blend(other, share)
        return _draw(self.view, self.quantity, proposal, self.design_points, count, rng)

    def redrawn(self, count: int, rng: np.random.Generator) -> "Survey":
        """Fresh samples, from a proposal that has learned from these."""
        learned = self.event_mixture(rng) if isinstance(self.proposal, NormalMixture) else None
        return self.blended(learned, 0.6, count, rng)

    def climbed(self, rng: np.random.Generator) -> "Survey":
        """Fresh samples, half of them from cross-entropy, which needs no gradient to follow."""
        view, quantity = self.view, self.quantity
        loss = everywhere(lambda u: _median_loss(view, quantity, u))
        climb = Climber(view, quantity, _LEVEL_SAMPLES).climb(loss, None, lambda _: rng)
        return self.blended(climb.proposal if climb.reached else None, 0.5, len(self.u), rng)


def _design_point_mixture(
    view: View, sign: float, threshold: float, rng: np.random.Generator
) -> tuple[NormalMixture, Array]:
    """Return the proposal, and the design points of the median limit state."""
    d = view.layout.u_size
    starts = np.vstack([design_points.spread_starts(_STARTS, d, rng) for _ in range(2)])
    caution = np.repeat([0.0, _CAUTION], _STARTS)

    def margin(u: Array, start: Array) -> Array:
        return threshold - adverse_loss(view, sign, u, caution[start])

    found = design_points.search(
        margin,
        starts,
        iterations=4 if d <= _FEW_INPUTS else 8,
        tolerance=0.15,
        step=1e-3,
        reach=14,
        cheap=True,
    )
    origin_fails = found.at_start[[0, _STARTS]] <= 0
    median, adverse = (found.points[(caution == c) & (found.offsets < 0.7)] for c in (0, _CAUTION))
    median, adverse = (
        median[design_points.distinct(median)],
        adverse[design_points.distinct(adverse)],
    )
    mixtures = [
        NormalMixture.around(np.vstack([points, np.zeros((int(fails), d))]))
        for points, fails in zip((median, adverse), origin_fails, strict=True)
        if len(points) or fails
    ]
    if not mixtures:
        return NormalMixture.nominal(d).defended(0.9, 7.0), median
    radius = float(np.linalg.norm(median[0])) if len(median) else 6.0
    return mixtures[0].blend(mixtures[-1], 0.35).defended(0.3, radius), median


def _median_loss(view: View, quantity: Quantity, u: Array) -> Array:
    """NaN is never safe, so for now it counts as the worst; ``_draw`` decides if it matters."""
    loss = quantity._sign * view.output(u)
    return np.where(np.isnan(loss), np.nanmax(loss, initial=-1e300), loss)


def _draw(
    view: View,
    quantity: Quantity,
    proposal: NormalMixture | Box,
    centres: Array,
    count: int,
    rng: np.random.Generator,
    witnesses: Array | None = None,
) -> Survey:
    u, log_weights, trials, scale_error = draw(proposal, count, rng, view.u_correction, sobol=True)
    weights = np.exp(log_weights)
    known = np.zeros(1) if isinstance(quantity, Failure) else _median_loss(view, quantity, u)
    threshold = float(quantity._threshold(known, weights))
    loss, found = margins(view, quantity._sign, threshold, u, witnesses)
    undefined = np.isnan(loss)
    if undefined.any():
        blameless = view.surrogates and weights @ undefined < 0.5  # a young GP may cause it
        if not blameless:
            check_defined(view, u, weights, loss, threshold)
    if weights @ (found.eta < 0) > 0.5:  # here normalising lowers the error, and keeps it below 1
        weights = np.exp(log_weights - logsumexp(log_weights))
    return Survey(
        view, quantity, proposal, centres, threshold, u, weights, loss, found, trials, scale_error
    )


def check_defined(view: View, u: Array, weights: Array, loss: Array, threshold: float) -> None:
    """Raise the node's own error if the region where the loss is NaN could affect the answer."""
    undefined = np.isnan(loss)
    if weights @ undefined > 0.01 * weights @ (loss >= threshold):
        view.output(u[[np.argmax(weights * undefined)]], strict=True)


def _first_proposal(
    view: View, quantity: Quantity, rng: np.random.Generator, box: bool
) -> tuple[NormalMixture | Box, Array]:
    """Return a proposal, and the design points that it is built on."""
    d = view.layout.u_size
    if box:
        return Box(d), np.zeros((0, d))
    if not isinstance(quantity, Tail):
        assert isinstance(quantity, Failure)
        return _design_point_mixture(view, quantity._sign, quantity._limit, rng)
    beta = -float(ndtri(quantity._probability))
    proposal = NormalMixture.nominal(d).defended(0.7, beta)
    for _ in range(1 + math.floor(max(beta, 0) / 3)):  # each pilot sharpens the threshold
        u, log_weights, *_ = draw(proposal, 2048, rng, view.u_correction, sobol=True)
        threshold = quantity._threshold(_median_loss(view, quantity, u), np.exp(log_weights))
        proposal, centres = _design_point_mixture(view, quantity._sign, float(threshold), rng)
    return proposal, centres


def given_parameters(
    view: View, averaged: Survey, count: int, rng: np.random.Generator, box: bool = False
) -> Survey:
    """Survey the inputs alone, guided by the joint samples of them and the parameters."""
    quantity, split = averaged.quantity, view.layout.u_size
    proposal, centres = _first_proposal(view, quantity, rng, box)
    event, witnesses = averaged.event_mixture(rng), None
    if event is not None and isinstance(proposal, NormalMixture):
        proposal = proposal.blend(event.marginal(slice(split)), 0.4)
    if averaged.event_weights.any():
        failing = averaged.u[systematic_choice(averaged.event_weights, _WITNESSES, rng), split:]
        witnesses = np.pad(
            view.state.posterior.from_sampling(failing), ((0, 0), (0, len(view.surrogates)))
        )
    return replace(
        _draw(view, quantity, proposal, centres, count, rng, witnesses),
        averaged=averaged,
        failing_parameters=event and event.marginal(slice(split, None)),
    )


def take_survey(
    view: View, quantity: Quantity, count: int | None, rng: np.random.Generator, box: bool = False
) -> Survey:
    if view.parameters:
        averaged = take_survey(view.joined(), quantity, count, rng)
        return given_parameters(view, averaged, count or _GIVEN_SAMPLES, rng, box)
    size = count or (2048 if view.layout.u_size <= _FEW_INPUTS else 4096)
    survey = _draw(view, quantity, *_first_proposal(view, quantity, rng, box), size, rng)
    if survey.poor and view.used_parameters:
        survey = survey.climbed(rng)
    if survey.poor and survey.event_weights.any() and not box:
        return survey.redrawn(size, rng)  # a narrow or curved region, which unit normals miss
    return survey
