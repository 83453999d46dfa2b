"""The region in which a simulator crashes, by a classifier of its runs."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from seqdesign.acquisition.belief import BeliefState
from seqdesign.graph.nodes import Surrogate
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.population import jump_points
from seqdesign.sampling.proposals import draw

_SAMPLES = 8192  # good to a few per cent
_DEFENCE = 0.4  # the share of them that look elsewhere, since the region is known only roughly
_NEAR_SIDE = 0.7  # of a crashed run's radius: about where the region around it is likeliest
_ENDS = ndtri([0.025, 0.975])


class CrashRegion:
    """Of a simulator that has both crashed and given results. ``belief`` must be joint."""

    def __init__(self, belief: BeliefState, node: Surrogate) -> None:
        self._belief, self._node = belief, node
        edge = belief.crash_edge(node.simulator, belief.crashed(node.simulator))
        assert edge is not None
        self._boundary = edge

    def scores(self, u: Array) -> Array:
        """How many standard deviations inside the region each point lies."""
        return self._belief.view.side_scores(self._node, self._boundary, u)

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        """Points, their weights and their scores."""
        belief, node = self._belief, self._node
        crashed = belief.scores(node).locate(belief.crashed(node.simulator))
        nearest = jump_points(belief.target, node, self._boundary, crashed)
        proposal = NormalMixture.around(np.vstack([crashed, _NEAR_SIDE * crashed, nearest]))
        correction = belief.view.u_correction
        u, log_weights, *_ = draw(
            proposal.defended(_DEFENCE), _SAMPLES, stream(0, "region"), correction, sobol=True
        )
        return u, np.exp(log_weights), self.scores(u)

    @property
    def probability(self) -> float:
        """Its posterior mean."""
        _, weights, scores = self._samples
        return min(float(weights @ ndtr(scores)), 1.0)

    @property
    def interval(self) -> tuple[float, float]:
        """At 95%, if the classifier errs the same way everywhere; widened to hold the mean."""
        _, weights, scores = self._samples
        low, high = (float(weights @ (scores + end > 0)) for end in _ENDS)
        return min(low, self.probability), min(max(high, self.probability), 1.0)

    def most_doubtful(self) -> Array:
        """The inputs at which a label would say most about its probability."""
        u, _, scores = self._samples
        # It leans to the side that runs: a crash is paid for again at each retry.
        promise = np.exp(-0.5 * (u**2).sum(1)) * ndtr(scores) * ndtr(-scores) ** 2
        (x,) = self._belief.view.inputs_of(self._node, u[[promise.argmax()]])
        return self._node.clip(np.nan_to_num(x))
