"""A run right beside an earlier one, which settles whether a simulator is noisy.

Between runs that lie apart, noise and fine detail look alike. It is made only on suspicion, so a
smooth simulator seldom pays for it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist, pdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.model.view import View

_APART = 0.02  # standard deviations: a smooth function is straight over this, and a mesh is not
_MOST = 2  # pairs, since the first may agree by chance


def _continuous(view: View, node: Surrogate) -> list[bool]:
    """Which inputs can take any value nearby."""
    families = ({n.name, *view.graph.ancestors(n.name)} for n in node.signature.owners)
    return [family.isdisjoint(view.stepped) for family in families]


def owed_twins(belief: BeliefState, pending: Sequence[Experiment]) -> Iterator[Experiment]:
    """Beside the run that is nearest to the middle of the event."""
    belief = belief.joint
    view, population = belief.view, belief.population
    for node in view.surrogates if belief.engine.guards else ():
        if not any(belief.state.predictor(name).noise_suspected for name in view.major(node)):
            continue
        scores = belief.scores(node)
        tried = belief.tried(node.simulator, pending)
        if (pdist(scores.locate(tried)) < 2 * _APART).sum() >= _MOST:
            continue
        runs = belief.points(node.simulator)
        u = scores.locate(runs)
        alone = (cdist(u, scores.locate(tried)) < 2 * _APART).sum(1) == 1
        if not alone.any():
            continue
        centre = (population.event_weights @ population.u) / (population.event_weights.sum() or 1.0)
        index = np.flatnonzero(alone)[np.linalg.norm(u[alone] - centre, axis=1).argmin()]
        # Towards the median inputs, which keeps it within any bounds.
        median = node.clip(view.inputs_of(node, np.zeros_like(u[:1])))[0]
        distance = np.linalg.norm(u[index])
        if distance > 2 * _APART:
            step = (median - runs[index]) * _APART / distance * _continuous(view, node)
            if step.any():
                yield belief.request(node.simulator, runs[index] + step, "gain")
