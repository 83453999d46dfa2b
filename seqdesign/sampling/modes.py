"""The design points of an estimate, from its own samples. No simulator is run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seqdesign.inference.correction import Correction
from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.probability.tensors import Array
from seqdesign.sampling import design_points, nearest
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.design_values import DesignPoint, described
from seqdesign.sampling.estimate import Estimate, event_probability
from seqdesign.sampling.mode_space import ModeSpace, WeightedModeSpace
from seqdesign.sampling.named_modes import NamedModes
from seqdesign.sampling.population import Population
from seqdesign.sampling.target import Target
from seqdesign.sampling.weighted import effective_size

_CLUSTERED = 400  # So many samples of the event are enough to show a mode that has 1% of it.
_LEAST_SHARE = 0.005  # A design point with a smaller share is not reported.
_FEWEST_WEIGHTED = 10  # A mode needs so many effective samples to place its tied parameters.
_FRINGE = 0.5  # A curved mode may reach this many standard deviations in front of its plane.
# A mode's mean lies at most this far behind its design point. For a plane it is under 0.8.
_DEEPEST = 1.0
_BEHIND = 1.01  # A mode is named just behind its design point, which may lie on a jump.
_MOST = 8  # At most so many design points are reported, since a ring has any number.


class _Mode(NamedTuple):
    space: ModeSpace
    point: Array  # its design point, in that space

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.point))

    def depths(self, samples: Array) -> Array:
        """Return how far each sample lies behind the mode's plane."""
        return self.space.reduced(samples) @ nearest.unit(self.point) - self.distance


@dataclass(frozen=True, eq=False)
class _Search:
    """A search for modes among samples. The ``members`` lie across the limit from the medians.

    Attributes:
        side: 1 if their side is the event, and otherwise -1.
        correction: the posterior's weights, if the search has to allow for them.
    """

    target: Target
    threshold: float
    side: float
    free: bool
    correction: Correction | None
    points: Array
    margins: Array
    members: Array
    weights: Array
    rng: np.random.Generator

    def margin(self, u: Array) -> Array:
        excess = self.target.loss(u) - self.threshold
        at_the_limit = np.spacing(self.threshold)  # which fails
        return -self.side * np.where(excess == 0, at_the_limit, excess)

    def clusters(self) -> Array:
        """Return the index of each member's cluster."""
        chosen = np.unique(systematic_choice(np.sqrt(self.weights), _CLUSTERED, self.rng))
        mixture = fit_mixture(self.members[chosen], np.zeros(len(chosen)), self.rng)
        centres = np.array([component.mean for component in mixture.components])
        return np.argmin((centres**2).sum(1) - 2 * self.members @ centres.T, axis=1)

    def owners(self, modes: Sequence[_Mode]) -> Array:
        """Return the index of each member's mode: that whose plane it is furthest behind."""
        return np.argmax([mode.depths(self.members) for mode in modes], axis=0)

    def regrouped(self, modes: Sequence[_Mode]) -> Array:
        """Return the same indices, with one more for the members that no mode accounts for."""
        depths = np.array([mode.depths(self.members) for mode in modes])
        return np.where(depths.max(0) > -_FRINGE, depths.argmax(0), len(modes))

    def modes(self, labels: Array) -> list[_Mode]:
        """Return the mode of each group of members, where they are enough to show one."""
        found: list[_Mode | None] = []
        for region in (labels == label for label in np.unique(labels)):
            own, weights = self.members[region], self.weights[region]
            if self.correction:
                found.append(self._weighted_mode(self.correction, own, weights))
            else:
                found.append(self._plain_mode(own, weights))
        return [mode for mode in found if mode]

    def design_point(self, mode: _Mode, members: Array) -> tuple[Array, Array, bool]:
        """Return a mode's point on the limit state, the normal, and whether the point is its own.

        A mode's own coordinates only approximate a posterior. If its point is safe in truth, it
        is moved towards the nearest of the ``members`` until it fails.
        """
        point, normal = mode.space.design_point(mode.point)
        if not (self.free and len(members)) or self.margin(point[None])[0] <= 0:
            return point, normal, True
        member = members[np.linalg.norm(members - point, axis=1).argmin()]
        # The way to a member also changes inputs that do not matter, so the normal is tried first.
        ways = (nearest.unit(normal) * _DEEPEST, member - point)
        way = ways[0] if self.margin((point + ways[0])[None])[0] <= 0 else ways[1]
        step = nearest.first_along_ray(lambda steps: self.margin(point + steps), way)
        return point + step, normal, bool(np.linalg.norm(step) <= _DEEPEST)

    def _plain_mode(self, own: Array, weights: Array) -> _Mode | None:
        if (point := self._nearest(ModeSpace(), own, weights)) is None:
            point = nearest.by_their_mean(own, weights)
        return None if point is None else _Mode(ModeSpace(), point)

    def _weighted_mode(self, correction: Correction, own: Array, weights: Array) -> _Mode | None:
        if effective_size(weights) < _FEWEST_WEIGHTED:
            return None
        space = WeightedModeSpace(correction, self.points, self.margins, own, weights, self.rng)
        reduced = space.reduced(own)
        mean = np.average(reduced, axis=0, weights=weights)
        point = self._nearest(space, reduced, weights)
        if point is None or abs((mean - point) @ nearest.unit(point)) > _DEEPEST:
            point = nearest.by_their_depth(mean)
        return None if point is None else _Mode(space, point)

    def _nearest(self, space: ModeSpace, own: Array, weights: Array) -> Array | None:
        start = np.average(own, axis=0, weights=weights)
        if not self.free:
            return nearest.by_fitting(space.reduced(self.points), self.margins, start)

        def margin(reduced: Array) -> Array:
            return self.margin(space.lifted(reduced))

        point = None if self.target.view.stepped else nearest.by_slopes(margin, start)
        if point is None:
            inside = margin(start[None])[0] <= 0
            member = start if inside else own[np.linalg.norm(own, axis=1).argmin()]
            point = nearest.by_trials(margin, member, self.rng)
        return point


def _distinct(modes: Sequence[_Mode]) -> list[_Mode]:
    positions = np.array([mode.space.position(mode.point) for mode in modes])
    return [modes[i] for i in design_points.distinct(positions)] if modes else []


def _design_points(
    target: Target,
    points: Array,
    loss: Array,
    weights: Array,
    free: bool,
    known: Sequence[Array],
    correction: Correction | None,
) -> list[tuple[Array, DesignPoint]]:
    """Return each design point after its place in ``u``, the most important first."""
    threshold = float(target.measure.threshold(loss, weights))
    weighted = correction is not None  # Then the origin need not be the medians.
    # A design point lies on the edge of whichever side does not hold the medians.
    if free and not weighted:
        flipped = target.loss(np.zeros_like(points[:1]))[0] >= threshold
    else:
        flipped = weights @ (loss >= threshold) > 0.5
    side = -1.0 if flipped else 1.0
    beyond = ((loss >= threshold) != flipped) & (weights > 0)
    if not beyond.any():
        return []
    search = _Search(
        target,
        threshold,
        side,
        free,
        correction,
        points,
        margins=side * (threshold - loss),
        members=points[beyond],
        weights=weights[beyond] / weights[beyond].max(),
        rng=stream(0, "design points"),
    )
    modes = search.modes(search.clusters())
    if weighted and modes:  # a space is centred on its members, so it needs all of its mode's
        modes = search.modes(search.regrouped(_distinct(modes)))
    elif not (weighted or target.view.stepped):
        further = (nearest.by_slopes(search.margin, u) for u in known)
        modes += [_Mode(ModeSpace(), u) for u in further if u is not None]
    if not (modes := _distinct(modes)):
        return []
    owners = search.owners(modes)
    placed = [search.design_point(m, search.members[owners == i]) for i, m in enumerate(modes)]
    # A mode that lies far from the limit state is an artefact of the clustering.
    if kept := [i for i, (*_, is_own) in enumerate(placed) if is_own]:
        modes, placed = [modes[i] for i in kept], [placed[i] for i in kept]
    masses = np.bincount(search.owners(modes), search.weights, len(modes))
    shares = masses / masses.sum()
    found = []
    for i in np.argsort(-shares)[:_MOST]:
        if (share := float(shares[i])) >= _LEAST_SHARE:
            u, normal, _ = placed[i]
            point = described(target.view, u, normal, side * modes[i].distance, share, free)
            found.append((u, point))
    return found


def _allowing_for_weights(
    target: Target, samples: tuple[Array, Array, Array], free: bool, known: Sequence[Array]
) -> list[tuple[Array, DesignPoint]]:
    """Return the design points, allowing for a posterior's weights only if they matter.

    The search that allows for them is exact only to first order, so it can take the flank of a
    curved mode for another mode.
    """
    correction = target.view.u_correction
    if correction is None:
        return _design_points(target, *samples, free, known, None)
    if correction.near_normal:
        found = _design_points(target, *samples, free, known, None)
        if found and not correction.matters_at(np.array([u for u, _ in found])):
            return found
    return _design_points(target, *samples, free, known, correction)


def with_modes(
    estimate: Estimate,
    target: Target,
    samples: tuple[Array, Array, Array],
    free: bool,
    known: Sequence[Array] = (),
) -> Estimate:
    """Return the estimate with its design points, and with the names of its failure modes.

    Args:
        target: the target, with any parameters among its inputs.
        samples: points, the loss at each, and their weights.
        free: whether the loss can be had anywhere, from cheap functions and surrogates. Only then
            can the modes be named.
        known: further places from which to seek design points, if so.
    """
    found = _allowing_for_weights(target, samples, free, known)
    if not (free and found):
        return replace(estimate, design_points=tuple(point for _, point in found))
    named, whole = NamedModes(target, *samples), event_probability(estimate)
    return replace(
        estimate,
        design_points=tuple(replace(point, mode=named.at(u * _BEHIND)) for u, point in found),
        mode_probabilities={name: share * whole for name, share in named.shares.items()},
    )


def with_design_points(estimate: Estimate, population: Population) -> Estimate:
    """Return it with the modes of the surrogates' medians, from a population of joined inputs."""
    loss = np.where(np.isnan(population.loss), -np.inf, population.loss)
    samples = population.u, loss, population.weights
    return with_modes(estimate, population.target, samples, True, list(population.design_points))
