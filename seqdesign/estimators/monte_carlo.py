"""Plain and quasi Monte Carlo."""

from dataclasses import dataclass

import numpy as np

from seqdesign.estimators.method import Method, Task
from seqdesign.probability.streams import sobol_normal
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.proposals import NormalMixture
from seqdesign.sampling.weighted import WeightedSamples

_REPLICATES = 16


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method):
    """Samples of the inputs' own distribution. It assumes nothing, and needs about 100 / Pf.

    Args:
        sobol: use 16 independently scrambled Sobol' sets, whose scatter gives the error.
    """

    samples: int = 10_000
    sobol: bool = False

    def _estimate(self, task: Task) -> Estimate:
        count, rng, groups = self.samples, task.rng("final"), None
        if self.sobol:
            sizes = np.bincount(np.arange(count) % _REPLICATES)
            v = np.vstack([sobol_normal(size, task.dimension, rng) for size in sizes])
            groups, log_weights = (
                np.arange(_REPLICATES).repeat(sizes),
                -np.log(_REPLICATES * sizes).repeat(sizes),
            )
        else:
            v, log_weights = NormalMixture.nominal(task.dimension).sample(count, rng)
        return task.conclude(WeightedSamples(v, task.loss()(v), log_weights, count, groups))
