"""Importance samples over every region that may matter, given what is known now."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from seqdesign.errors import InputError
from seqdesign.model.model import Model
from seqdesign.model.view import View
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling import design_points
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.margins import Margins, adverse_loss, margins
from seqdesign.sampling.proposals import Box, NormalMixture
from seqdesign.sampling.quantities import Failure, Quantity, Tail
from seqdesign.sampling.weighted import effective_size

_STARTS = 13
_FEW_INPUTS = 3  # up to here the wide density reaches every region, so less search will do
_CAUTION = 2.5  # design points are also sought where the unknowns turn out this many stds badly


def view_of(model: Model, quantity: Quantity) -> View:
    """The part of the model that the quantity depends on."""
    if not isinstance(model, Model) or not isinstance(quantity, Quantity):
        raise InputError(
            "Give a Model, then a quantity such as Failure('margin'); got "
            f"{type(model).__name__} and {type(quantity).__name__}."
        )
    if model._node(quantity.node).kind == "measurement":
        raise InputError(f"{quantity.node!r} is a measurement. Ask about the node it measures.")
    view = View(model, [quantity.node])
    if not view.aleatory:
        raise InputError(f"{quantity.node!r} depends on no random input: see model.random().")
    return view


@dataclass(frozen=True, eq=False)
class Survey:
    """``n`` weighted points ``u``, with their median ``loss`` and their ``margins``."""

    view: View
    quantity: Quantity
    proposal: NormalMixture | Box
    design_points: Array
    threshold: float
    u: Array
    weights: Array
    loss: Array
    margins: Margins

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

    def redrawn(self, count: int, rng: np.random.Generator) -> "Survey":
        """Fresh samples, from a proposal that has learned from these."""
        proposal = self.proposal
        if isinstance(proposal, NormalMixture) and self.event_weights.any():
            chosen = rng.choice(len(self.u), 600, p=self.event_weights / self.event_weights.sum())
            index, repeats = np.unique(chosen, return_counts=True)
            if len(index) > 20:
                proposal = proposal.blend(
                    fit_mixture(self.u[index], np.log(repeats), rng, 0.01), 0.6
                )
        return _draw(self.view, self.quantity, proposal, self.design_points, count, rng)


def _design_point_mixture(
    view: View, sign: float, threshold: float, rng: np.random.Generator
) -> tuple[NormalMixture, Array]:
    """Return the proposal, and the design points of the median limit state."""
    d = len(view.aleatory)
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
) -> Survey:
    u, log_weights = proposal.sample(count, rng, sobol=True)
    weights = np.exp(log_weights)
    known = np.zeros(1) if isinstance(quantity, Failure) else _median_loss(view, quantity, u)
    threshold = float(quantity._threshold(known, weights))
    loss, found = margins(view, quantity._sign, threshold, u)
    undefined = np.isnan(loss)
    if undefined.any():
        blameless = view.surrogates and weights @ undefined < 0.5  # a young GP may cause it
        if not blameless:
            check_defined(view, u, weights, loss, threshold)
    if weights @ (found.eta < 0) > 0.5:  # here normalising lowers the error, and keeps it below 1
        weights = np.exp(log_weights - logsumexp(log_weights))
    return Survey(view, quantity, proposal, centres, threshold, u, weights, loss, found)


def check_defined(view: View, u: Array, weights: Array, loss: Array, threshold: float) -> None:
    """Raise the node's own error if the region where the loss is NaN could affect the answer."""
    undefined = np.isnan(loss)
    if weights @ undefined > 0.01 * weights @ (loss >= threshold):
        view.output(u[[np.argmax(weights * undefined)]], strict=True)


def take_survey(
    view: View, quantity: Quantity, count: int | None, rng: np.random.Generator, box: bool = False
) -> Survey:
    d = len(view.aleatory)
    count = count or (2048 if d <= _FEW_INPUTS else 4096)
    proposal: NormalMixture | Box = Box(d)
    centres = np.zeros((0, d))
    if isinstance(quantity, Failure) and not box:
        proposal, centres = _design_point_mixture(view, quantity._sign, quantity._limit, rng)
    elif isinstance(quantity, Tail) and not box:
        beta = -float(ndtri(quantity._probability))
        proposal = NormalMixture.nominal(d).defended(0.7, beta)
        for _ in range(1 + math.floor(max(beta, 0) / 3)):  # each pilot sharpens the threshold
            u, log_weights = proposal.sample(2048, rng, sobol=True)
            threshold = quantity._threshold(_median_loss(view, quantity, u), np.exp(log_weights))
            proposal, centres = _design_point_mixture(view, quantity._sign, float(threshold), rng)
    survey = _draw(view, quantity, proposal, centres, count, rng)
    if effective_size(survey.event_weights) < count / 40 and survey.event_weights.any() and not box:
        return survey.redrawn(count, rng)  # a narrow or curved region, which unit normals miss
    return survey
