"""The uncertainty that experiments are expected to leave, by rank-one updates.

An experiment whose result has correlation ``rho`` with the loss at a point moves that point's
``eta`` to ``(eta + rho z) / sqrt(1 - rho^2)``, for a standard normal outcome ``z``. No GP is
refitted, and every kind of experiment is scored in the same way.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from seqdesign.model.likelihoods import Likelihood
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.probability.sigma_points import SigmaPoints
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_tensor, normal_cdf
from seqdesign.sampling.margins import direction_at
from seqdesign.sampling.survey import Survey
from seqdesign.surrogates.predictor import Projection

_SMOOTHING = 0.1  # of H1's indicator, in standard deviations, so that it has a gradient


@dataclass(frozen=True, eq=False)
class Options:
    """``c`` possible experiments of one kind, as unit-variance outcomes.

    Attributes:
        rho: ``c x n`` correlations with the loss at the outlook's points.
        axes: ``m``; how what they teach is shared among the axes of ``e``.
        where: for a surrogate, the points as its GP sees them.
        scale: ``c`` stds of a surrogate's results, or ``k`` loadings of a measurement's on ``e``.
    """

    name: str
    rho: Tensor
    axes: Tensor
    where: Projection | None
    scale: Tensor


class _Taken(NamedTuple):
    options: Options
    row: int
    rho: Tensor  # what is new in it, given those before
    overlap: Tensor  # its row of the Cholesky factor of the outcomes' correlation matrix


@functools.cache
def _quadrature(nodes: int) -> tuple[Array, Array]:
    points, weights = hermegauss(nodes)
    return points, weights / weights.sum()


class Outlook:
    """``kept`` of a survey's points, drawn in proportion to their doubt, and their weights."""

    def __init__(
        self, survey: Survey, criterion: str, kept: int, rng: np.random.Generator, nodes: int = 9
    ) -> None:
        self.view, self.quantity, self.criterion = survey.view, survey.quantity, criterion
        view, device = self.view, survey.view.graph.device
        chance = survey.doubts + 1e-300
        index, repeats = np.unique(systematic_choice(chance, kept, rng), return_counts=True)
        weights = survey.weights[index] * repeats * (chance.sum() / kept / chance[index])
        eta, sigma, direction = (values[index] for values in survey.margins)
        self.u = survey.u[index]
        # A surrogate with uncertain inputs matters where they would put the point on the limit.
        self.e = eta.clip(-2.5, 2.5)[:, None] * direction
        if any(
            view.graph.ancestors(node.name) & {*view.layout.epistemic} for node in view.surrogates
        ):
            moved = direction_at(view, self.quantity._sign, self.u, self.e)
            direction = np.where(moved.any(1, keepdims=True), moved, direction)
        self.eta, self.sigma, self.direction, self.weights = (
            as_tensor(values, device) for values in (eta, sigma, direction, weights)
        )
        self._outcomes, self._outcome_weights = (as_tensor(a, device) for a in _quadrature(nodes))
        self._inputs: dict[str, tuple[Array, Projection, Tensor]] = {}
        self.taken: list[_Taken] = []

    def inputs(self, node: Surrogate) -> tuple[Array, Projection, Tensor]:
        """Where the points evaluate ``node``, and the loss's correlation per unit of its GP."""
        if node.name not in self._inputs:
            emulator = self.view.state.predictor(node.name)
            x = self.view.inputs_of(node, self.u, self.e)
            usable = np.asarray(np.isfinite(x).all(1))
            x = np.where(usable[:, None], x, emulator.typical_input.cpu().numpy())
            where = emulator.project(as_tensor(x, self.eta.device))
            share = self.direction[:, self.view.layout.e_column(node.name)]
            share = share * as_tensor(usable, share.device)
            self._inputs[node.name] = x, where, share / emulator.variance(where).sqrt()
        return self._inputs[node.name]

    def runs(self, node: Surrogate, x: Tensor, rung: int) -> Options:
        """Runs of a surrogate at ``c x d`` inputs."""
        emulator = self.view.state.predictor(node.name)
        _, points, slope = self.inputs(node)
        where, posterior = emulator.project(x, rung), emulator
        noise = (node.noise_std / emulator.output_map(rung).scale) ** 2
        floor = 1e-11 * posterior.prior_variance(where)
        scale = (posterior.variance(where) + noise + floor).sqrt()
        rho = posterior.covariance(where, points) * slope / scale[:, None]
        axes = as_tensor(np.equal(self.view.layout.epistemic, node.name), x.device)
        return Options(node.name, rho, axes, where, scale)

    def measurement(self, node: Measurement) -> Options:
        model, loading = self.view.state, np.zeros(self.view.layout.e_size)
        if self.view.parameters:
            loading[: len(self.view.parameters)] = model.posterior.loading(
                Likelihood(model.graph, node)
            )
        scale = as_tensor(loading, model.graph.device)
        axes = scale**2 / (scale @ scale).clamp_min(1e-300)
        return Options(node.name, (self.direction @ scale)[None], axes, None, scale)

    def _between(self, options: Options, other: Options, index: int) -> Tensor:
        """The ``c`` correlations of outcomes with that of one other experiment."""
        if options.where is None and other.where is None:
            return (options.scale @ other.scale)[None]
        if options.where is None or other.where is None or options.name != other.name:
            return options.rho.new_zeros(len(options.rho))
        one = other.where.only(index)
        covariance = self.view.state.predictor(options.name).covariance(options.where, one)
        return covariance[:, 0] / (options.scale * other.scale[index])

    def _news(self, options: Options) -> tuple[Tensor, Tensor]:
        """What each option adds to the experiments taken: Gram-Schmidt on their outcomes."""
        rho, overlap = options.rho, options.rho.new_zeros(len(options.rho), 0)
        for taken in self.taken:
            shared = self._between(options, taken.options, taken.row)
            shared = (shared - overlap @ taken.overlap[:-1]) / taken.overlap[-1]
            rho, overlap = (
                rho - torch.outer(shared, taken.rho),
                torch.column_stack([overlap, shared]),
            )
        fresh = (1 - overlap.square().sum(1)).clamp_min(1e-6).sqrt()
        return rho / fresh[:, None], torch.column_stack([overlap, fresh])

    def take(self, options: Options, index: int = 0) -> None:
        """From now on, reckon with the result of this experiment, whatever it will be."""
        rho, overlap = self._news(options)
        self.taken.append(_Taken(options, index, rho[index], overlap[index]))

    def explained(self) -> Tensor:
        """The ``n`` shares of variance that the experiments taken will remove."""
        return sum((taken.rho**2 for taken in self.taken), torch.zeros_like(self.eta))

    def expected(
        self, options: Options | None = None, index: Sequence[int] | None = None, power: float = 1.0
    ) -> Tensor:
        """The criterion after the experiments taken and each of ``c`` options; ``1`` if none.

        It is raised to ``power`` before it is averaged over their outcomes.
        """
        news = torch.zeros_like(self.eta)[None] if options is None else self._news(options)[0]
        news = news if index is None else news[list(index)]
        explained = (self.explained() + news**2).clamp(1e-30, 1 - 1e-6)
        # Exact for one experiment. Several are treated as one of their joint power, which at each
        # point has the sign of the strongest.
        pulls = (
            r * r.abs() * (r @ self.doubts).sign()[..., None]
            for r in (news, *(t.rho for t in self.taken))
        )
        rho = explained.sqrt().copysign(as_tensor(sum(pulls)) if self.taken else news)
        left = (1 - explained).sqrt()[:, None]
        eta = (self.eta + rho[:, None] * self._outcomes[:, None]) / left  # c x outcomes x n
        if self.criterion == "H1":
            parts = [(t.rho, t.options.axes) for t in self.taken]
            parts += [(news, options.axes)] if options else []
            return self._h1(eta, parts).clamp_min(0) ** power @ self._outcome_weights
        doubt = self.quantity._doubt(eta, self.sigma * left)
        h = doubt**2 @ self.weights if self.criterion == "H2" else (doubt @ self.weights) ** 2
        return h**power @ self._outcome_weights

    def _h1(self, eta: Tensor, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
        """The variance of the failure probability over the sigma points."""
        variance = self.direction**2 - sum(rho[..., None] ** 2 * axes for rho, axes in parts)
        direction = variance.clamp_min(1e-12).sqrt().copysign(self.direction)
        direction = direction / direction.norm(dim=-1, keepdim=True)
        sigma = SigmaPoints(self.direction.shape[1])
        points, mean_weights, variance_weights = (
            as_tensor(a, eta.device) for a in vars(sigma).values()
        )
        reach = (direction @ points.T).unsqueeze(-3) - eta[..., None]  # c x outcomes x n x points
        alpha = self.weights @ normal_cdf(reach / _SMOOTHING)
        return (alpha - (alpha @ mean_weights)[..., None]) ** 2 @ variance_weights

    def screen(self, options: Options) -> Tensor:
        """``c`` rough gains in one matrix product: the shrinking of each point's doubt."""
        left = (1 - self.explained()).clamp_min(0)
        after = (left - self._news(options)[0] ** 2).clamp_min_(0).sqrt_()
        return (left.sqrt() - after) @ self.doubts

    @functools.cached_property
    def doubts(self) -> Tensor:
        return self.weights * self.quantity._doubt(self.eta, self.sigma)

    def pointwise(self) -> Tensor:
        """``n`` scores by U or by expected feasibility, which look at one point at a time."""
        left = (1 - self.explained()).clamp_min(1e-12).sqrt()
        eta = (self.eta / left).abs().clamp(max=30)
        if self.criterion == "U":
            return -eta - 1e3 * (left < 1e-2)

        def excess(t: Tensor) -> Tensor:
            return t * normal_cdf(t) + (-0.5 * t**2).exp() / math.sqrt(2 * math.pi)

        return self.sigma * left * (excess(2 - eta) - 2 * excess(-eta) + excess(-2 - eta))
