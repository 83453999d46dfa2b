"""Plain Monte Carlo, and randomised quasi Monte Carlo (Owen, 1995)."""

from dataclasses import dataclass, replace

import numpy as np

from seqdesign.estimators.method import Method, Task
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.measures import Probability
from seqdesign.sampling.weighted import WeightedSamples

# The scatter between this many Sobol' sets gives the error to within about a fifth.
_REPLICATES = 16
# Failures are ignored if their total weight is less than this share of one plain sample's.
_RULED_OUT = 0.1


def _without_ruled_out(samples: WeightedSamples, task: Task) -> WeightedSamples:
    """Return the samples without their failures, if the tests rule out all of those."""
    if not isinstance(task.measure, Probability):
        return samples
    failed = samples.loss >= task.measure.limit
    if not failed.any() or samples.trials * samples.weights[failed].sum() >= _RULED_OUT:
        return samples
    return replace(
        samples,
        points=samples.points[~failed],
        loss=samples.loss[~failed],
        log_weights=samples.log_weights[~failed],
        groups=None if samples.groups is None else samples.groups[~failed],
    )


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method):
    """Sampling from the inputs' own distribution.

    It assumes nothing, and needs about ``100 / Pf`` samples for a failure probability ``Pf``.

    Args:
        samples: the number of simulator runs.
        sobol: use 16 independently scrambled Sobol' sets, whose scatter gives the error.
    """

    samples: int = 10_000
    sobol: bool = False

    def __call__(self, task: Task) -> Estimate:
        return task.conclude(_without_ruled_out(self._sample(task), task))

    def _sample(self, task: Task) -> WeightedSamples:
        nominal, rng = NormalMixture.nominal(task.dimension), task.rng("final")
        if not self.sobol:
            draws = task.draw(nominal, self.samples, rng)
            return WeightedSamples.of(draws, task.loss()(draws.points))
        sizes = np.bincount(np.arange(self.samples) % _REPLICATES)
        sets = [task.draw(nominal, size, rng, sobol=True) for size in sizes]
        points = np.vstack([draws.points for draws in sets])
        return WeightedSamples(
            points,
            task.loss()(points),
            np.concatenate([draws.log_weights for draws in sets]) - np.log(_REPLICATES),
            trials=sum(draws.trials for draws in sets),
            groups=np.arange(_REPLICATES).repeat(sizes),
            scale_error=sets[0].scale_error / np.sqrt(_REPLICATES),
        )
