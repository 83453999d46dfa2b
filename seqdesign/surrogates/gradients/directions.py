"""The directions in which a response curves, and the derivatives that are worth keeping.

They are the principal axes of the gradients' scatter, as in the active subspaces of Constantine
(2015). A direction in which all the gradients agree needs only their mean.
"""

from dataclasses import dataclass

import numpy as np

from seqdesign.probability.tensors import TINY, Array
from seqdesign.surrogates.gradients.coordinates import nearness

_RUNS_FOR_AN_AXIS = 4  # With fewer, an axis is mostly that of one run.
_BY_INPUT = 0.05  # of even a clear axis goes to the inputs, since later runs may turn it
_ALIKE = 1e-4  # of the scatter is given to all the inputs alike, so that each may curve
_EXACT = 1e-8  # of a gradient's size: a smaller scatter is rounding error, and has no direction


def _cleaned(offsets: Array) -> Array:
    """Return the scatter of ``n x d`` offsets, without the directions that are due to chance.

    Each run's own gradient lies in the span of a few runs. A GP that took all of that span for the
    directions of curvature would explain every run by a bump of its own, and predict nothing
    between them. So only the leading axes are kept, and the rest goes to the inputs one by one.
    """
    scatter = offsets.T @ offsets
    sizes, axes = np.linalg.eigh(scatter)
    kept = max(len(offsets) // _RUNS_FOR_AN_AXIS, 1)
    chance = sizes[-kept - 1] if kept < len(sizes) else 0.0
    leading = (1 - _BY_INPUT) * (axes * np.maximum(sizes - chance, 0)) @ axes.T
    return leading + np.diag((scatter - leading).diagonal().clip(min=0) + _EXACT)


@dataclass(frozen=True)
class Curvature:
    """Attributes:
    slope: the mean gradient, with zero for an input that has none.
    scatter: the ``d x d`` scatter of the gradients about that. Its trace is one.
    blind: which inputs have no derivative in any run.
    """

    slope: Array
    scatter: Array
    blind: Array

    @classmethod
    def of(cls, x: Array, gradients: Array) -> "Curvature":
        """The gradients must be scaled to a size of about one. NaN stands for an unknown one."""
        known, d = np.isfinite(gradients), x.shape[1]
        weights = nearness(x)[:, None] ** 2 * known
        slope = (weights * np.nan_to_num(gradients)).sum(0) / (weights.sum(0) + TINY)
        offsets = np.where(known, gradients - slope, 0.0)[known.any(1)]
        # No run counts for more than a typical one, so that far corners do not rule.
        sizes = np.linalg.norm(offsets, axis=1, keepdims=True)
        offsets /= np.maximum(sizes, np.median(sizes) + _EXACT)
        scatter = _cleaned(offsets)
        # An input with no derivative may curve as much as all the others together.
        blind = known.sum(0) == 0
        scatter = scatter / scatter.trace() + np.diag(blind / max(blind.sum(), 1) + _ALIKE / d)
        return cls(slope, scatter / scatter.trace(), blind)

    def metric(self, power: float) -> Array:
        """Return the matrix that weighs squared distances by this power of the scatter."""
        sizes, axes = np.linalg.eigh(self.scatter)
        return axes * np.sqrt(sizes**power / (sizes**power).sum())

    def _axes(self, known: Array) -> Array:
        """Return the principal axes among the ``known`` inputs as rows, the most curved first."""
        axes = np.zeros((known.sum(), len(known)))
        axes[:, known] = np.linalg.eigh(self.scatter[np.ix_(known, known)]).eigenvectors.T[::-1]
        return axes

    def kept(self, gradients: Array, most: int) -> tuple[Array, Array]:
        """Return the runs and the directions of at most ``most`` derivatives.

        If they do not all fit, each run keeps the leading axes, and takes its turn at the others.
        """
        known = np.isfinite(gradients)
        runs = np.flatnonzero(known.any(1))[-most:]
        patterns, which = np.unique(known[runs], axis=0, return_inverse=True)
        axes, each = list(map(self._axes, patterns)), most // len(runs)
        leading = each // 2
        chosen = []
        for turn, own in enumerate(axes[index] for index in which):
            if len(own) > each:
                others = (turn * (each - leading) + np.arange(each - leading)) % len(own[leading:])
                own = np.vstack([own[:leading], own[leading:][others]])
            chosen.append(own)
        return runs.repeat(list(map(len, chosen))), np.vstack(chosen)
