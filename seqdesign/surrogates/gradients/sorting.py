"""Sorting runs among the smooth pieces of a response, by their gradients.

The gradient changes gradually within a piece, and at once across a kink. So the pieces are the
clusters of a single-linkage tree, where that has a clear gap. One run is enough to show a piece.

A jump may leave the gradient as it was. It shows as a difference between two neighbouring results
that their slopes do not account for.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import cdist, squareform

from seqdesign.probability.tensors import TINY, Array
from seqdesign.surrogates.evidence import FEWEST_VALUES
from seqdesign.surrogates.sorting import MOST_PIECES, Join, Sorting

_GAP = 2.0  # Pieces must differ by this many times as much as neighbours within a piece do.
_ALIKE = 0.02  # Two gradients that differ by this share of their sizes count as equal.
_LEAST_STEP = 0.02  # A smaller step, as a share of the results' std, may be numerical noise.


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


def _sides_of_a_jump(x: Array, y: Array, gradients: Array) -> Array | None:
    """Return the side of a jump on which each run lies, or None if the runs show no jump.

    Each run is linked to one whose tangent plane suits it. Along a link, a continuous response
    changes by about as much as the mean of the slopes at the two ends says. A change that differs
    from that by far more than the slopes differ from each other is a step.
    """
    rises = gradients @ x.T
    # `errors[i, j]` is the error at run j of the tangent plane at run i.
    errors = y - (y - rises.diagonal())[:, None] - rises
    steps, bends = (errors - errors.T) / 2, np.abs(errors + errors.T) / 2
    # SciPy takes a length of zero for no link. Adding one to all of them changes no tree.
    links = minimum_spanning_tree((np.abs(steps) + bends) / (y.std() + TINY) + 1)
    steps[np.abs(steps) <= _GAP * bends + _LEAST_STEP * y.std()] = 0.0
    order, parents = breadth_first_order(links, 0, directed=False)
    levels = np.zeros(len(y))
    for run in order[1:]:
        levels[run] = levels[parents[run]] + steps[parents[run], run]
    if not levels.any():
        return None
    return (levels > (levels.min() + levels.max()) / 2).astype(int)


def _labelled(
    x: Array, y: Array, gradients: Array, rows: Array, pieces: Array
) -> tuple[Array, Array]:
    """Return the labels and outlines of a ``Sorting``, given the ``pieces`` of some ``rows``."""
    members = (rows[pieces == piece] for piece in np.unique(pieces))
    outlines = np.array([_tangent_planes(x, y, gradients, own) for own in members])
    labels = np.abs(outlines - y).argmin(0)
    labels[rows] = pieces
    return labels, outlines


def _joins(y: Array, labels: Array, outlines: Array) -> list[Join]:
    """Return the ways in which pieces with different gradients may combine."""
    above = (outlines > y)[labels != np.arange(len(outlines))[:, None]]
    joins = [Join.LEAST if above.mean() > 1 / 2 else Join.GREATEST]
    if len(outlines) == 2 and above.any() and not above.all():
        joins.append(Join.JUMP)
    return joins


def sort_by_gradients(x: Array, y: Array, gradients: Array) -> list[Sorting]:
    """Return the sortings that are worth a full fit. NaN stands for an unknown derivative."""
    known = np.isfinite(gradients)
    rows = np.flatnonzero(known.any(1) & known[:, known.any(0)].all(1))
    if len(rows) < FEWEST_VALUES:
        return []
    gradients, sortings = np.nan_to_num(gradients, posinf=0.0, neginf=0.0), []
    if (clusters := _clusters(gradients[rows])) is not None:
        labels, outlines = _labelled(x, y, gradients, rows, clusters)
        sortings += [Sorting(join, 0.0, labels, outlines) for join in _joins(y, labels, outlines)]
    if not known[rows].all():  # The effect of an unknown derivative would pass for a step.
        return sortings
    if (sides := _sides_of_a_jump(x[rows], y[rows], gradients[rows])) is not None:
        sortings.append(Sorting(Join.JUMP, 0.0, *_labelled(x, y, gradients, rows, sides)))
    return sortings
