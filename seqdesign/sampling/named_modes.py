"""The names of the failure modes, where the margin is the least of several criteria."""

import numpy as np

from seqdesign.inference.series_system import SeriesSystem
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.sampling.target import Target

_TRIAL_POINTS = 512  # The criteria are identified at so many points in the event, and outside it.
_MOST_SAMPLES = 2**14  # These give a criterion that has a tenth of the event to about 3%.
COLLAPSE = "collapse"  # the name of the mode in which a simulator crashes


class NamedModes:
    """The criteria of a joined ``target``, as weighted samples of its surrogates show them.

    Attributes:
        shares: the share of the event that each criterion would cause by itself. They add up
            to more than one where the criteria fail together.
    """

    def __init__(self, target: Target, points: Array, loss: Array, weights: Array) -> None:
        self._target, rng = target, stream(0, "named modes")
        threshold = float(target.measure.threshold(loss, weights))
        failing, is_number = (loss >= threshold) & (weights > 0), np.abs(loss) < UNBOUNDED
        sides = (np.flatnonzero(side & is_number) for side in (failing, ~failing))
        trials = np.concatenate([rng.permutation(rows)[:_TRIAL_POINTS] for rows in sides])
        self._system = None
        if failing.any() and len(trials):
            self._system = SeriesSystem.found_in(target.view, target.measure.sign, points[trials])
        self.shares: dict[str, float] = {}
        if self._system:
            rows = rng.permutation(np.flatnonzero(failing))[:_MOST_SAMPLES]
            losses = self._losses(self._system, points[rows])
            own = weights[rows] / weights[rows].sum()
            shares = {name: float(own @ (each >= threshold)) for name, each in losses.items()}
            self.shares = dict(sorted(shares.items(), key=lambda item: -item[1]))

    def _losses(self, system: SeriesSystem, u: Array) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            losses = dict(zip(system.names, system.losses(u), strict=True))
        view = self._target.view
        if not any(node.crash_fails for node in view.surrogates):
            return losses
        # A run that crashes has no outputs, so no other criterion can be said to fail there.
        crashed = np.isinf(view.output(u, if_crashed=np.inf) - view.output(u))
        losses = {name: np.where(crashed, -np.inf, each) for name, each in losses.items()}
        return losses | {COLLAPSE: np.where(crashed, np.inf, -np.inf)}

    def at(self, u: Array) -> str:
        """Return the name of the criterion that governs at a point, or an empty text."""
        if not self._system:
            return ""
        losses = self._losses(self._system, u[None])
        return max(losses, key=lambda name: np.nan_to_num(losses[name][0], nan=-np.inf))
