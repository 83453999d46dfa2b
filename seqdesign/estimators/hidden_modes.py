"""A few runs far out, in search of a failure region that a surrogate knows nothing of."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from seqdesign.errors import SimulationError
from seqdesign.probability.tensors import Array
from seqdesign.sampling.climbing import Loss
from seqdesign.sampling.population import Population
from seqdesign.sampling.reach import Directions, radius_for
from seqdesign.sampling.unexplored import NEGLIGIBLE

_SEARCH_SHARE = 0.1  # of a method's runs: 20 corners pass the radius in 99% of all directions
_FOLLOW_UP_SHARE = 0.25  # of its runs, for finding where the failures that turn up begin
_INWARD = np.array([0.2, 0.4, 0.6, 0.8])  # of the way out to such a failure
_STEP = 0.05  # of the forward differences there
_BEHIND = 0.99  # of a design point's distance: a point this far along it lies behind its plane


@dataclass
class Findings:
    """Attributes:
    runs: how many were spent.
    passed: the points that the simulator bore out, or whose failure was traced.
    design_points: of each failure region that was traced.
    crash: the error that ended the search, if one did.
    """

    runs: int = 0
    passed: list[Array] = field(default_factory=list)
    design_points: list[Array] = field(default_factory=list)
    crash: str = ""


class HiddenModeSearch:
    """Looks wherever a plane could add a tenth to the event that ``population`` knows of."""

    def __init__(self, population: Population, loss: Loss) -> None:
        self._population, self._loss = population, loss
        self._directions = Directions(np.eye(population.target.layout.u_size))
        self.findings = Findings()
        self.radius = radius_for(NEGLIGIBLE * population.event_weights.sum())
        # A run in the known failure region would fail anyway, and show nothing.
        self._wanted = self.believed_safe(self.radius * self._directions.units)

    def believed_safe(self, points: Array) -> Array:
        return self._population.target.loss(points) < self._population.threshold

    def _run(self, points: Array) -> Array:
        self.findings.runs += len(points)
        return self._loss(points) - self._population.threshold

    def _plan(self, count: int) -> Array:
        candidates = self._directions.candidates(self.radius)
        candidates = candidates[self.believed_safe(candidates)]
        chosen = candidates[:0]
        while len(chosen) < count:
            best = self._directions.best(candidates, chosen, self.radius, self._wanted)
            if best is None:
                break
            chosen = np.vstack([chosen, candidates[best]])
        return chosen

    def _trace(self, point: Array, excess: float) -> Array:
        """The design point of the plane that touches the failure region at a failing ``point``."""
        ray = np.outer(np.r_[_INWARD, 1.0], point)
        excesses = np.r_[self._run(ray[:-1]), excess]
        first = int(np.argmax(excesses >= 0))
        slopes = (self._run(ray[first] + _STEP * np.eye(len(point))) - excesses[first]) / _STEP
        depth = slopes @ ray[first] - excesses[first]
        if depth <= 0:  # a jump, at which the slope says nothing
            return ray[first]
        return depth * slopes / (slopes @ slopes)

    def _explained(self, point: Array) -> bool:
        return any(
            point @ centre >= _BEHIND * centre @ centre for centre in self.findings.design_points
        )

    def run(self, samples: int) -> Findings:
        """Spend a small share of ``samples`` runs."""
        found = self.findings
        points = self._plan(int(_SEARCH_SHARE * samples))
        limit = len(points) + _FOLLOW_UP_SHARE * samples
        try:
            excesses = self._run(points)
            for i in np.argsort(-excesses):
                affordable = found.runs + len(_INWARD) + points.shape[1] <= limit
                if excesses[i] >= 0 and not self._explained(points[i]):
                    if not affordable:
                        continue
                    found.design_points.append(self._trace(points[i], excesses[i]))
                found.passed.append(points[i])
        except SimulationError as error:
            found.crash = str(error)
        return found

    def beyond(self, others: Array) -> float:
        """The most that a region behind a plane could hold, unseen by these and ``others`` runs."""
        points = np.vstack([others[self.believed_safe(others)], *self.findings.passed])
        return float(ndtr(-self._directions.radius(points, self._wanted)))
