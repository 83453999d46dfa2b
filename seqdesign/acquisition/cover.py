"""The runs on which a verdict of "safe" rests: one past the radius in nearly every direction."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.coverage import points_of
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate
from seqdesign.probability.tensors import among

_SAME_POINT = 0.3  # standard deviations within which a candidate has been run already


class Cover:
    """The runs of one simulator, against the planes at ``radius``. ``belief`` must be joint."""

    def __init__(
        self,
        belief: BeliefState,
        node: Surrogate,
        radius: float,
        pending: Sequence[Experiment] = (),
    ) -> None:
        self._belief, self._simulator, self._radius = belief, node.simulator, radius
        scores = belief.scores(node)
        self._directions = scores.directions
        x = belief.view.inputs_of(node, self._directions.candidates(radius))
        x = node.clip(x[np.isfinite(x).all(1)])
        self._x = x[~belief.crashes(node.simulator, x)]
        self._candidates = scores.stands_for(self._x)
        # Where no run can get past the radius, the inputs end, or the crashes are counted apart.
        self._wanted = self._directions.reached(self._candidates) >= radius

        runs = belief.explored(node.simulator, pending)
        self._tried = scores.stands_for(runs)
        # A run that failed against the GP's word may have met the very region that is sought.
        surprises = filter(belief.refuted_by, belief.settled_of(node.simulator))
        surprising = among(runs, points_of(node, surprises))
        failing = belief.target.loss(scores.locate(runs)) >= belief.population.threshold
        self._passed = self._tried[~(surprising & failing)]

    @property
    def reach(self) -> float:
        return self._directions.radius(self._passed, self._wanted)

    def next(self) -> Experiment | None:
        """The run that covers most of what is left, or None if no more is needed or possible."""
        fresh = cdist(self._candidates, self._tried).min(1, initial=np.inf) > _SAME_POINT
        best = self._directions.best(
            self._candidates[fresh], self._passed, self._radius, self._wanted
        )
        if best is None:
            return None
        return self._belief.request(self._simulator, self._x[fresh][best], "probe")
