"""Weighted samples of whole lives.

Each sample holds the inputs that last for the whole life, and each period's chance of survival
given those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.model.lives import life_of, resolved
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.measures import measure_of
from seqdesign.sampling.population import first_proposal
from seqdesign.sampling.proposals import draw
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.target import Target

NIL = 1e-10  # A period's probability below this is not sampled or learned for its own sake.
_OF_THE_PEAK = 1e-4  # Nor is one below this share of the worst period's.
_ANCHORS = 3  # The design points of this many periods place the first samples.
# The proposal is fitted to the failures in so many rounds, each of so many samples.
_ROUNDS, _ROUND_SAMPLES = 2, 2048
# A fit draws so many samples, and needs more than so many distinct ones.
_FITTED, _FEWEST_FITTED = 600, 20
_LEARNED_SHARE = 0.6  # This share of the samples comes from the density that was fitted last.
# The least variance of that density. It can be small, since a wider density is blended with it.
_NARROWEST = 0.05
# This share of the samples comes from the inputs' own density, since ordinary lives account for
# most of the cost of inspections.
_NOMINAL_SHARE = 0.15

# A function that maps ``n`` points ``u`` to the ``n x periods`` log probabilities of surviving each
# period.
LogSurvivals = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Lives:
    """Weighted samples of lives, with each one's chance of surviving each period.

    Attributes:
        u, weights: ``n`` points, and their weights.
        log_survivals: the ``... x n x periods`` log probabilities of surviving each period of the
            whole life.
        past: how many of the first periods are known to have been survived.
        trials: how many plain Monte Carlo samples these are worth, wherever an event lies.
    """

    u: Array
    weights: Array
    log_survivals: Array
    past: int
    trials: float

    @cached_property
    def standing(self) -> Array:
        """The probability of surviving until the start of each remaining period."""
        before = np.cumsum(self.log_survivals[..., :-1], -1)
        return np.exp(np.insert(before, 0, 0.0, axis=-1)[..., self.past :])

    @cached_property
    def failing(self) -> Array:
        """The probability that the first failure falls in each remaining period."""
        return self.standing * -np.expm1(self.log_survivals[..., self.past :])

    def curves(self) -> Array:
        """Return the two curves, as ``... x 2 x periods``.

        The first is the probability of failure by the end of each period. The second is that of
        failure in each period, given survival to its start.
        """
        failing, standing = self.weights @ self.failing, self.weights @ self.standing + TINY
        return np.stack([np.cumsum(failing, -1) / standing[..., :1], failing / standing], -2)


def least_of_interest(curves: Array) -> Array:
    """Return the curves, with each value raised to the least that is worth knowing precisely."""
    return np.maximum(curves, max(NIL, _OF_THE_PEAK * curves[1].max()))


class LifeSpace:
    """The standard normal space of the inputs and parameters that last for the whole life.

    Past survival of this same failure is left out of the parameters' posterior. It is a factor on
    each sample instead, so that a surrogate's error acts on the past and the future together.

    Attributes:
        target: the target for the whole life, with the parameters among its inputs.
        times: the ends of the periods that are left.
    """

    def __init__(self, target: Target) -> None:
        state, quantity, left = target.state, target.quantity, target.view.life
        assert left is not None and isinstance(quantity, Failure)
        same = [k for k in state.evidence.survivals if k.rules_out(left) and left.rules_out(k)]
        state = state.without_survivals(same)
        whole = replace(life_of(state, quantity), fine=left.fine)
        self.target = Target(target.view.on(state).living(whole), target.measure).joined()
        self.view, self.times = self.target.view, left.times
        self.past = len(whole.times) - len(left.times)
        held = {self.view.time_column, *self.view.fresh_columns}
        self._columns = [i for i in range(self.view.layout.u_size) if i not in held]

    @classmethod
    def of(cls, state: State, failure: Failure) -> "LifeSpace":
        life_of(state, failure)  # It refuses a failure that has no life.
        target = Target.of(state, failure)
        return cls(Target(resolved(target.view), target.measure))

    @property
    def dimension(self) -> int:
        return len(self._columns)

    def marginal(self, proposal: NormalMixture) -> NormalMixture:
        """Return the marginal in this space of a density over the target's whole ``u``."""
        return proposal.marginal(self._columns)

    def _at_one_time(self, time: float, rng: np.random.Generator) -> NormalMixture:
        view, quantity = self.view, self.target.quantity
        state = view.state.with_design({view.graph.time_name: time})
        single = View(state, [quantity.node]).screening(view.minor, errors=False).joined()
        proposal, _ = first_proposal(Target(single, measure_of(quantity)), rng, box=False)
        assert isinstance(proposal, NormalMixture)
        names = (view.layout.aleatory[column] for column in self._columns)
        return proposal.marginal(list(map(single.layout.u_column, names)))

    def proposal(self, rng: np.random.Generator) -> NormalMixture:
        """Return a density that serves every period about equally. No simulator is run."""
        nominal = NormalMixture.nominal(self.dimension)
        if not self.dimension:
            return nominal
        places = np.unique(np.linspace(0, len(self.times) - 1, _ANCHORS).round().astype(int))
        anchors = (self._at_one_time(self.times[place], rng) for place in places)
        found = first = NormalMixture([part for each in anchors for part in each.components])
        for _ in range(_ROUNDS):
            lives = self.draw(found, _ROUND_SAMPLES, rng)
            relative = lives.failing / least_of_interest(lives.curves())[1]
            worth = lives.weights * np.linalg.norm(relative, axis=1)
            if worth.any():
                drawn = rng.choice(len(worth), _FITTED, p=worth / worth.sum())
                index, repeats = np.unique(drawn, return_counts=True)
                if len(index) > _FEWEST_FITTED:
                    points = lives.u[index][:, self._columns]
                    fitted = fit_mixture(points, np.log(repeats), rng, _NARROWEST, sharp=True)
                    found = first.blend(fitted, _LEARNED_SHARE)
        return found.blend(nominal, _NOMINAL_SHARE)

    def draw(
        self,
        proposal: NormalMixture,
        count: int,
        rng: np.random.Generator,
        log_survivals: LogSurvivals | None = None,
    ) -> Lives:
        """Draw ``count`` lives, whose weights sum to one.

        Unless ``log_survivals`` is given, each surrogate is at its median.
        """
        view, layout = self.view, self.view.layout
        if self.dimension:
            first = self.dimension - len(layout.parameters)
            used = view.used_parameters
            weighing = view.state.posterior.correction(used, first, sampling=True) if used else None
            points, log_weights, trials, _ = draw(proposal, count, rng, weighing, sobol=True)
        else:  # All lives are alike, so their one probability is exact.
            points, log_weights, trials = np.zeros((1, 0)), np.zeros(1), 1 / TINY
        u = np.zeros((len(points), layout.u_size))
        u[:, self._columns] = points
        weights = np.exp(log_weights - log_weights.max())
        found = (log_survivals or view.log_survivals)(u)
        return Lives(u, weights / weights.sum(), found, self.past, trials)
