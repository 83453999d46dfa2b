"""The design points of an estimate, from its own samples. No simulator is run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.probability.tensors import Array
from seqdesign.sampling import design_points, nearest
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.design_values import DesignPoint, described
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.population import Population
from seqdesign.sampling.target import Target

_CLUSTERED = 400  # samples of the event: enough to show a mode that has 1% of it
_LEAST_SHARE = 0.005  # of a design point that is reported
_MOST = 8  # design points: a ring has any number


def _regions(points: Array, weights: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Which of the event's samples belong to each of its clusters."""
    chosen = np.unique(systematic_choice(np.sqrt(weights), _CLUSTERED, rng))
    mixture = fit_mixture(points[chosen], np.zeros(len(chosen)), rng)
    centres = np.array([component.mean for component in mixture.components])
    labels = np.argmin((centres**2).sum(1) - 2 * points @ centres.T, axis=1)
    return (labels == label for label in np.unique(labels))


def _shares(found: Array, points: Array, weights: Array) -> Array:
    """A sample belongs to the design point whose plane it is furthest behind."""
    depths = points @ nearest.unit(found).T - np.linalg.norm(found, axis=1)
    masses = np.bincount(depths.argmax(1), weights, len(found))
    return masses / masses.sum()


def design_points_of(
    target: Target,
    points: Array,
    loss: Array,
    weights: Array,
    free: bool,
    known: Sequence[Array] = (),
) -> tuple[DesignPoint, ...]:
    """Those of weighted samples of a joined ``target``, the most important first.

    Args:
        free: the loss can be had anywhere, from cheap functions and surrogates.
        known: further places to start from, if so.
    """
    threshold = float(target.measure.threshold(loss, weights))
    # A design point lies on the edge of whichever side does not hold the medians.
    at_medians = target.loss(np.zeros_like(points[:1]))[0] >= threshold if free else None
    flipped = weights @ (loss >= threshold) > 0.5 if at_medians is None else at_medians
    side = -1.0 if flipped else 1.0
    beyond = ((loss >= threshold) != flipped) & (weights > 0)
    if not beyond.any():
        return ()
    members, member_weights = points[beyond], weights[beyond] / weights[beyond].max()
    rng = stream(0, "design points")

    def margin(u: Array) -> Array:
        excess = target.loss(u) - threshold
        return -side * np.where(
            excess == 0, np.spacing(threshold), excess
        )  # the limit itself fails

    def located(region: Array) -> Array | None:
        own, own_weights = members[region], member_weights[region]
        start = np.average(own, axis=0, weights=own_weights)
        if not free:
            point = nearest.by_fitting(points, side * (threshold - loss), start)
            return nearest.by_their_mean(own, own_weights) if point is None else point
        point = None if target.view.stepped else nearest.by_slopes(margin, start)
        if point is None:
            inside = margin(start[None])[0] <= 0
            member = start if inside else own[np.linalg.norm(own, axis=1).argmin()]
            point = nearest.by_trials(margin, member, rng)
        return point

    candidates = [located(region) for region in _regions(members, member_weights, rng)]
    candidates += [nearest.by_slopes(margin, u) for u in known if not target.view.stepped]
    if not len(found := np.array([u for u in candidates if u is not None])):
        return ()
    found = found[design_points.distinct(found)]
    shares = _shares(found, members, member_weights)
    return tuple(
        described(
            target.view, found[i], side * float(np.linalg.norm(found[i])), float(shares[i]), free
        )
        for i in np.argsort(-shares)[:_MOST]
        if shares[i] >= _LEAST_SHARE
    )


def with_design_points(estimate: Estimate, population: Population) -> Estimate:
    """Those of the surrogates' medians. The population has any parameters among its inputs."""
    loss = np.where(np.isnan(population.loss), -np.inf, population.loss)
    found = design_points_of(
        population.target,
        population.u,
        loss,
        population.weights,
        True,
        list(population.design_points),
    )
    return replace(estimate, design_points=found)
