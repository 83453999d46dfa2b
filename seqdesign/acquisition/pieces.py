"""Runs for a piece of a kinked surrogate that has few results of its own.

Most of its error is that of its hyperparameters. The look-ahead cannot see that, and only a run at
which the piece shows can mend it.
"""

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array

_DOUBTFUL, _CANDIDATES = 64, 256  # samples: to see whose the doubt is, and to choose a run from
_PAST = 1.0  # stds beyond eta, which is interpolated: there the piece that fails is sure to show
_FEWEST = 4  # samples at which it shows, to choose from
_OF_THE_WAY = np.linspace(0.1, 1, 10)
_MOST_OF_IT = 0.5  # of the doubt


def _towards(belief: BeliefState, name: str, piece: int, goals: Array) -> Array:
    """From a piece's runs towards the ``goals``, as far as it should still show."""
    view, node = belief.view, belief.state.simulator_of(name)

    def shows(u: Array) -> Array:
        return view.pieces(name, u, np.zeros(len(u)))[piece][1]

    if view.parameters:  # the runs are located among those too
        return goals[:0]
    runs = belief.scores(node).locate(belief.points(node.simulator))
    if not len(own := runs[shows(runs)]):
        return goals[:0]
    start = own[np.linalg.norm(own, axis=1).argmin()]
    paths = start + _OF_THE_WAY[:, None, None] * (goals - start)
    steps = np.cumprod([shows(points) for points in paths], axis=0).sum(0)
    return paths[steps - 1, np.arange(len(goals))][steps > 0]


def _showing(belief: BeliefState, name: str, stuck: bool) -> Array:
    view, population, rng = belief.view, belief.population, belief.rng("pieces")
    eta, _, direction = population.margins
    doubtful = systematic_choice(population.point_stds, _DOUBTFUL, rng)
    failing = eta[doubtful] + _PAST
    at_the_limit = failing * direction[doubtful, view.layout.e_column(name)]
    pieces, active = zip(*view.pieces(name, population.u[doubtful], at_the_limit), strict=True)
    shares = np.mean(active, axis=1)
    piece = int(shares.argmax())
    own = (direction[doubtful, view.layout.e_column(name)] ** 2).mean()  # the rest is others'
    if not ((stuck or pieces[piece].sparse) and shares[piece] * own >= _MOST_OF_IT):
        return population.u[:0]
    chances = population.event_weights * view.pieces(name, population.u, 0 * eta)[piece][1]
    if stuck or np.count_nonzero(chances) < _FEWEST:
        return _towards(belief, name, piece, population.u[np.unique(doubtful)])
    return population.u[np.unique(systematic_choice(chances, _CANDIDATES, rng))]


def where_a_piece_shows(belief: BeliefState, node: Surrogate, stuck: bool = False) -> Array:
    """Inputs to choose a run from, if a sparse piece has most of the doubt. Otherwise none.

    Args:
        stuck: no other run would help, as when a piece is vague far from where it shows. Any piece
            is then followed towards its doubt.
    """
    names = [
        name for name in belief.view.major(node) if belief.state.predictor(name).findings.kinked
    ]
    if names and belief.population.point_stds.any():
        u = np.vstack([_showing(belief, name, stuck) for name in names])
        if len(u):
            x = belief.view.inputs_of(node, u)
            x = node.clip(x[np.isfinite(x).all(1)])
            # No piece shows in a run that crashes, even if that crash counts as a failure.
            return x[~belief.crashes(node.simulator, x, for_a_number=True)]
    return np.zeros((0, node.dimension))
