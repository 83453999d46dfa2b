"""A run at each value of an input that has a probability of its own.

Such a value is often a scenario, such as a load case or a broken member, and the results of one
scenario say nothing of the next. The values are found from samples of the simulator's own inputs,
so it makes no difference how they arise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Check
from seqdesign.experiment import Experiment
from seqdesign.graph.node import Node
from seqdesign.graph.nodes import Surrogate
from seqdesign.inference.view import View
from seqdesign.probability.discrete import Discrete, Empirical, slabs
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.rare_values import thin_values

# The number of samples, which are spread so widely that each value that matters is drawn several
# times.
_SAMPLES = 2048
# This share of the samples is aimed at the tails. The same share is aimed at any rare values that
# lie between likelier ones.
_WIDE_SHARE = 0.5
# A count has many values, of which only the _MOST_VALUES likeliest are run. If those hold less than
# the share _MOST_OF_IT of its probability, it is treated as continuous. Values that a user has
# listed are all run.
_MOST_VALUES, _MOST_OF_IT = 10, 0.9


def _listed_values(view: View) -> int:
    laws = (node.marginal for node in view.nodes)
    listed = (law for law in laws if isinstance(law, Discrete) and not isinstance(law, Empirical))
    return sum(len(slabs(law)) for law in listed)


def _values(view: View, radius: float) -> list[Array]:
    """Return a point ``u`` for each value of the output that matters, the likeliest first."""
    size = view.layout.u_size
    proposal = NormalMixture.nominal(size).defended(_WIDE_SHARE, radius)
    thin = [
        held.component(1.0, held.score * np.eye(size)[held.column]) for held in thin_values(view)
    ]
    if thin:
        proposal = proposal.blend(NormalMixture(thin), _WIDE_SHARE)
    u, log_weights = proposal.sample(_SAMPLES, stream(0, "scenarios"), sobol=True)
    order = np.argsort(np.linalg.norm(u, axis=1))
    u, weights = u[order], np.exp(log_weights[order])
    _, first, which, counts = np.unique(
        view.output(u), return_index=True, return_inverse=True, return_counts=True
    )
    chances = np.bincount(which, weights) * (counts > 1)
    likeliest = np.argsort(-chances)[: max(_MOST_VALUES, _listed_values(view))]
    if chances[likeliest].sum() < _MOST_OF_IT * chances.sum():
        return []
    return [u[first[i]] for i in likeliest if chances[i] > ndtr(-radius)]


def _may_have_steps(parent: Node) -> bool:
    return not (parent.vector_size or (parent.marginal and parent.marginal.continuous))


class Scenarios(Check):
    name = "scenario"
    purpose = "This run tries a value of {!r} that no run has had, since it may behave differently."

    def _of_simulator(
        self, belief: BeliefState, node: Surrogate, pending: Sequence[Experiment]
    ) -> Iterator[Experiment]:
        view, population = belief.view, belief.population
        tried = belief.tried(node.simulator, pending)
        for column, parent in enumerate(node.signature.owners):
            own = View(belief.state, [parent.name]).joined()
            if not (_may_have_steps(parent) and own.layout.u_size):
                continue
            for point in _values(own, self.scope.radius):
                # The other inputs are put where a weak scenario would matter most.
                u = population.u[[population.event_weights.argmax()]]
                u[:, list(map(view.layout.u_column, own.layout.aleatory))] = point
                (x,) = node.clip(np.nan_to_num(view.inputs_of(node, u)))
                if x[column] not in tried[:, column]:
                    tried = np.vstack([tried, x])
                    request = self._request(belief, node.simulator, x)
                    yield replace(request, purpose=self.purpose.format(parent.name))
