"""Multifidelity importance sampling from a GP's confidence-interval risk region.

Lee and Kramer, section 4, algorithms 2 and 3, with runs outside the region added against bias.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from seqdesign.checks.follow_up import FRINGE
from seqdesign.errors import InputError, check_count, check_number
from seqdesign.estimators.hidden_modes import HiddenModeSearch
from seqdesign.estimators.method import Method, Task
from seqdesign.estimators.mfce import TRUSTED_CORRELATION, rank_correlation
from seqdesign.evaluation.training import ladder_index, starting_runs, trained
from seqdesign.experiment import MAX_RESULTS
from seqdesign.inference.state import State
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.estimate import Estimate, event_probability
from seqdesign.sampling.findings import about_spikes
from seqdesign.sampling.margins import margins
from seqdesign.sampling.measures import UNBOUNDED, TailRisk
from seqdesign.sampling.population import Population, draw_population
from seqdesign.sampling.refinement import MAX_SAMPLES
from seqdesign.sampling.screening import screened
from seqdesign.sampling.unexplored import with_unexplored
from seqdesign.sampling.weighted import WeightedSamples

_OUTSIDE = 0.2  # This share of the runs checks the space outside the risk region.
_SUSPECTED = 0.4  # This share goes to regions that the surrogate lacks, once any is found.
# The surrogate is a poor guide if more than this share of the event lies outside the risk region.
_MISSED = 0.1
# At least this many candidates are needed for each run, so that one is seldom drawn twice.
_CANDIDATES_A_RUN = 10
_PILOT_SAMPLES = 4096  # This many samples locate the event on the GP.
# This share of the candidates is drawn around the regions that the search has found.
_TRACED_SHARE = 0.6
# A run outside the risk region counts as near if a worse prediction has less than this probability.
# Such runs show how the GP errs towards the event.
_NEAR = 0.7
_FEWEST_FOR_A_LINE = 5  # At least this many near runs are needed to fit a regression line.
# Floors on the scatter about that line, which is a divisor: as a share of the runs' range, and
# absolute.
_LEAST_SCATTER, _NO_SCATTER = 1e-9, 1e-100
# The numbers below are for training the GP.
_ROUNDS = 2  # The runs that go where the GP is unsure are made in this many rounds.
# Those runs are chosen from at least so many samples in all, and so many for each run.
_TRAINING_SAMPLES, _SAMPLES_A_RUN = 8192, 20
# Every sample has at least this chance, so that there are always enough to draw.
_LEAST_CHANCE = 1e-9


@dataclass(frozen=True, kw_only=True)
class MFIS(Method):
    """Importance sampling, mostly where the GP's confidence interval reaches the event or tail.

    On ``campaign.model`` this checks a finished campaign against the true simulator. Up to a tenth
    of the runs first search far out for a failure region that the GP lacks, and any that they meet
    is traced and sampled too. ``unexplored`` is what that search could still have missed. A fifth
    of the other runs go outside the known region, so a wrong GP costs precision and adds no bias.

    A stochastic simulator may fail anywhere by chance. Its runs are drawn around the inputs at
    which the surrogate fails, and a fifth of them more widely.

    Args:
        samples: the number of simulator runs for the search and the estimate together.
        train: first fit the GPs to this many runs, which count as calls.
        fidelity: the index of the cheaper model for those runs; by default the simulator.
        confidence: the confidence level of the interval that defines the risk region.
        candidates: the number of points, judged by the GP alone, from which the runs are drawn.
    """

    samples: int = 200
    train: int = 0
    fidelity: int | None = None
    confidence: float = 0.95
    candidates: int = 2**17

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("train", self.train, 0, MAX_RESULTS)
        check_count("candidates", self.candidates, _CANDIDATES_A_RUN * self.samples, MAX_SAMPLES)
        check_number("confidence", self.confidence, above=0, below=1)
        if self.fidelity is not None and not self.train:
            raise InputError("fidelity says which model to train on, so it needs train=.")

    def _trained(self, task: Task) -> State:
        """Return the state after training, in which the first half of the runs fill the space.

        The other runs go, in rounds, where the GP is unsure.
        """
        view, rng = task.view, task.rng("train")
        fewest = max(starting_runs(task.dimension), *(n.fewest_runs for n in view.surrogates))
        first = min(self.train, max(self.train // 2, fewest))
        state = trained(view, task.ledger, first, rng, self.fidelity)
        response = task.response(ladder_index(view, self.fidelity), record=True)
        for size in filter(None, map(len, np.array_split(range(self.train - first), _ROUNDS))):
            count = max(_TRAINING_SAMPLES, _SAMPLES_A_RUN * size)
            population = draw_population(screened(task.target.on(state), rng).joined(), count, rng)
            chance = population.point_stds / (population.point_stds.sum() or 1.0) + _LEAST_CHANCE
            chosen = rng.choice(len(chance), size, replace=False, p=chance / chance.sum())
            response.run(population.target.view.critical(population.u[chosen]))
            state = response.teach(state)
        return state

    def _risk_region(self, population: Population) -> Array:
        """Return a mask of the points whose confidence interval reaches the event.

        For a tail, the threshold is the lowest that the confidence intervals allow.
        """
        target = population.target
        z = float(ndtri(0.5 + self.confidence / 2))
        if not isinstance(target.measure, TailRisk):
            return population.margins.eta < z
        lower_ends = population.defined_loss - z * population.margins.sigma
        lowest = float(target.measure.threshold(lower_ends, population.weights))
        return margins(target, lowest, population.u)[1].eta < z

    def _state(self, task: Task) -> State:
        if not task.view.surrogates or not (task.trained or self.train):
            raise InputError(
                "MFIS needs a surrogate with results: use campaign.model, train(), or train=."
            )
        return self._trained(task) if self.train else task.target.state

    def __call__(self, task: Task) -> Estimate:
        loss, rng = task.loss(), task.rng("mfis")
        target = screened(task.target.on(self._state(task)), task.rng("screen")).joined()
        population = draw_population(target, _PILOT_SAMPLES, rng)
        if task.scatters:
            return task.importance_sample(loss, _around_the_event(population, rng), self.samples)
        search = HiddenModeSearch(task, population)
        search.run(self.samples)
        hidden = search.design_points()
        if hidden:
            around = NormalMixture.around(np.array(hidden))
            population = population.blended(around, _TRACED_SHARE, len(population.u), rng)
        population = population.redrawn(self.candidates, rng)

        weights = population.weights + TINY
        guess = population.defined_loss
        region = self._risk_region(population)
        order = np.argsort(-guess)
        worse = np.empty_like(weights)  # the probability of a worse guess than each point's
        worse[order] = np.cumsum(weights[order]) + weights @ region
        chance = _chances(population, region, worse, hidden)
        count = self.samples - search.spent
        chosen = order[systematic_choice(chance[order], count, rng)]
        v = population.u[chosen]
        y = loss(v)
        samples = WeightedSamples(
            v,
            y,
            np.log(weights / chance / count)[chosen],
            trials=max(count * (chance / weights).min(), 1.0),
            scale_error=population.scale_error,
        )

        threshold = float(task.measure.threshold(y, samples.weights))
        event = samples.weights * (y >= threshold)
        outside = ~region[chosen]
        near = outside & (worse[chosen] < _NEAR)
        beyond = _chance_beyond(threshold, guess, guess[chosen][near], y[near])
        expected = weights @ (~region * beyond)
        missed = min(float(max(event @ outside, expected) / (event.sum() or 1.0)), 1.0)
        correlation = rank_correlation(y, guess[chosen])
        estimate = task.conclude(
            samples, correlation=correlation, missed=missed, risk_region=float(weights @ region)
        )
        estimate = with_unexplored(estimate, beyond=search.beyond())
        task.warnings += _cautions(estimate, search.crash, bool(hidden))
        task.warnings += about_spikes(target)
        return estimate


def _around_the_event(population: Population, rng: np.random.Generator) -> NormalMixture:
    """Return a proposal around the event, for a stochastic simulator.

    Where failure is a matter of chance, the best proposal is wider than the event's own density.
    """
    nominal = NormalMixture.nominal(population.u.shape[1])
    return (population.event_mixture(rng) or nominal).curved().defended(_OUTSIDE)


def _cautions(estimate: Estimate, crash: str, hidden: bool) -> Iterator[str]:
    missed, correlation = estimate.diagnostics["missed"], estimate.diagnostics["correlation"]
    if crash:
        yield f"The simulator crashed in the search far out, which was given up. {crash}"
    if estimate.unexplored > event_probability(estimate):
        yield (
            f"This check could not have noticed a failure region of probability up to "
            f"{estimate.unexplored:.2g}: its runs do not go far enough in every direction. Use "
            "more samples."
        )
    if hidden and missed > _MISSED:
        yield (
            f"The simulator fails in a region that the surrogate does not know, with about "
            f"{missed:.0%} of the event. This estimate includes it, and a campaign's on the same "
            "results does not. There may be more: check it with CrossEntropy."
        )
    faults = []
    if correlation < TRUSTED_CORRELATION:
        faults.append(f"its correlation with the simulator is only {correlation:.2f}")
    if missed > _MISSED and not hidden:
        faults.append(f"about {missed:.0%} of the event lies outside its risk region")
    if faults:
        yield (
            f"The surrogate is a poor guide: {', and '.join(faults)}. The interval may be too "
            "narrow. Train on more or better runs, or use CrossEntropy."
        )


def _chances(population: Population, region: Array, worse: Array, hidden: Sequence[Array]) -> Array:
    """Return each candidate's probability of being chosen for a run.

    Inside the risk ``region``, half of the runs follow the candidates' weights, and half also
    favour those that are likely to be in the event. The runs outside it are shared equally between
    the candidates just beyond it, those where the inputs usually are, and all of them alike, which
    reaches far out. Any ``hidden`` regions get a share of their own.
    """
    weights = population.weights + TINY
    likely = np.sqrt(ndtr(-population.margins.eta))
    chance = _shares(1 - _OUTSIDE, weights * region, weights * likely * region)
    chance += _shares(_OUTSIDE, weights / worse**2 * ~region, weights / worse * ~region, ~region)
    if hidden:
        lengths = np.linalg.norm(hidden, axis=1)
        behind = population.u @ np.transpose(hidden) > lengths * (lengths - FRINGE)
        chance += _shares(_SUSPECTED / (1 - _SUSPECTED), *(weights * behind.T))
    return chance / chance.sum()


def _shares(total: float, *parts: Array) -> Array:
    """Return the sum of the parts, after scaling each to an equal share of ``total``."""
    return np.sum([total / len(parts) * part / (part.sum() or 1.0) for part in parts], axis=0)


def _chance_beyond(threshold: float, guess: Array, guessed: Array, found: Array) -> Array:
    """Return the probability that the true loss exceeds ``threshold``, for each ``guess``.

    It comes from a linear regression of some runs' ``found`` losses on their ``guessed`` ones.
    """
    finite = np.maximum(np.abs(guessed), np.abs(found)) < UNBOUNDED
    guessed, found = guessed[finite], found[finite]
    if len(found) < _FEWEST_FOR_A_LINE or not np.ptp(guessed):
        return np.zeros_like(guess)
    line = np.polynomial.Polynomial.fit(guessed, found, 1)
    scatter = np.std(found - line(guessed), ddof=2) + _LEAST_SCATTER * np.ptp(found) + _NO_SCATTER
    return ndtr((line(guess) - threshold) / scatter)
