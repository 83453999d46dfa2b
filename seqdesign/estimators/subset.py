"""Subset simulation (Au and Beck, 2001), with adaptive conditional sampling."""

import math
from dataclasses import dataclass

import numpy as np

from seqdesign.errors import check_number
from seqdesign.estimators.method import Loss, Method, Task
from seqdesign.probability.tensors import Array
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.quantities import Failure, Tail
from seqdesign.sampling.weighted import WeightedSamples

_SMALLEST = 1e-20  # the levels end at this probability


def _grow(
    loss: Loss,
    seeds: Array,
    values: Array,
    level: float,
    count: int,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, float]:
    """Grow Markov chains above ``level`` to ``count`` states in all.

    Returns the states, their losses, the index of each one's seed, and the adapted step.
    """
    order = rng.permutation(len(seeds))
    v, y, owner = [seeds[order]], [values[order]], [order]
    while (size := min(count - sum(map(len, y)), len(seeds))) > 0:
        proposed = math.sqrt(1 - step**2) * v[-1][:size] + step * rng.standard_normal(
            (size, seeds.shape[1])
        )
        tried = loss(proposed)
        accepted = tried > level
        v.append(np.where(accepted[:, None], proposed, v[-1][:size]))
        y.append(np.where(accepted, tried, y[-1][:size]))
        owner.append(order[:size])
        step = min(1.0, step * math.exp((accepted.mean() - 0.44) / math.sqrt(len(y) - 1)))
    return np.vstack(v), np.concatenate(y), np.concatenate(owner), step


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method):
    """Markov chains through nested levels. It needs no design point and no smoothness.

    The error comes from the scatter between the descendants of each first-level sample, so it
    includes the correlation within chains and between levels.

    Args:
        samples: at each level.
        elite: the share of a level's samples that seed the next.
    """

    samples: int = 4000
    elite: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("elite", self.elite, at_least=2 / self.samples, below=0.6)

    def _estimate(self, task: Task) -> Estimate:
        loss, quantity, count, rng = task.loss(), task.quantity, self.samples, task.rng("subset")
        v = rng.standard_normal((count, task.dimension))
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
            v, y, seed, step = _grow(loss, v[above], y[above], level, count, step, rng)
            ancestor = ancestor[above][seed]
        layers.append((v, y, np.full(count, mass), ancestor))
        v, y, masses, ancestor = map(np.concatenate, zip(*layers, strict=True))
        return task.conclude(
            WeightedSamples(v, y, np.log(masses / count), count, ancestor), levels=levels
        )
