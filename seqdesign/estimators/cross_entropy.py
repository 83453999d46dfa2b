"""The cross-entropy method: a biasing density that climbs to the event, level by level."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.errors import check_choice, check_count, check_number
from seqdesign.estimators.method import Loss, Method, Task
from seqdesign.probability.tensors import Array
from seqdesign.sampling.adaptation import VARIANCE_FLOOR, fit_gaussian, fit_mixture
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.proposals import NormalMixture

# Gives the losses of points with these weights. Only their side of `level(losses)` is used.
LevelLoss = Callable[[Array, Array, Callable[[Array], float]], Array]


def everywhere(loss: Loss) -> LevelLoss:
    """Evaluate every point, near the level or not."""
    return lambda v, *_: loss(v)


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

    def _defended(self, proposal: NormalMixture) -> NormalMixture:
        return proposal.defended(0.1) if self.family == "mixture" else proposal

    def _climb(
        self, task: Task, loss: LevelLoss, start: NormalMixture | None, name: str, levels: list[Any]
    ) -> tuple[NormalMixture, bool]:
        """Return the last density, and whether it has reached the event. Appends to ``levels``."""
        quantity, count, proposal = task.quantity, self._level_size, start
        for _ in range(self.max_levels):
            rng = task.rng("level", len(levels))
            source = self._defended(proposal or NormalMixture.nominal(task.dimension))
            v, log_weights = source.sample(count, rng)
            weights = np.exp(log_weights)

            def level_of(y: Array, weights: Array = weights) -> float:
                rank = float(np.quantile(y, 1 - self.elite, method="higher"))
                return min(rank, float(quantity._threshold(y, weights)))

            y = loss(v, weights, level_of)
            level = level_of(y)
            reached = level >= quantity._threshold(y, weights)
            elite = y >= level if reached or (y >= level).mean() < 0.5 else y > level  # a plateau
            levels.append({"level": quantity._sign * level, "fidelity": name})
            if not elite.any():
                return source.defended(0.9, 6.0), False
            fit = fit_mixture if self.family == "mixture" else fit_gaussian
            proposal = fit(v[elite], log_weights[elite], rng, VARIANCE_FLOOR if reached else 1.0)
            if reached:
                return proposal, True
            latest = [step["level"] * quantity._sign for step in levels if step["fidelity"] == name]
            lost = np.linalg.norm(proposal.means, axis=1).min() > 12  # a probability under 1e-32
            if lost or (len(latest) > 4 and latest[-1] <= latest[-5]):
                break
        assert proposal is not None
        return proposal, False

    def _final(self, task: Task, proposal: NormalMixture, reached: bool) -> NormalMixture:
        task.proposal = proposal if reached else None
        if not reached:
            task.warnings.append(
                "The levels did not reach the event, so the estimate may be far too low. The event "
                "may be impossible; if not, raise level_samples or max_levels."
            )
        return self._defended(proposal)

    def _estimate(self, task: Task) -> Estimate:
        loss, levels = task.loss(), list[Any]()
        climbed = self._climb(task, everywhere(loss), task.proposal, "simulator", levels)
        return task.importance_sample(
            loss, self._final(task, *climbed), self.samples, levels=levels
        )
