"""The levels of the cross-entropy method, by which a biasing density climbs to an event.

See Peherstorfer, Kramer and Willcox (2018), section 2.3.2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import Array
from seqdesign.sampling.adaptation import VARIANCE_FLOOR, fit_gaussian, fit_mixture
from seqdesign.sampling.measures import exceeded_with
from seqdesign.sampling.proposals import draw
from seqdesign.sampling.target import Target

Loss = Callable[[Array], Array]
# Takes points, their weights and a function `level`, and returns the points' losses. A loss may be
# approximate, provided that it lies on the correct side of `level(losses)`.
LevelLoss = Callable[[Array, Array, Callable[[Array], float]], Array]

_DEFENCE = 0.1  # the share of a mixture's samples that look for other regions
_LOST = 12.0  # the climb ends this far from the origin, where the probability is under 1e-32
# If a level keeps more than this share of the previous level's probability, the event is taken to
# be a thin band, and narrow components are fitted from then on.
_SLOW = 0.25
# Samples of a weighted posterior crowd its far parts, and could fill the elite by themselves. So
# that other regions are not dropped, each level then keeps at least this share of the previous
# level's probability.
_STEEPEST = 0.03
_BLIND = 0.9, 6.0  # the share and radius of the wide density that is added if the loss is flat
_FEWEST_BY_CHANCE = 20  # samples in the event that are enough to fit a density to
_PATIENCE = 4  # the climb is given up if it has not risen over this many levels


def everywhere(loss: Loss) -> LevelLoss:
    """Return a ``LevelLoss`` that evaluates every point, whether it is near the level or not."""
    return lambda v, *_: loss(v)


class Climb(NamedTuple):
    proposal: NormalMixture
    reached: bool  # whether the last level reached the event
    levels: list[float]  # the loss at each level


@dataclass(frozen=True)
class Climber:
    """Moves a proposal towards the event of ``target``, with ``count`` samples at each level.

    It works in the target's ``u``. The elite are the samples with the highest losses, to which the
    next proposal is fitted. See ``CrossEntropy`` for the other settings.

    Attributes:
        by_chance: whether the loss has scatter that no proposal can influence. The elite may then
            never lie wholly in the event, so the event counts as reached once enough samples do.
    """

    target: Target
    count: int
    elite: float = 0.1
    max_levels: int = 20
    family: str = "mixture"
    by_chance: bool = False

    def defended(self, proposal: NormalMixture) -> NormalMixture:
        return proposal.curved().defended(_DEFENCE) if self.family == "mixture" else proposal

    def climb(
        self,
        loss: LevelLoss,
        start: NormalMixture | None,
        rng_of: Callable[[int], np.random.Generator],
    ) -> Climb:
        """Raise the level until it reaches the event, or until the climb is given up.

        ``rng_of`` takes the index of a level, and returns the random generator for that level.
        """
        measure, levels = self.target.measure, list[float]()
        proposal = start or NormalMixture.nominal(self.target.layout.u_size)
        correction, probability = self.target.view.u_correction, 1.0
        sharp = correction is not None
        for index in range(self.max_levels):
            rng, source = rng_of(index), self.defended(proposal)
            v, log_weights, *_ = draw(source, self.count, rng, correction)
            weights = np.exp(log_weights)

            least = _STEEPEST * probability if correction else 0.0

            def level_of(y: Array, weights: Array = weights, least: float = least) -> float:
                rank = float(np.quantile(y, 1 - self.elite, method="higher"))
                if least:
                    rank = min(rank, float(exceeded_with([least], y, weights)[0]))
                threshold = float(measure.threshold(y, weights))
                is_met = self.by_chance and (y >= threshold).sum() >= _FEWEST_BY_CHANCE
                return threshold if is_met else min(rank, threshold)

            y = loss(v, weights, level_of)
            levels.append(level := level_of(y))
            reached = bool(level >= measure.threshold(y, weights))
            plateau = not reached and (y >= level).mean() >= 0.5
            elite = y > level if plateau else y >= level
            if not elite.any():
                return Climb(source.defended(*_BLIND), False, levels)
            before, probability = probability, float(weights @ elite)
            sharp = sharp or (not reached and probability > _SLOW * before)
            floor = VARIANCE_FLOOR if reached else 1.0
            if self.family == "mixture":
                proposal = fit_mixture(v[elite], log_weights[elite], rng, floor, sharp)
            else:
                proposal = fit_gaussian(v[elite], log_weights[elite], rng, floor)
            if reached:
                return Climb(proposal, True, levels)
            lost = np.linalg.norm(proposal.means, axis=1).min() > _LOST
            if lost or (index >= _PATIENCE and level <= levels[-1 - _PATIENCE]):
                break
        return Climb(proposal, False, levels)
