"""The directions in which a response curves, and the derivatives that are worth keeping.

They are the principal axes of the gradients' scatter, as in the active subspaces of Constantine
(2015). A direction in which all the gradients agree needs only their mean.
"""

from dataclasses import dataclass

import numpy as np

from seqdesign.probability.tensors import TINY, Array
from seqdesign.surrogates.gradients.coordinates import nearness

# One principal axis is kept for this many runs. With fewer, an axis mostly reflects a single run.
_RUNS_FOR_AN_AXIS = 4
# This share of the scatter along even a clear axis is assigned to the separate inputs, since later
# runs may turn the axis.
_BY_INPUT = 0.05
_ALIKE = 1e-4  # This share of the scatter is spread over all the inputs, so that each may curve.
# A scatter below this share of a gradient's size is rounding error, and has no direction.
_EXACT = 1e-8


def _cleaned(offsets: Array) -> Array:
    """Return the scatter matrix of ``n x d`` offsets, without the directions due to chance.

    Each run's own gradient lies in the span of a few runs. A GP that took all of that span for the
    directions of curvature would explain every run by a bump of its own, and predict nothing
    between them. So only the leading axes are kept, and of the rest only the diagonal.
    """
    scatter = offsets.T @ offsets
    sizes, axes = np.linalg.eigh(scatter)
    kept = max(len(offsets) // _RUNS_FOR_AN_AXIS, 1)
    chance = sizes[-kept - 1] if kept < len(sizes) else 0.0
    leading = (1 - _BY_INPUT) * (axes * np.maximum(sizes - chance, 0)) @ axes.T
    return leading + np.diag((scatter - leading).diagonal().clip(min=0) + _EXACT)


@dataclass(frozen=True)
class Curvature:
    """The mean of the runs' gradients, and the directions in which they vary.

    Attributes:
        slope: the mean gradient, with zero for an input that has no derivative.
        scatter: the ``d x d`` scatter matrix of the gradients about that mean. Its trace is one.
        blind: a mask of the inputs that have no derivative in any run.
    """

    slope: Array
    scatter: Array
    blind: Array

    @classmethod
    def of(cls, x: Array, gradients: Array) -> "Curvature":
        """Return the curvature shown by gradients that are scaled to a size of about one.

        NaN stands for an unknown derivative.
        """
        known, d = np.isfinite(gradients), x.shape[1]
        weights = nearness(x)[:, None] ** 2 * known
        slope = (weights * np.nan_to_num(gradients)).sum(0) / (weights.sum(0) + TINY)
        offsets = np.where(known, gradients - slope, 0.0)[known.any(1)]
        # No run counts for more than a typical one, so that far corners do not dominate.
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

        If there are more, every run keeps its derivatives along the leading axes, and the other
        axes are shared among the runs in rotation.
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
