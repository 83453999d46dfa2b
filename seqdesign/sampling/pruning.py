"""Importance sampling with pruning: only points whose side is in doubt are evaluated again.

Agrell and Dahl (2021), section 4.4, eqs. 28 and 29.
"""

import math

import numpy as np

from seqdesign.probability.tensors import Array


class Pruning:
    """The choice of the samples that are evaluated again at each draw of what is unknown.

    The first ``limit`` of the ``doubtful`` samples are kept, and are weighted up to represent all
    the doubtful ones. The other samples are settled. The first ``checked`` of those are evaluated
    too, to test whether they really are. The samples must be in random order.
    """

    def __init__(self, doubtful: Array, limit: int, checked: int = 0) -> None:
        self.settled = ~doubtful
        self.total, self.doubtful = len(doubtful), int(doubtful.sum())
        self.kept = np.flatnonzero(doubtful)[:limit]
        self.boost = self.doubtful / max(len(self.kept), 1)
        self.checked = np.flatnonzero(self.settled)[:checked]
        self.check_boost = (self.total - self.doubtful) / max(len(self.checked), 1)
        self.evaluated = np.r_[self.kept, self.checked]

    def error(self, settled: Array, kept: Array) -> float:
        """Return the standard error of ``settled.sum() + boost * kept.sum()``.

        The arguments are each sample's weighted value. This corrects the paper's equation 29,
        which leaves out the covariance of the two sums.
        """
        size = max(np.abs(settled).max(initial=0), np.abs(kept).max(initial=0)) or 1.0
        settled, kept, n = settled / size, kept / size, len(kept)
        mean = settled.sum() + self.boost * kept.sum()
        squares = settled @ settled + self.boost * kept @ kept
        variance = (self.total * squares - mean**2) / (self.total - 1)
        if 1 < n < self.doubtful:
            variance += self.doubtful**2 * (1 / n - 1 / self.doubtful) * kept.var(ddof=1)
        return size * math.sqrt(max(variance, 0.0))
