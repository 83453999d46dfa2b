"""The cross-entropy method: a biasing density that climbs to the event, level by level.

Rubinstein (1999), as set out by Peherstorfer, Kramer and Willcox (2018), section 2.3.
"""

from dataclasses import dataclass

from seqdesign.errors import check_choice, check_count, check_number
from seqdesign.estimators.levels import Levels
from seqdesign.estimators.method import Method, Task
from seqdesign.sampling.climbing import Climber, everywhere
from seqdesign.sampling.estimate import Estimate

_FEWEST_ELITE = 5  # At least this many elite samples are needed to fit a density.
# The limit on the elite's share of the samples. With more, the levels hardly rise.
MOST_ELITE = 0.6
# By default a level has at least this many samples, so that its elite can show several regions.
_SMALLEST_LEVEL = 500
_MOST_LEVELS = 200


@dataclass(frozen=True, kw_only=True)
class CrossEntropy(Method):
    """Adaptive importance sampling for rare events and far tails.

    The biasing density lives in standard normal space, so lognormal, Gamma and all other inputs
    are served by the same family.

    Args:
        samples: the number of samples of the final estimate, which are drawn afresh.
        level_samples: the number of samples at each level. By default it is half of ``samples``,
            and at least 500.
        family: ``"mixture"``, with a normal for each region and a wide one to find more; or
            the papers' single ``"gaussian"``.
        elite: the share of a level's samples that the next density is fitted to.
        max_levels: the greatest number of levels on each model.
    """

    samples: int = 2000
    level_samples: int | None = None
    family: str = "mixture"
    elite: float = 0.1
    max_levels: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, ("mixture", "gaussian"))
        check_number(
            "elite", self.elite, at_least=_FEWEST_ELITE / self._level_size, below=MOST_ELITE
        )
        check_count("max_levels", self.max_levels, 1, _MOST_LEVELS)

    @property
    def _level_size(self) -> int:
        return self.level_samples or max(self.samples // 2, _SMALLEST_LEVEL)

    def _levels(self, task: Task) -> Levels:
        options = self._level_size, self.elite, self.max_levels, self.family
        return Levels(task, Climber(task.target.joined(), *options, by_chance=bool(task.scatters)))

    def __call__(self, task: Task) -> Estimate:
        loss = task.loss()
        levels = self._levels(task)
        proposal = levels.finish(everywhere(loss), task.proposal, "simulator")
        return task.importance_sample(loss, proposal, self.samples, levels=levels.record)


def levels_of(method: CrossEntropy, task: Task) -> Levels:
    return method._levels(task)  # noqa: SLF001
