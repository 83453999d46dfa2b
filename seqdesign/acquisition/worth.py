"""What experiments are worth in money: the expected saving from a better choice of action.

This is the preposterior analysis of Raiffa and Schlaifer (1961), on weighted draws of the
parameters.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from seqdesign.acquisition.belief import BeliefState
from seqdesign.experiment import Experiment
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.probability.tensors import HUGE, TINY, Array, as_array, as_tensor
from seqdesign.sampling import inner_loop
from seqdesign.sampling.proposals import draw

_DRAWS = 2048  # The number of draws of the parameters, over which the expected costs are averaged.
_KEPT = 1024  # The number of samples of the inputs that give the failure probability at each draw.
# The shares of the draws that are aimed at the tails, and at parameters that lead to failure.
_WIDE_SHARE, _EVENT_SHARE = 0.3, 0.3
_SIMULATED = 8  # The number of test results that are simulated at each draw.
_GROUPS = 128  # Those results are binned by size into at most this many groups, to bound the work.
# To value several tests together, one draw in this many gets a simulated sequence of results.
_ONE_IN = 4


class Stake(NamedTuple):
    """An action's certain cost, the belief about its failure, and the cost of that failure."""

    cost: float
    belief: BeliefState | None
    failure_cost: float


class _Outcomes(NamedTuple):
    """The possible results of a test, binned into groups.

    Attributes:
        log_likelihoods: ``groups x draws``, each row up to a constant.
        groups: ``simulated x draws``; the group of each result that was simulated.
        chances: the probability of each group.
    """

    log_likelihoods: Array
    groups: Array
    chances: Array


class WorthOfTests:
    """The expected saving from tests, given the actions in ``stakes``.

    ``lead`` is the belief of any one of those actions. It supplies the state and the random
    numbers.
    """

    def __init__(self, lead: BeliefState, stakes: Sequence[Stake]) -> None:
        self._lead, self._stakes, self._state = lead, stakes, lead.state
        self._beliefs = [s.belief for s in stakes if s.belief and s.belief.view.parameters]
        self._outcomes: dict[str, _Outcomes] = {}

    @cached_property
    def _draws(self) -> tuple[Array, Array]:
        """Draws of the parameters' columns of ``e``, and their weights."""
        names, posterior = self._state.graph.parameters, self._state.posterior
        proposal = NormalMixture.nominal(len(names)).defended(_WIDE_SHARE)
        failing = (belief.population.failing_parameters for belief in self._beliefs)
        if parts := [part for each in failing if each for part in each.components]:
            proposal = proposal.blend(NormalMixture(parts), _EVENT_SHARE)
        correction = posterior.correction(names, sampling=True)
        e, log_weights, *_ = draw(proposal, _DRAWS, self._lead.rng("worth"), correction, sobol=True)
        return posterior.from_sampling(e), softmax(log_weights)

    def _probabilities(self, belief: BeliefState) -> Array:
        """Return the probability of failure at each draw of the parameters."""
        parameters, weights = self._draws
        if not belief.view.parameters:
            return np.full(len(weights), belief.rough.value)
        population, layout = belief.population, belief.view.layout
        e = np.zeros((len(weights), layout.e_size))
        e[:, layout.parameter_columns] = parameters
        pruning = inner_loop.prune(population, np.inf, _KEPT)
        draws = inner_loop.as_given(population, pruning, e)
        values, _ = inner_loop.values_at(population, pruning, draws, weights)
        # Rescale to the mean from the joint samples, which is more accurate and also allows for the
        # surrogates' error.
        return (values * belief.joint.rough.value / (weights @ values + TINY)).clip(max=1)

    @cached_property
    def _costs(self) -> Array:
        """``draws x actions``: the expected cost of each action, given the parameters."""
        return np.transpose(
            [
                s.cost
                + s.failure_cost * (self._probabilities(s.belief) if s.belief else np.zeros(_DRAWS))
                for s in self._stakes
            ]
        )

    @cached_property
    def _regrets(self) -> Array:
        """``draws x actions``: what each action would save over the one that is best now."""
        return self._costs[:, [(self._draws[1] @ self._costs).argmin()]] - self._costs

    @property
    def of_perfect_information(self) -> float:
        """The saving from knowing the parameters exactly, which no tests can exceed."""
        return float(self._draws[1] @ self._regrets.max(1)) if self._beliefs else 0.0

    def _outcomes_of(self, request: Experiment) -> _Outcomes:
        if (key := f"{request.name} {request.inputs}") in self._outcomes:
            return self._outcomes[key]
        source, (e, weights) = self._state.graph.source_of(request), self._draws
        (settings,) = source.signature.of_runs([request]).tolist()
        likelihood, rng = self._state.likelihood(source.node, tuple(settings)), self._lead.rng(key)
        z = as_array(self._state.posterior.transport(as_tensor(e)))
        results = np.array([likelihood.simulate(z, rng) for _ in range(_SIMULATED)])
        results = np.nan_to_num(results, nan=np.nanmedian(results))
        values = np.unique(results)
        if len(values) > _GROUPS:
            values = np.unique(
                np.quantile(results, (np.arange(_GROUPS) + 0.5) / _GROUPS, method="lower")
            )
        groups = np.searchsorted((values[1:] + values[:-1]) / 2, results)
        chances = (
            np.bincount(groups.ravel(), np.tile(weights, _SIMULATED), len(values)) / _SIMULATED
        )
        logs = likelihood.log_predictive(z, values.tolist())
        if likelihood.is_exact:  # An exact result reveals the draw's group, and nothing else.
            logs = np.where(np.arange(len(values))[:, None] == groups[0], 0.0, -np.inf)
        self._outcomes[key] = _Outcomes(
            np.nan_to_num(logs, nan=-HUGE, neginf=-HUGE), groups, chances
        )
        return self._outcomes[key]

    def _savings(self, log_likelihoods: Array) -> Array:
        """Return the saving of the best action, given the results in each row."""
        posteriors = softmax(log_likelihoods + np.log(self._draws[1] + TINY), axis=1)
        return (posteriors @ self._regrets).max(1)

    def of(self, requests: Sequence[Experiment]) -> float:
        """Return the expected saving from the results of all these tests, before their cost."""
        if not (requests and self._beliefs):
            return 0.0
        outcomes = list(map(self._outcomes_of, requests))
        if len(outcomes) == 1:
            return float(outcomes[0].chances @ self._savings(outcomes[0].log_likelihoods))
        # Sort the draws by what is at stake, so that a regular subsample represents all of them.
        some, seen = np.argsort(self._regrets.sum(1))[::_ONE_IN], Counter[int]()
        logs, rng = np.zeros(()), self._lead.rng("sequences")
        for each in outcomes:
            turn = seen[id(each)] if seen[id(each)] < _SIMULATED else rng.integers(_SIMULATED)
            seen[id(each)] += 1
            logs = logs + each.log_likelihoods[each.groups[turn, some]] / len(outcomes)
        weights = self._draws[1][some]
        return float(
            weights
            @ self._savings(logs.clip(min=-HUGE / len(outcomes)) * len(outcomes))
            / weights.sum()
        )


def worth_of_runs(value: float, std: float, break_even: float, revealed: float) -> float:
    """Return the expected saving from runs, in units of the failure's cost.

    Args:
        value, std: the failure probability and its error, which is taken to be lognormal.
        break_even: the probability at which its action costs as much as the best other one.
        revealed: the share of the error's variance that the runs remove.
    """
    if not (value > 0 and std > 0 and break_even > 0 and revealed > 0):
        return 0.0
    spread = np.sqrt(revealed * np.log1p((std / value) ** 2))
    upper = np.log(value / break_even) / spread + spread / 2
    expected_excess = value * ndtr(upper) - break_even * ndtr(upper - spread)
    return float(max(expected_excess - max(value - break_even, 0.0), 0.0))
