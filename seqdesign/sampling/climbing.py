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
# Gives the losses of points with these weights. Only their side of `level(losses)` is used.
LevelLoss = Callable[[Array, Array, Callable[[Array], float]], Array]

_DEFENCE = 0.1  # the share of a mixture's samples that look for other regions
_LOST = 12.0  # a density this far from the origin is after a probability under 1e-32
_SLOW = 0.25  # a level that leaves more of the last one's probability is held up by a band
# Samples of a weighted posterior crowd its outskirts, and could fill the elite by themselves. So
# that the other regions are not dropped, a level then keeps this share of the last's probability.
_STEEPEST = 0.03
_BLIND = 0.9, 6.0  # the share and the radius of a wide density, where the loss is flat
_FEWEST_BY_CHANCE = 20  # samples in the event, to fit a density to
_PATIENCE = 4  # levels without a rise


def everywhere(loss: Loss) -> LevelLoss:
    """Evaluate every point, near the level or not."""
    return lambda v, *_: loss(v)


class Climb(NamedTuple):
    proposal: NormalMixture
    reached: bool  # whether it has got to the event
    levels: list[float]  # as losses


@dataclass(frozen=True)
class Climber:
    """Climbs in the ``u`` of ``target``, with ``count`` samples a level. See ``CrossEntropy``.

    Attributes:
        by_chance: whether the loss scatters in a way that no density can steer. The elite may then
            never lie in the event, so it is reached once enough samples do.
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
        """``rng_of`` gives the generator for the level of each index."""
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
