"""Subset simulation (Au and Beck, 2001), with adaptive conditional sampling."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.errors import check_number
from seqdesign.estimators.method import Method, Task
from seqdesign.model.correction import Correction
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure, Tail
from seqdesign.sampling.reach import radius_for
from seqdesign.sampling.weighted import WeightedSamples

_SMALLEST = 1e-20  # the levels end at this probability
_RIDGE_MOVES = 12  # small steps along a posterior that needs weights, for each run
_CHECK_SHARE = 0.25  # of a level's samples: wide ones, for a region that the levels lead away from
_FITTED = 300  # samples of each kind to which a density is fitted, if they find one


def _step_from(v: Array, step: float, rng: np.random.Generator) -> Array:
    """A Crank-Nicolson step, which leaves the standard normal distribution as it is."""
    return math.sqrt(1 - step**2) * v + step * rng.standard_normal(v.shape)


def _propose(
    v: Array, step: float, correction: Correction | None, rng: np.random.Generator
) -> Array:
    """A reversible move that leaves the inputs' distribution and the posterior as they are."""
    proposed = _step_from(v, step, rng)
    if correction is None:
        return proposed
    tied = [column for columns, _ in correction.groups for column in columns]
    proposed[:, tied] = v[:, tied]
    log_weights = correction(proposed)
    for _ in range(_RIDGE_MOVES):
        moved = proposed.copy()
        moved[:, tied] = _step_from(proposed[:, tied], step / 2, rng)
        tried = correction(moved)
        accepted = -rng.exponential(size=len(v)) < tried - log_weights
        proposed[accepted], log_weights[accepted] = moved[accepted], tried[accepted]
    return proposed


def _grow(
    loss: Loss,
    seeds: Array,
    values: Array,
    level: float,
    count: int,
    step: float,
    correction: Correction | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, float]:
    """Grow Markov chains above ``level`` to ``count`` states in all.

    Returns the states, their losses, the index of each one's seed, and the adapted step.
    """
    order = rng.permutation(len(seeds))
    v, y, owner = [seeds[order]], [values[order]], [order]
    while (size := min(count - sum(map(len, y)), len(seeds))) > 0:
        proposed = _propose(v[-1][:size], step, correction, rng)
        tried = loss(proposed)
        accepted = tried > level
        v.append(np.where(accepted[:, None], proposed, v[-1][:size]))
        y.append(np.where(accepted, tried, y[-1][:size]))
        owner.append(order[:size])
        step = min(1.0, step * math.exp((accepted.mean() - 0.44) / math.sqrt(len(y) - 1)))
    return np.vstack(v), np.concatenate(y), np.concatenate(owner), step


def _covering_more(
    task: Task, loss: Loss, chains: WeightedSamples, count: int
) -> NormalMixture | None:
    """A density on the whole event, if wide samples find more of it than the chains did."""
    threshold, rng = task.quantity._threshold(chains.loss, chains.weights), task.rng("check")
    known = chains.weights * (chains.loss >= threshold)
    wide = NormalMixture.nominal(task.dimension).defended(1 - 1e-9, radius_for(known.sum()))
    v, log_weights, *_ = task.draw(wide, count, rng)
    found = np.exp(log_weights) * (loss(v) >= threshold)
    if found.sum() <= 2 * known.sum():
        return None
    parts = [
        points[systematic_choice(weights, _FITTED, rng)]
        for points, weights in ((v, np.sqrt(found)), (chains.points, known))
        if weights.any()
    ]
    points = np.unique(np.vstack(parts), axis=0)
    return fit_mixture(points, np.zeros(len(points)), rng, 1.0).defended(0.2)


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method):
    """Markov chains through nested levels. It needs no design point and no smoothness.

    The error comes from the scatter between the descendants of each first-level sample, so it
    includes the correlation within chains and between levels. A quarter of a level's samples
    more are spread wide. If they meet a region that the levels led away from, as behind a jump,
    the answer comes from importance sampling of both, with a warning.

    Args:
        samples: at each level.
        elite: the share of a level's samples that seed the next.
    """

    samples: int = 4000
    elite: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("elite", self.elite, at_least=2 / self.samples, below=0.6)

    def _chains(self, task: Task, loss: Loss) -> tuple[WeightedSamples, list[dict[str, Any]]]:
        quantity, count, rng = task.quantity, self.samples, task.rng("subset")
        v, correction = (
            rng.standard_normal((count, task.dimension)),
            task.view.joined().u_correction,
        )
        if correction:
            split = task.view.layout.u_size
            v[:, split:] = task.view.state.posterior.draws(v[:, split:], rng, sampling=True)
        y, ancestor, mass, step = loss(v), np.arange(count), 1.0, 0.6
        layers, levels = [], []
        while mass > _SMALLEST:
            level = float(np.quantile(y, 1 - self.elite, method="lower"))
            above = y > level
            if not above.any() or (isinstance(quantity, Failure) and level >= quantity._limit):
                break
            if isinstance(quantity, Tail) and mass * above.mean() <= quantity._probability:
                break
            layers.append((v[~above], y[~above], np.full((~above).sum(), mass), ancestor[~above]))
            levels.append({"level": quantity._sign * level, "fidelity": "simulator"})
            mass *= above.mean()
            v, y, seed, step = _grow(loss, v[above], y[above], level, count, step, correction, rng)
            ancestor = ancestor[above][seed]
        layers.append((v, y, np.full(count, mass), ancestor))
        v, y, masses, ancestor = map(np.concatenate, zip(*layers, strict=True))
        return WeightedSamples(v, y, np.log(masses / count), count, ancestor), levels

    def _estimate(self, task: Task) -> Estimate:
        loss = task.loss()
        chains, levels = self._chains(task, loss)
        estimate = task.conclude(chains, levels=levels)
        proposal = _covering_more(task, loss, chains, math.ceil(_CHECK_SHARE * self.samples))
        if proposal is None:
            return estimate
        second = task.importance_sample(loss, proposal, self.samples, levels=levels)
        sign = task.quantity._sign if isinstance(task.quantity, Tail) else 1.0
        error = math.hypot(second.sampling_std, estimate.sampling_std * bool(estimate.value))
        if sign * (second.value - estimate.value) <= 2 * error:
            return estimate
        task.warnings.append(
            f"The levels led away from most of the event, and gave {estimate.value:.3g}. Wide "
            "samples found more of it, and the answer is from importance sampling of all that was "
            "found. There may be more: check it with CrossEntropy."
        )
        return second
