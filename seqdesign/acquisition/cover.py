"""The runs on which a verdict of "safe" rests: one past the radius in nearly every direction."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from seqdesign.acquisition.coverage import among, points_of
from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Surrogate

_SAME_POINT = 0.3  # standard deviations within which a candidate has been run already


class Cover:
    """The runs of one simulator, against the planes at ``radius``. ``known`` must be averaged."""

    def __init__(
        self, known: Knowledge, node: Surrogate, radius: float, pending: Sequence[Experiment] = ()
    ) -> None:
        self._known, self._node, self._radius = known, node, radius
        scores = known.scores(node)
        self._directions = scores.directions
        x = known.view.inputs_of(node, self._directions.candidates(radius))
        x = node.clip(x[np.isfinite(x).all(1)])
        self._x = x[~known.crashes(node, node.simulator.fidelity, x)]
        self._candidates = scores.stands_for(self._x)
        # Where no run can get past the radius, the inputs end, or the crashes are counted apart.
        self._wanted = self._directions.reached(self._candidates) >= radius

        runs = known.data(node, node.simulator.fidelity, pending)
        self._tried = scores.stands_for(runs)
        # A run that failed against the GP's word may have met the very region that is sought.
        surprises = [
            e.inputs for e in known.settled if e.label == node.name and known.refuted_by(e)
        ]
        surprising = among(runs, points_of(node, surprises))
        loss = known.quantity._sign * known.view.output(scores.locate(runs))
        self._passed = self._tried[~(surprising & (loss >= known.survey.threshold))]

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
        return self._known.request(
            self._node, self._node.simulator.fidelity, self._x[fresh][best], "probe"
        )
