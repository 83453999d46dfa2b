"""The region in which a simulator crashes, estimated by a classifier of its runs."""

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

_SAMPLES = 8192  # Enough importance samples to give the region's probability to a few per cent.
# The share of the samples that are drawn away from the known crashes, because the region is known
# only roughly.
_DEFENCE = 0.4
# Samples are also centred at this share of a crashed run's distance from the origin, which is about
# where the region around that run is likeliest.
_NEAR_SIDE = 0.7
_ENDS = ndtri([0.025, 0.975])


class CrashRegion:
    """The crash region of a simulator that has both crashed and given results.

    ``belief`` must be joint, which means that the parameters are among its inputs.
    """

    def __init__(self, belief: BeliefState, node: Surrogate) -> None:
        self._belief, self._node = belief, node
        edge = belief.crash_edge(node.simulator, belief.crashed(node.simulator))
        assert edge is not None
        self._boundary = edge

    def scores(self, u: Array) -> Array:
        """Return how many standard deviations inside the region each point lies."""
        return self._belief.view.side_scores(self._node, self._boundary, u)

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        """Importance samples of the region, with their weights and their :meth:`scores`."""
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
        """The posterior mean of the probability of a crash."""
        _, weights, scores = self._samples
        return min(float(weights @ ndtr(scores)), 1.0)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the probability of a crash, widened if need be to hold the mean.

        It assumes that the classifier errs in the same direction everywhere.
        """
        _, weights, scores = self._samples
        low, high = (float(weights @ (scores + end > 0)) for end in _ENDS)
        return min(low, self.probability), min(max(high, self.probability), 1.0)

    def most_doubtful(self) -> Array:
        """Return the inputs at which a run would say most about the probability of a crash."""
        u, _, scores = self._samples
        # Favour the side that does not crash, because a crash is paid for again at each retry.
        promise = np.exp(-0.5 * (u**2).sum(1)) * ndtr(scores) * ndtr(-scores) ** 2
        (x,) = self._belief.view.inputs_of(self._node, u[[promise.argmax()]])
        return self._node.clip(np.nan_to_num(x))
