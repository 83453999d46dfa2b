"""A run at each listed value of a discrete input, since a scenario says nothing of the next."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Random, Surrogate
from seqdesign.probability.discrete import Discrete, Empirical, slabs
from seqdesign.probability.tensors import Array


def untried_scenarios(
    belief: BeliefState, node: Surrogate, radius: float, pending: Sequence[Experiment]
) -> Iterator[Array]:
    """Those likelier than the region beyond ``radius``, with the other inputs at their worst."""
    population = belief.population
    tried = belief.tried(node.simulator, pending)
    for column, parent in enumerate(node.signature.owners):
        law = parent.distribution if isinstance(parent, Random) else None
        if not isinstance(law, Discrete) or isinstance(law, Empirical):
            continue
        worst = population.u[[population.event_weights.argmax()]]
        (x,) = np.nan_to_num(belief.view.inputs_of(node, worst))
        for low, high in slabs(law):
            x[column] = float(law.from_normal(high))
            matters = ndtr(high) - ndtr(low) > ndtr(-radius)
            if matters and node.clip(x)[column] not in tried[:, column]:
                yield node.clip(x)
