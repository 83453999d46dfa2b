"""Runs for a piece of a kinked surrogate that has few results of its own.

Most of the error of such a piece comes from its hyperparameters. The look-ahead cannot see that
error, and only a run at which the piece is active can reduce it. A piece "shows" at the inputs
where it is active, that is, where it gives the response.
"""

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array

# The numbers of samples drawn to find which piece causes the uncertainty, and to choose a run from.
_DOUBTFUL, _CANDIDATES = 64, 256
# The unknowns are moved this many standard deviations beyond eta, which is only interpolated. The
# piece that causes failure is then sure to be active.
_PAST = 1.0
# With fewer samples than this at which the piece is active, there is too little choice.
_FEWEST = 4
_OF_THE_WAY = np.linspace(0.1, 1, 10)
_MOST_OF_IT = 0.5  # A piece gets a run only if it causes at least this share of the uncertainty.


def _towards(belief: BeliefState, name: str, piece: int, goals: Array) -> Array:
    """Return the last point at which a piece is active, on the way to each of the ``goals``.

    Each way starts from the piece's own run that is nearest to the origin.
    """
    view, node = belief.view, belief.state.simulator_of(name)

    def shows(u: Array) -> Array:
        return view.pieces(name, u, np.zeros(len(u)))[piece][1]

    # The runs' coordinates would include the parameters, but the goals' do not.
    if view.parameters:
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
    # The share of the uncertainty that is due to this output.
    own = (direction[doubtful, view.layout.e_column(name)] ** 2).mean()
    if not ((stuck or pieces[piece].sparse) and shares[piece] * own >= _MOST_OF_IT):
        return population.u[:0]
    chances = population.event_weights * view.pieces(name, population.u, 0 * eta)[piece][1]
    if stuck or np.count_nonzero(chances) < _FEWEST:
        return _towards(belief, name, piece, population.u[np.unique(doubtful)])
    return population.u[np.unique(systematic_choice(chances, _CANDIDATES, rng))]


def where_a_piece_shows(belief: BeliefState, node: Surrogate, stuck: bool = False) -> Array:
    """Return candidate inputs at which a piece with few results is active.

    There are none unless that piece causes most of the uncertainty.

    Args:
        stuck: whether no other run would help, as when a piece is uncertain far from where it is
            active. Any piece then qualifies, and the candidates lie on the way from its runs to the
            uncertain samples.
    """
    names = [
        name for name in belief.view.major(node) if belief.state.predictor(name).findings.kinked
    ]
    if names and belief.population.point_stds.any():
        u = np.vstack([_showing(belief, name, stuck) for name in names])
        if len(u):
            x = belief.view.inputs_of(node, u)
            x = node.clip(x[np.isfinite(x).all(1)])
            # A crash says nothing about any piece, even if it counts as a failure.
            return x[~belief.crashes(node.simulator, x, for_a_number=True)]
    return np.zeros((0, node.dimension))
