"""Plain Monte Carlo, and randomised quasi Monte Carlo (Owen, 1995)."""

from dataclasses import dataclass

import numpy as np

from seqdesign.estimators.method import Method, Task
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.weighted import WeightedSamples

_REPLICATES = 16  # of a Sobol' set: their scatter gives the error to about a fifth


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method):
    """Samples of the inputs' own distribution. It assumes nothing, and needs about 100 / Pf.

    Args:
        samples: runs of the simulator.
        sobol: use 16 independently scrambled Sobol' sets, whose scatter gives the error.
    """

    samples: int = 10_000
    sobol: bool = False

    def __call__(self, task: Task) -> Estimate:
        nominal = NormalMixture.nominal(task.dimension)
        if not self.sobol:
            return task.importance_sample(task.loss(), nominal, self.samples)
        rng = task.rng("final")
        sizes = np.bincount(np.arange(self.samples) % _REPLICATES)
        sets = [task.draw(nominal, size, rng, sobol=True) for size in sizes]
        points = np.vstack([draws.points for draws in sets])
        samples = WeightedSamples(
            points,
            task.loss()(points),
            np.concatenate([draws.log_weights for draws in sets]) - np.log(_REPLICATES),
            trials=sum(draws.trials for draws in sets),
            groups=np.arange(_REPLICATES).repeat(sizes),
            scale_error=sets[0].scale_error / np.sqrt(_REPLICATES),
        )
        return task.conclude(samples)
