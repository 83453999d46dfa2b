"""Runs for a piece of a kinked surrogate that has few results of its own.

Most of its error is that of its hyperparameters. The look-ahead cannot see that, and only a run at
which the piece shows can mend it.
"""

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array

_DOUBTFUL, _CANDIDATES = 64, 256  # samples: to see whose the doubt is, and to choose a run from
_MOST_OF_IT = 0.5  # of the doubt


def where_sparse_pieces_show(belief: BeliefState, node: Surrogate) -> Array:
    """Inputs in the event, if such a piece has most of the doubt. Otherwise there are none."""
    view, population, rng = belief.view, belief.population, belief.rng("pieces")
    eta, _, direction = population.margins
    chosen = population.u[:0]
    for name in view.major(node):
        if not (belief.state.predictor(name).kinked and population.point_stds.any()):
            continue
        doubtful = systematic_choice(population.point_stds, _DOUBTFUL, rng)
        at_the_limit = eta[doubtful] * direction[doubtful, view.layout.e_column(name)]
        shares = view.sparse_pieces(name, population.u[doubtful], at_the_limit).mean(1)
        if shares.max() < _MOST_OF_IT:
            continue
        shows = view.sparse_pieces(name, population.u, np.zeros(len(eta)))[shares.argmax()]
        chances = population.event_weights * shows
        if chances.any():
            index = np.unique(systematic_choice(chances, _CANDIDATES, rng))
            chosen = np.vstack([chosen, population.u[index]])
    if not len(chosen):
        return np.zeros((0, node.dimension))
    x = view.inputs_of(node, chosen)
    return node.clip(x[np.isfinite(x).all(1)])
