"""The cross-entropy levels of one estimate, on one model after another."""

from typing import Any

from seqdesign.estimators.method import Task
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling.climbing import Climb, Climber, LevelLoss


class Levels:
    """The driver and the record of the cross-entropy levels of one estimate.

    Attributes:
        record: each level in the node's own units, with the name of the model that reached it.
    """

    def __init__(self, task: Task, climber: Climber) -> None:
        self._task = task
        self.climber = climber
        self.record: list[dict[str, Any]] = []

    def climb(self, loss: LevelLoss, start: NormalMixture | None, name: str) -> Climb:
        task, done = self._task, len(self.record)
        climb = self.climber.climb(loss, start, lambda index: task.rng("level", done + index))
        self.record += [{"level": task.measure.sign * y, "fidelity": name} for y in climb.levels]
        return climb

    def finish(self, loss: LevelLoss, start: NormalMixture | None, name: str) -> NormalMixture:
        """Run the levels on the last model, and return the proposal for the final estimate."""
        climb = self.climb(loss, start, name)
        self._task.proposal = climb.proposal if climb.reached else None
        if not climb.reached:
            self._task.warnings.append(
                "The levels did not reach the event, so the estimate may be far too low. The event "
                "may be impossible; if not, raise level_samples or max_levels."
            )
        return self.climber.defended(climb.proposal)
