"""Subset simulation (Au and Beck, 2001), with adaptive conditional sampling.

The chains and the adaptation of their step follow Papaioannou, Betz, Zwirglmaier and Straub (2015).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.errors import check_number
from seqdesign.estimators.cross_entropy import MOST_ELITE
from seqdesign.estimators.method import Method, Task
from seqdesign.inference.correction import Correction
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Probability, TailRisk
from seqdesign.sampling.reach import radius_for
from seqdesign.sampling.weighted import WeightedSamples

_SMALLEST = 1e-20  # The levels end at this probability.
# If the posterior needs importance weights, each run is preceded by this many small Metropolis
# steps of the parameters.
_RIDGE_MOVES = 12
# This share of a level's samples is also spread wide, to find any region that the levels miss.
_CHECK_SHARE = 0.25
# If the wide samples find such a region, a density is fitted to this many of them, and to as many
# from the chains.
_FITTED = 300
# The paper's initial step size, and the acceptance rate to which the step is tuned.
_FIRST_STEP, _ACCEPTANCE = 0.6, 0.44
_ALL_WIDE = 1 - 1e-9  # This defensive share leaves only the wide density and the inputs' own.
_DEFENCE = 0.2  # This is the defensive share once a density has been fitted to all that was found.
# The wide samples have found more of the event if they give this many times the chains'
# probability. The new estimate is used if it shows a greater risk by this many standard errors.
_MORE = 2
_FEWEST_SEEDS = 2


def _step_from(v: Array, step: float, rng: np.random.Generator) -> Array:
    """Return a Crank-Nicolson step from ``v``, which preserves the standard normal distribution."""
    return math.sqrt(1 - step**2) * v + step * rng.standard_normal(v.shape)


def _propose(
    v: Array, step: float, correction: Correction | None, rng: np.random.Generator
) -> Array:
    """Return a reversible move that preserves the inputs' distribution and the posterior."""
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
        step = min(1.0, step * math.exp((accepted.mean() - _ACCEPTANCE) / math.sqrt(len(y) - 1)))
    return np.vstack(v), np.concatenate(y), np.concatenate(owner), step


def _covering_more(
    task: Task, loss: Loss, chains: WeightedSamples, count: int
) -> NormalMixture | None:
    """Return a proposal for the whole event, or None if wide samples find little more of it."""
    rng = task.rng("check")
    threshold = task.measure.threshold(chains.loss, chains.weights)
    known = chains.weights * (chains.loss >= threshold)
    wide = NormalMixture.nominal(task.dimension).defended(_ALL_WIDE, radius_for(known.sum()))
    v, log_weights, *_ = task.draw(wide, count, rng)
    found = np.exp(log_weights) * (loss(v) >= threshold)
    if found.sum() <= _MORE * known.sum():
        return None
    parts = [
        points[systematic_choice(weights, _FITTED, rng)]
        for points, weights in ((v, np.sqrt(found)), (chains.points, known))
        if weights.any()
    ]
    points = np.unique(np.vstack(parts), axis=0)
    return fit_mixture(points, np.zeros(len(points)), rng, 1.0).defended(_DEFENCE)


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method):
    """Subset simulation, in which Markov chains pass through nested levels.

    It needs no design point and no smoothness.

    The error comes from the scatter between the descendants of each first-level sample, so it
    includes the correlation within chains and between levels. Further samples, a quarter as many as
    in one level, are spread wide. If they find a region that the levels led away from, such as one
    behind a jump, the answer comes from importance sampling of both regions, with a warning.

    Args:
        samples: the number of samples at each level.
        elite: the share of a level's samples that seed the next.
    """

    samples: int = 4000
    elite: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("elite", self.elite, at_least=_FEWEST_SEEDS / self.samples, below=MOST_ELITE)

    def _chains(self, task: Task, loss: Loss) -> tuple[WeightedSamples, list[dict[str, Any]]]:
        measure, count, rng = task.measure, self.samples, task.rng("subset")
        v = rng.standard_normal((count, task.dimension))
        if correction := task.view.joined().u_correction:
            columns = task.target.layout.joint_parameter_columns
            v[:, columns] = task.target.state.posterior.draws(v[:, columns], rng, sampling=True)
        y = loss(v)
        # This is the index of each sample's ancestor at the first level.
        ancestor = np.arange(count)
        mass = 1.0  # the probability above the last level
        step = _FIRST_STEP
        layers, levels = [], []
        while mass > _SMALLEST:
            level = float(np.quantile(y, 1 - self.elite, method="lower"))
            above = y > level
            if not above.any() or (isinstance(measure, Probability) and level >= measure.limit):
                break
            if isinstance(measure, TailRisk) and mass * above.mean() <= measure.probability:
                break
            layers.append((v[~above], y[~above], np.full((~above).sum(), mass), ancestor[~above]))
            levels.append({"level": measure.sign * level, "fidelity": "simulator"})
            mass *= above.mean()
            v, y, seed, step = _grow(loss, v[above], y[above], level, count, step, correction, rng)
            ancestor = ancestor[above][seed]
        layers.append((v, y, np.full(count, mass), ancestor))
        v, y, masses, ancestor = map(np.concatenate, zip(*layers, strict=True))
        return WeightedSamples(v, y, np.log(masses / count), count, ancestor), levels

    def __call__(self, task: Task) -> Estimate:
        loss = task.loss()
        chains, levels = self._chains(task, loss)
        estimate = task.conclude(chains, levels=levels)
        proposal = _covering_more(task, loss, chains, math.ceil(_CHECK_SHARE * self.samples))
        if proposal is None:
            return estimate
        second = task.importance_sample(loss, proposal, self.samples, levels=levels)
        sign = task.measure.sign if isinstance(task.measure, TailRisk) else 1.0
        error = math.hypot(second.sampling_std, estimate.sampling_std * bool(estimate.value))
        if sign * (second.value - estimate.value) <= _MORE * error:
            return estimate
        task.warnings.append(
            f"The levels led away from most of the event, and gave {estimate.value:.3g}. Wide "
            "samples found more of it, and the answer is from importance sampling of all that was "
            "found. There may be more: check it with CrossEntropy."
        )
        return second
