"""Sorting runs among the smooth pieces of a response, by their gradients.

The gradient changes gradually within a piece, and at once across a kink. So the pieces are the
clusters of a single-linkage tree, where that has a clear gap. One run is enough to show a piece.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, squareform

from seqdesign.probability.tensors import TINY, Array
from seqdesign.surrogates.evidence import FEWEST_VALUES
from seqdesign.surrogates.sorting import MOST_PIECES, Join, Sorting

_GAP = 2.0  # Pieces must differ by this many times as much as neighbours within a piece do.
_ALIKE = 0.02  # Two gradients that differ by this share of their sizes count as equal.


def _clusters(gradients: Array) -> Array | None:
    sizes = np.linalg.norm(gradients, axis=1)
    differences = cdist(gradients, gradients) / (sizes[:, None] + sizes + TINY)
    tree = linkage(squareform(differences, checks=False), "single")
    heights = tree[::-1, 2][:MOST_PIECES]
    gaps = heights[:-1] / (heights[1:] + _ALIKE)
    if gaps.max() < _GAP:
        return None
    return fcluster(tree, gaps.argmax() + 2, "maxclust") - 1


def _tangent_planes(x: Array, y: Array, gradients: Array, own: Array) -> Array:
    """Return a piece's value at each run, from the tangent plane at the nearest ``own`` run."""
    nearest = own[cdist(x, x[own]).argmin(1)]
    return y[nearest] + ((x - x[nearest]) * gradients[nearest]).sum(1)


def sort_by_gradients(x: Array, y: Array, gradients: Array) -> list[Sorting]:
    """Return the sortings that are worth a full fit. NaN stands for an unknown derivative."""
    known = np.isfinite(gradients)
    rows = np.flatnonzero(known.any(1) & known[:, known.any(0)].all(1))
    gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
    if len(rows) < FEWEST_VALUES or (clusters := _clusters(gradients[rows])) is None:
        return []
    members = (rows[clusters == piece] for piece in np.unique(clusters))
    outlines = np.array([_tangent_planes(x, y, gradients, own) for own in members])
    labels = np.abs(outlines - y).argmin(0)
    labels[rows] = clusters
    above = (outlines > y)[labels != np.arange(len(outlines))[:, None]]
    joins = [Join.LEAST if above.mean() > 1 / 2 else Join.GREATEST]
    if len(outlines) == 2 and above.any() and not above.all():
        joins.append(Join.JUMP)
    return [Sorting(join, 0.0, labels, outlines) for join in joins]
