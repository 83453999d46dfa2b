"""The uncertainty that experiments are expected to leave, by rank-one updates.

The criteria H1 to H3 are those of Agrell and Dahl (2021), eqs. 31 to 33, and their expectation
that of section 5. An experiment whose result has correlation ``rho`` with the loss at a point moves
that point's ``eta`` to ``(eta + rho z) / sqrt(1 - rho^2)``, for a standard normal outcome ``z``. No
GP is refitted, and every kind of experiment is scored in the same way.
"""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from seqdesign.graph.nodes import Surrogate
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.probability.normal_moments import expected_excess
from seqdesign.probability.sigma_points import SigmaPoints
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor, normal_cdf
from seqdesign.sampling.margins import direction_at
from seqdesign.sampling.population import Population
from seqdesign.surrogates.predictor import TINY_VARIANCE, Predictor, Projection

_OUTCOMES = 9  # Gauss-Hermite nodes for a result: enough to rank experiments
# H1's failure indicator is smoothed over this many standard deviations, to give it a gradient.
_SMOOTHING = 0.1
# The most standard deviations by which the unknowns are moved to put a point on the limit state.
_FURTHEST = 2.5
# The next three are floors that keep quotients finite. Each is a share of a variance.
_RESOLUTION = 1e-11  # Rounding hides this share of the prior variance from any run.
_LEAST_LEFT = 1e-6  # At least this share of the present variance remains after experiments.
_LEAST_SHARE = 1e-12  # A smaller share of the variance, along an axis or at a point, is ignored.
# The remaining numbers are for the pointwise criteria, U and EFF.
_CERTAIN = 30.0  # Eta is capped at this value, at which they underflow.
# A point with less than this share of its std left counts as run, and the penalty ranks it last.
_RUN_ALREADY, _PENALTY = 1e-2, 1e3
_BAND = 2  # The half-width of EFF's band about the limit, in standard deviations.


@dataclass(frozen=True, eq=False)
class _Reading:
    """One number that each of ``c`` possible experiments would give, scaled to unit variance.

    Attributes:
        rho: ``c x n`` correlations with the loss at the points.
        axes: ``m``; how the variance that it removes is shared among the axes of ``e``.
        predictor, where: for a run, the normal predictor that it updates, and the projection of the
            runs' inputs for that predictor.
        scale: for a run, the ``c`` standard deviations of its number. For a measurement, its
            loadings on the axes of ``e``.
    """

    rho: Tensor
    axes: Tensor
    predictor: Predictor | None
    where: Projection | None
    scale: Tensor


# What ``c`` possible experiments of one kind would give. A run has an independent reading for each
# of its outputs, and for each branch and boundary of one.
Outcomes = Sequence[_Reading]


class _Pending(NamedTuple):
    """The reading of a pending experiment, which is the first of the ``c`` in ``reading``."""

    reading: _Reading
    rho: Tensor  # its correlations with the loss, given the earlier pending readings
    overlap: Tensor  # its row of the Cholesky factor of the readings' correlation matrix


class _Part(NamedTuple):
    """One of the normal predictors of an output, at the points."""

    predictor: Predictor
    where: Projection
    slope: Tensor  # turns a covariance with the predictor into a correlation with the loss


@functools.cache
def _quadrature(nodes: int) -> tuple[Array, Array]:
    points, weights = hermegauss(nodes)
    return points, weights / weights.sum()


class Preposterior:
    """Predicts the uncertainty that would remain after experiments, before their results are in.

    It works on a weighted subsample of the population: ``kept`` draws, in proportion to each
    point's contribution to H3.

    Attributes:
        u: ``n x d``; the points.
    """

    def __init__(
        self,
        population: Population,
        criterion: str,
        kept: int,
        rng: np.random.Generator,
        nodes: int = _OUTCOMES,
    ) -> None:
        target = population.target
        self.criterion = criterion
        self._view, self._measure = target.view, target.measure
        self._tensor = functools.partial(as_tensor, device=target.view.graph.device)

        chance = population.point_stds + TINY
        index, repeats = np.unique(systematic_choice(chance, kept, rng), return_counts=True)
        weights = population.weights[index] * repeats * (chance.sum() / kept / chance[index])
        eta, sigma, direction = (values[index] for values in population.margins)
        self.u = population.u[index]
        # A surrogate whose inputs are uncertain is evaluated at those values of the unknowns that
        # would put the point on the limit state.
        self._e = eta.clip(-_FURTHEST, _FURTHEST)[:, None] * direction
        unknowns = set(target.layout.epistemic)
        if any(target.view.graph.ancestors(n.name) & unknowns for n in target.view.surrogates):
            moved = direction_at(target, self.u, self._e)
            direction = np.where(moved.any(1, keepdims=True), moved, direction)

        self._eta, self._sigma, self._direction = map(self._tensor, (eta, sigma, direction))
        self._weights = self._tensor(weights)
        self._point_stds = self._weights * self._measure.point_std(self._eta, self._sigma)
        self._z, self._z_weights = map(self._tensor, _quadrature(nodes))
        self._inputs: dict[Surrogate, Array] = {}
        self._parts: dict[str, list[_Part]] = {}
        self.pending: tuple[_Pending, ...] = ()

    # The points

    def _inputs_of(self, node: Surrogate) -> Array:
        if node not in self._inputs:
            self._inputs[node] = self._view.inputs_of(node, self.u, self._e)
        return self._inputs[node]

    def inputs(self, node: Surrogate) -> Array:
        """Return the inputs at which ``node`` would be run for each point."""
        x = self._inputs_of(node)
        usable = np.isfinite(x).all(1, keepdims=True)
        return node.clip(np.where(usable, x, self._view.points(node)[0]))

    def _parts_of(self, node: Surrogate, output: str) -> list[_Part]:
        if output not in self._parts:
            usable = np.isfinite(self._inputs_of(node)).all(1)
            x = self._tensor(self.inputs(node))
            share = self._direction[:, self._view.layout.e_column(output)] * self._tensor(usable)
            self._parts[output] = []
            for predictor, rho in self._view.state.predictor(output).parts(x, self._eta * share):
                where = predictor.project(x)
                slope = share * rho / predictor.variance(where).sqrt()
                self._parts[output].append(_Part(predictor, where, slope))
        return self._parts[output]

    def stds_due_to(self, node: Surrogate) -> Array:
        """Return each point's contribution to the root of H3, times the share due to ``node``."""
        columns = list(map(self._view.layout.e_column, self._view.major(node)))
        return as_array(self._point_stds * self._direction[:, columns].square().sum(1))

    # Experiments

    def _chance_to_stand(self, node: Surrogate, x: Tensor) -> Tensor:
        """Return the probability that a run does not end in a crash that means failure."""
        chance = torch.ones_like(x[..., 0])
        edges = self._view.state.predictor(node.crash_name).boundaries if node.crash_fails else ()
        for mean, std in (edge.marginals(x) for edge in edges):
            chance = chance * normal_cdf(-mean / std)
        return chance

    def _reading(
        self, solver: Solver, output: str, part: _Part, x: Tensor, revealed_share: Tensor
    ) -> _Reading:
        """Return the reading that runs at ``x`` would give of one part of an output.

        ``revealed_share`` is the share of the variance that a run reveals. A share below one has
        the same effect as noise.
        """
        predictor = part.predictor
        where = predictor.project(x, solver.fidelity)
        declared = solver.node.noise_of(output) * (not self._is_boundary(output, predictor))
        noise_std = max(declared, predictor.findings.noise_std)
        noise = (noise_std / predictor.output_map(solver.fidelity).scale) ** 2
        floor = _RESOLUTION * predictor.prior_variance(where)
        scale = (
            (predictor.variance(where) + noise + floor) / revealed_share.clamp_min(_LEAST_SHARE)
        ).sqrt()
        rho = predictor.covariance(where, part.where) * part.slope / scale[:, None]
        axes = self._tensor(np.equal(self._view.layout.epistemic, output))
        return _Reading(rho, axes, predictor, where, scale)

    def _is_boundary(self, output: str, predictor: Predictor) -> bool:
        return predictor in self._view.state.predictor(output).boundaries

    def runs(self, solver: Solver, x: Array | Tensor) -> Outcomes:
        """Return the outcomes of running a solver at each of the ``c x d`` inputs ``x``."""
        node, points = solver.node, self._tensor(x)
        readings, stands = [], self._chance_to_stand(node, points)
        for output in self._view.major(node):
            predictor = self._view.state.predictor(output)
            revealed_shares = predictor.revealed_shares(points)
            chance = stands if output in node.results else torch.ones_like(stands)
            for region in predictor.findings.no_result:
                chance = chance * normal_cdf(-region(points))
            for part, revealed_share in zip(
                self._parts_of(node, output), revealed_shares, strict=True
            ):
                if part.predictor.knows(solver.fidelity):
                    readings.append(
                        self._reading(solver, output, part, points, revealed_share * chance)
                    )
        return readings or [self._nothing(len(points))]

    def _nothing(self, count: int) -> _Reading:
        zeros = self._tensor(np.zeros(self._view.layout.e_size))
        return _Reading(self._eta.new_zeros(count, len(self._eta)), zeros, None, None, zeros)

    def measurement(self, correlations: Array) -> Outcomes:
        """Return the outcome of a test with these correlations with the parameters' axes."""
        layout = self._view.layout
        loading = np.zeros(layout.e_size)
        if self._view.parameters:
            loading[layout.parameter_columns] = correlations
        scale = self._tensor(loading)
        axes = scale**2 / (scale @ scale).clamp_min(TINY)
        return [_Reading((self._direction @ scale)[None], axes, None, None, scale)]

    @staticmethod
    def _between(reading: _Reading, other: _Reading) -> Tensor:
        """Return the ``c`` correlations of ``reading`` with the first experiment of ``other``.

        Both must be readings of the same predictor, or both of measurements.
        """
        if reading.predictor is None or reading.where is None or other.where is None:
            return (reading.scale @ other.scale).expand(len(reading.rho))
        covariance = reading.predictor.covariance(reading.where, other.where.only(0))
        return covariance[:, 0] / (reading.scale * other.scale[0])

    def _news(self, reading: _Reading) -> tuple[Tensor, Tensor]:
        """Return a reading's correlations with the loss, given the pending experiments.

        This is a step of Gram-Schmidt against the pending readings of the same predictor. The
        second value holds each experiment's row of the Cholesky factor.
        """
        rho = reading.rho
        overlap = rho.new_zeros(len(rho), 0)
        for pending in (p for p in self.pending if p.reading.predictor is reading.predictor):
            shared = self._between(reading, pending.reading)
            shared = (shared - overlap @ pending.overlap[:-1]) / pending.overlap[-1]
            rho = rho - torch.outer(shared, pending.rho)
            overlap = torch.column_stack([overlap, shared])
        fresh = (1 - overlap.square().sum(1)).clamp_min(_LEAST_LEFT).sqrt()
        return rho / fresh[:, None], torch.column_stack([overlap, fresh])

    def awaiting(self, outcomes: Outcomes) -> "Preposterior":
        """Return a copy in which the first of these experiments is pending."""
        later = copy.copy(self)
        for reading in outcomes:
            rho, overlap = self._news(reading)
            later.pending = (*later.pending, _Pending(reading, rho[0], overlap[0]))
        return later

    # The uncertainty that would remain

    def _explained(self) -> Tensor:
        """Return the share of each point's variance that the pending experiments will remove."""
        return sum((pending.rho**2 for pending in self.pending), torch.zeros_like(self._eta))

    def expected(
        self,
        outcomes: Outcomes | None = None,
        index: Sequence[int] | None = None,
        power: float = 1.0,
    ) -> Tensor:
        """Return the expected criterion after the pending experiments and each of ``c`` more.

        Without ``outcomes`` there is a single value, for the pending experiments alone. The
        criterion is raised to ``power`` before it is averaged over the possible results.
        """
        outcomes = outcomes or [self._nothing(1)]
        news = [self._news(reading)[0] for reading in outcomes]
        news = news if index is None else [rho[list(index)] for rho in news]
        explained = self._explained() + sum(rho**2 for rho in news)
        explained = explained.clamp(TINY_VARIANCE, 1 - _LEAST_LEFT)
        # This is exact for one reading. Several are treated as a single one that explains as much
        # variance as they do together, and that has the sign of the strongest at each point.
        each = (*news, *(pending.rho for pending in self.pending))
        pulls = (r * r.abs() * (r @ self._point_stds).sign()[..., None] for r in each)
        rho = explained.sqrt().copysign(as_tensor(sum(pulls)) if len(each) > 1 else news[0])
        left = (1 - explained).sqrt()[:, None]
        eta = (self._eta + rho[:, None] * self._z[:, None]) / left  # c x results x n
        if self.criterion == "H1":
            parts = [(pending.rho, pending.reading.axes) for pending in self.pending]
            parts += zip(news, (reading.axes for reading in outcomes), strict=True)
            return self._h1(eta, parts).clamp_min(0) ** power @ self._z_weights
        std = self._measure.point_std(eta, self._sigma * left)
        h = std**2 @ self._weights if self.criterion == "H2" else (std @ self._weights) ** 2
        return h**power @ self._z_weights

    def _h1(self, eta: Tensor, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
        """Return H1, the variance of the failure probability over the sigma points."""
        variance = self._direction**2 - sum(rho[..., None] ** 2 * axes for rho, axes in parts)
        direction = variance.clamp_min(_LEAST_SHARE).sqrt().copysign(self._direction)
        direction = direction / direction.norm(dim=-1, keepdim=True)
        sigma = SigmaPoints(self._view.layout.e_size)
        points, mean_weights, variance_weights = map(self._tensor, vars(sigma).values())
        reach = (direction @ points.T).unsqueeze(-3) - eta[..., None]  # c x results x n x points
        alpha = self._weights @ normal_cdf(reach / _SMOOTHING)
        return (alpha - (alpha @ mean_weights)[..., None]) ** 2 @ variance_weights

    def screen(self, outcomes: Outcomes) -> Tensor:
        """Return ``c`` fast approximate gains: the weighted fall in the points' stds."""
        left = (1 - self._explained()).clamp_min(0)
        removed = sum(self._news(reading)[0] ** 2 for reading in outcomes)
        after = (left - removed).clamp_min_(0).sqrt_()
        return (left.sqrt() - after) @ self._point_stds

    def pointwise(self) -> Array:
        """Return a score for each point by a pointwise criterion.

        That is U (Echard et al., 2011) or expected feasibility (Bichon et al., 2008).
        """
        left = (1 - self._explained()).clamp_min(_LEAST_SHARE).sqrt()
        eta = (self._eta / left).abs().clamp(max=_CERTAIN)
        if self.criterion == "U":
            return as_array(-eta - _PENALTY * (left < _RUN_ALREADY))
        low, middle, high = (expected_excess(end - eta) for end in (-_BAND, 0, _BAND))
        return as_array(self._sigma * left * (high - 2 * middle + low))
