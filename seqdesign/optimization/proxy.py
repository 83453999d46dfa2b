"""A quantity at many designs at once, from the GPs, on one small set of samples.

This *proxy* is smooth in the design, and has a slope even where nothing fails or everything does.
It only steers the search: a campaign's own estimate judges the design that it leads to.
"""

import numpy as np
from scipy.special import log_expit, logit, ndtr, ndtri

from seqdesign.acquisition.belief import BeliefState
from seqdesign.inference.view import View
from seqdesign.optimization.space import DesignSpace
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.margins import adverse_loss
from seqdesign.sampling.measures import UNBOUNDED, Probability, TailRisk, ValueAtRisk
from seqdesign.sampling.population import first_proposal
from seqdesign.sampling.proposals import draw
from seqdesign.sampling.target import Target

# The failure indicator is smoothed over this share of the loss's spread. That adds about 4% to a
# probability of 1e-3.
_BLUR = 0.05
_SUREST = 1e4  # An infinite loss is taken to lie this many smoothing widths from the limit.
# Designs are kept this far inside the unit cube, so that their normal scores are finite.
_EDGE = 1e-9
_ODDS = (1e-30, 1 - 1e-9)  # Probabilities are clipped to this range, so that log odds are finite.


def log_odds(probability: float) -> float:
    return float(logit(np.clip(probability, *_ODDS)))


def _samples(belief: BeliefState, level: float, count: int) -> tuple[Array, Array]:
    """Return weighted points around the tail of probability ``level``, at the belief's design."""
    target, rng = belief.target.joined(), belief.rng("proxy")
    if not target.layout.u_size:
        return np.zeros((1, 0)), np.ones(1)
    if not isinstance(measure := target.measure, TailRisk):
        target = Target(target.view, ValueAtRisk(measure.quantity, measure.sign, level))
    proposal, _ = first_proposal(target, rng, box=False)
    u, log_weights, *_ = draw(proposal, count, rng, target.view.u_correction, sobol=True)
    return u, np.exp(log_weights)


class Proxy:
    """A fast, smooth approximation of a quantity as a function of the design.

    A probability is given as its log odds.

    Args:
        belief: the belief at a design near those that matter.
        level: for a probability, roughly the value near which the proxy must be accurate.
    """

    def __init__(self, belief: BeliefState, space: DesignSpace, level: float, samples: int) -> None:
        self._belief, self._measure = belief, belief.target.measure
        self._u, self._weights = _samples(belief, level, samples)
        self._view = View(
            belief.state, belief.view.outputs, free=space.names, life=belief.view.life
        ).joined()
        self._target = Target(self._view, self._measure)
        layout = self._view.layout
        self._input_columns = [layout.u_column(k) for k in belief.view.layout.joined().aleatory]
        self._used = [i for i, name in enumerate(space.names) if name in layout.aleatory]
        self._design_columns = [layout.u_column(space.names[i]) for i in self._used]
        self._crash_edges = [
            (node, edge)
            for node in self._view.surrogates
            if not node.crash_fails
            and (edge := belief.crash_edge(node.simulator, belief.crashed(node.simulator)))
        ]

    def _points(self, designs: Array) -> Array:
        u = np.empty((len(designs), len(self._u), self._view.layout.u_size))
        u[..., self._input_columns] = self._u
        u[..., self._design_columns] = ndtri(designs.clip(_EDGE, 1 - _EDGE))[:, None, self._used]
        return u.reshape(len(designs) * len(self._u), -1)

    @property
    def may_crash(self) -> bool:
        return bool(self._crash_edges)

    def _crash_scores(self, u: Array) -> Array:
        """Return the normal score of the chance that some simulator crashes, at each point."""
        scores = [self._view.side_scores(node, edge, u) for node, edge in self._crash_edges]
        return np.max([np.full(len(u), -np.inf), *scores], axis=0)

    def crashes(self, designs: Array) -> Array:
        """Return the probability that a run gives no result, at each of ``n x k`` designs."""
        scores = self._crash_scores(self._points(designs)).reshape(len(designs), -1)
        return ndtr(scores) @ self._weights / self._weights.sum()

    def _log_odds(self, loss: Array, limit: float) -> Array:
        spread = np.median(np.abs(loss - np.median(loss, axis=1, keepdims=True)), axis=1)
        blur = _BLUR * np.where(spread < UNBOUNDED / 4, spread, 0.0)[:, None] + TINY**0.5
        z = ((loss - limit) / blur).clip(-_SUREST, _SUREST)
        terms = np.log(self._weights + TINY) + log_expit([z, -z])
        failing, safe = np.logaddexp.reduce(terms, axis=2)
        return failing - safe

    def __call__(self, designs: Array, stds: float = 0.0) -> Array:
        """Return the quantity at ``n x k`` designs.

        Each surrogate errs by ``stds`` standard deviations, in the direction that raises the
        quantity.
        """
        measure, u = self._measure, self._points(designs)
        probability = isinstance(measure, Probability)
        if stds and self._view.surrogates:
            caution = np.full(len(u), stds if probability else stds * measure.sign)
            loss = adverse_loss(self._target, u, caution)
        else:
            loss = self._target.loss(u)
        # A point that cannot be run cannot be shown to be safe.
        if isinstance(measure, Probability):
            loss = np.where(np.isnan(loss) | (self._crash_scores(u) > 0), UNBOUNDED, loss)
            return self._log_odds(loss.reshape(len(designs), -1), measure.limit)
        loss = np.nan_to_num(loss, nan=np.nanmax(loss, initial=0.0))
        return measure.value(loss.reshape(len(designs), -1), self._weights)
