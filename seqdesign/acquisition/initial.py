"""The initial design of a surrogate: the median inputs, and then corners far out.

A corner has every input high or low. Corners that are nearly orthogonal give each input's slope, as
a two-level factorial design does. Each also lies beyond a sixth of all the planes at the search's
radius, so the same runs do much of the search for hidden failure regions.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.probability.tensors import Array, among
from seqdesign.sampling.reach import OVERSHOOT, InputScores

CORNER = "corner"  # the name of the check that these runs belong to
_PURPOSE = (
    "This run sets every input far from its usual value, to learn the effect of each and to look "
    "for failure modes."
)
# The number of random starts in the search for a corner, which can end at a local minimum.
_STARTS = 16


def corner_apart(earlier: Array, rng: np.random.Generator) -> Array:
    """Return the signs of the corner that best forms a regular simplex with the ``earlier`` ones.

    In such a simplex the dot product of any two corners is -1, as in a Hadamard matrix without its
    first column. One sign at a time is flipped, for as long as that brings the products nearer to
    -1.
    """
    signs = rng.choice([-1.0, 1.0], (_STARTS, earlier.shape[1]))
    starts, squares = np.arange(_STARTS), (earlier**2).sum(0)
    while True:
        misfits = signs @ earlier.T + 1
        # Each gain is a quarter of the fall in the sum of squared misfits if that sign is flipped.
        gains = signs * (misfits @ earlier) - squares
        best = gains.argmax(1)
        if not (gaining := gains[starts, best] > 0).any():
            return signs[(misfits**2).sum(1).argmin()]
        signs[starts[gaining], best[gaining]] *= -1


def _serves_the_search(belief: BeliefState, solver: Solver) -> bool:
    """Return whether corners in the initial design would help the search for hidden modes.

    They help only at a fixed design, for a simulator that the quantity depends on, and as long as
    none of its runs has failed.
    """
    is_searched = belief.engine.guards and solver.node in belief.view.surrogates
    has_failed = len(belief.crashed(solver)) or len(belief.failed(solver))
    return is_searched and not (belief.view.free or has_failed)


def _corner(
    belief: BeliefState, solver: Solver, pending: Sequence[Experiment], radius: float
) -> Array | None:
    """Return the inputs of the next corner, unless there are enough to give every slope."""
    node, tried = solver.node, belief.tried(solver, pending)
    view = belief.view.on(belief.state.without_readings()).feeding(node)
    if not view.layout.u_size:
        return None
    scores = InputScores(view, node)
    axes = scores.directions.basis
    if node.over:  # One run returns the whole history, so the time axis needs no corner.
        axes = axes[np.abs(axes @ scores.steepest[-1]) < 1 / 2]
    corners = [e for e in belief.runs_at_design(solver, pending) if e.check == CORNER]
    if not len(axes) or len(corners) > len(axes):
        return None
    # A run near zero on an axis, such as that at the median inputs, gets the sign 0 there.
    earlier = np.round(scores.stands_for(tried) @ axes.T / radius).clip(-1, 1)
    signs = corner_apart(earlier, belief.rng("corner", len(tried)))
    x = node.clip(view.inputs_of(node, OVERSHOOT * radius * signs[None] @ axes))
    return x[0] if np.isfinite(x).all() and not among(x, tried).any() else None


def initial_run(
    belief: BeliefState, solver: Solver, pending: Sequence[Experiment], radius: float
) -> Experiment:
    """Return the next run of a solver's initial design.

    Where corners would not help the search, the runs fill a small ball about the median inputs.

    Args:
        radius: the distance to which failure regions are expected to matter.
    """
    wants_a_corner = len(belief.points(solver, pending)) and _serves_the_search(belief, solver)
    if wants_a_corner and (x := _corner(belief, solver, pending, radius)) is not None:
        return replace(belief.request(solver, x, "initial"), check=CORNER, purpose=_PURPOSE)
    return belief.fill(solver, pending, "initial", belief.region(solver.node))
