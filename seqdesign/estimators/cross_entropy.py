"""The cross-entropy method: a biasing density that climbs to the event, level by level."""

from dataclasses import dataclass
from typing import Any

from seqdesign.errors import check_choice, check_count, check_number
from seqdesign.estimators.method import Method, Task
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling.climbing import Climber, LevelLoss, everywhere
from seqdesign.sampling.estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class CrossEntropy(Method):
    """Adaptive importance sampling for rare events and far tails.

    The biasing density lives in standard normal space, so lognormal, Gamma and all other inputs
    are served by the same family.

    Args:
        samples: of the final estimate, which are drawn afresh.
        level_samples: at each level. By default half of ``samples``, and at least 500.
        family: ``"mixture"``, with a normal for each region and a wide one to find more; or
            the papers' single ``"gaussian"``.
        elite: the share of a level's samples that the next density is fitted to.
        max_levels: for each model that is climbed.
    """

    samples: int = 2000
    level_samples: int | None = None
    family: str = "mixture"
    elite: float = 0.1
    max_levels: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, ("mixture", "gaussian"))
        check_number("elite", self.elite, at_least=5 / self._level_size, below=0.6)
        check_count("max_levels", self.max_levels, 1, 200)

    @property
    def _level_size(self) -> int:
        return self.level_samples or max(self.samples // 2, 500)

    def _climber(self, task: Task) -> Climber:
        options = self._level_size, self.elite, self.max_levels, self.family
        return Climber(task.view.joined(), task.quantity, *options)

    def _climb(
        self, task: Task, loss: LevelLoss, start: NormalMixture | None, name: str, levels: list[Any]
    ) -> tuple[NormalMixture, bool]:
        """Return the last density, and whether it has reached the event. Appends to ``levels``."""
        climb = self._climber(task).climb(loss, start, lambda i: task.rng("level", len(levels) + i))
        levels += [{"level": task.quantity._sign * y, "fidelity": name} for y in climb.levels]
        return climb.proposal, climb.reached

    def _final(self, task: Task, proposal: NormalMixture, reached: bool) -> NormalMixture:
        task.proposal = proposal if reached else None
        if not reached:
            task.warnings.append(
                "The levels did not reach the event, so the estimate may be far too low. The event "
                "may be impossible; if not, raise level_samples or max_levels."
            )
        return self._climber(task).defended(proposal)

    def _estimate(self, task: Task) -> Estimate:
        loss, levels = task.loss(), list[Any]()
        climbed = self._climb(task, everywhere(loss), task.proposal, "simulator", levels)
        return task.importance_sample(
            loss, self._final(task, *climbed), self.samples, levels=levels
        )
