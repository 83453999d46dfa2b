"""The best experiment of each kind and its expected gain, now and over the next few steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from seqdesign.acquisition.batches import best_batch
from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.calibration_runs import runs_for_the_spread
from seqdesign.acquisition.criteria import maximiser
from seqdesign.acquisition.measuring import (
    Decision,
    Particles,
    few_outcomes,
    loading,
    possible_settings,
)
from seqdesign.acquisition.pieces import where_a_piece_shows
from seqdesign.acquisition.preposterior import Preposterior
from seqdesign.acquisition.settings import LOOK_AHEAD, POINTWISE
from seqdesign.experiment import Experiment, each_of
from seqdesign.graph.nodes import Measurement, Surrogate
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import TINY, Array, among
from seqdesign.sampling.reach import FURTHEST

NEGLIGIBLE = 1e-3  # An experiment with a smaller gain than this is not worth asking for.
_SCREENED = 128  # The number of points at which a run is scored by the fast approximation.
# The number of extra points drawn in the event for a response with a kink, a jump or rounding
# steps. There are enough for a few to lie at such an edge.
_IN_THE_EVENT = 384
# The least gain assigned to a run at which a piece with few results is active. The look-ahead
# cannot see what such a run reveals.
_SHOWN = 0.1
_FINALISTS = 8  # The number of best screened points that get the full, slower score.
_BY_OWN_CRITERION = "This run is where the criterion that was given to the campaign is greatest."


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best experiment of one kind, and the share of the criterion it should remove."""

    experiment: Experiment
    gain: float
    is_test: bool = False

    @property
    def cost(self) -> float:
        return self.experiment.cost

    @property
    def rate(self) -> float:
        return self.gain / self.cost

    @property
    def whole_gain(self) -> float:
        """The total gain of the batch that it belongs to, or its own gain if it is alone."""
        return self.gain * len(each_of(self.experiment))

    @property
    def is_run(self) -> bool:
        return not self.is_test


def _awaiting(belief: BeliefState, ahead: Preposterior, experiment: Experiment) -> Preposterior:
    source = belief.state.graph.source_of(experiment)
    if isinstance(source.node, Measurement):
        (settings,) = source.signature.of_runs([experiment])
        return ahead.awaiting(ahead.measurement(loading(belief.state, source.node, settings)))
    # Pending runs of a stochastic simulator are accounted for in best_batch.
    if source.node in belief.view.surrogates and not source.node.stochastic:
        return ahead.awaiting(ahead.runs(source, source.node.signature.of_runs([experiment])))
    return ahead


@torch.no_grad()
def look_ahead(belief: BeliefState, pending: Sequence[Experiment]) -> Preposterior:
    """Return the preposterior analysis of this step, with the pending experiments included.

    A criterion of the user's own only decides where a run goes. H3 is then used to compare that run
    with the other experiments.
    """
    criterion = str(belief.criterion) if belief.criterion in (*LOOK_AHEAD, *POINTWISE) else "H3"
    ahead = Preposterior(belief.population, criterion, belief.engine.kept, belief.rng("kept"))
    for experiment in pending:
        ahead = _awaiting(belief, ahead, experiment)
    return ahead


def _promising(belief: BeliefState, ahead: Preposterior, node: Surrogate) -> Array:
    """Return the inputs at which a run of ``node`` is worth scoring."""
    if ahead.criterion in POINTWISE:
        index = np.argsort(-ahead.pointwise(), kind="stable")[:_SCREENED]
    else:
        chance = ahead.stds_due_to(node) * (np.abs(ahead.u).max(1, initial=0) < FURTHEST) + TINY
        index = np.unique(systematic_choice(chance, _SCREENED, belief.rng("candidates")))
    return np.vstack([ahead.inputs(node)[index], *_in_the_event(belief, node)])


def _in_the_event(belief: BeliefState, node: Surrogate) -> Iterator[Array]:
    """Yield candidate inputs within the event, if the response has pieces or rounding steps.

    A run is most informative at the edge of a collapse or a step, which may lie past the limit.
    """
    population = belief.population
    findings, chances = belief.findings(node), population.event_weights
    # A piece is only certain to be active where it causes failure.
    if any(found.kinked for found in findings):
        chances = chances * (population.margins.eta < 0)
    has_edges = belief.has_pieces(node) or any(found.step for found in findings)
    if has_edges and chances.any():
        index = systematic_choice(chances, _IN_THE_EVENT, belief.rng("steps"))
        x = belief.view.inputs_of(node, population.u[np.unique(index)])
        yield node.clip(x[np.isfinite(x).all(1)])


def _by_own_criterion(
    belief: BeliefState, ahead: Preposterior, node: Surrogate, pending: Sequence[Experiment]
) -> Iterator[Candidate]:
    starts = np.vstack([_promising(belief, ahead, node), belief.region(node).x[:_SCREENED]])
    for candidate in _best_among(belief, ahead, node, maximiser(belief, node, starts, pending)):
        request = replace(candidate.experiment, purpose=_BY_OWN_CRITERION)
        # The user's criterion chose this run, so its gain must not count as negligible.
        yield Candidate(request, max(candidate.gain, 2 * NEGLIGIBLE))


def _best_runs(
    belief: BeliefState, ahead: Preposterior, node: Surrogate, pending: Sequence[Experiment]
) -> list[Candidate]:
    """Return the best run of a surrogate at each fidelity that has results."""
    if callable(belief.criterion):
        return list(_by_own_criterion(belief, ahead, node, pending))
    if node.stochastic:
        return [Candidate(*chosen) for chosen in filter(None, [best_batch(belief, node, pending)])]
    if not len(showing := where_a_piece_shows(belief, node)):
        points = _promising(belief, ahead, node)
        is_asked_for = among(points, belief.points(node.simulator, pending))
        found = list(_best_among(belief, ahead, node, points[~is_asked_for]))
        stuck = all(candidate.gain <= NEGLIGIBLE for candidate in found)
        if not (stuck and len(showing := where_a_piece_shows(belief, node, stuck))):
            return found
    # The pieces are fitted to the highest fidelity alone, so only a run of that fidelity helps.
    best = list(_best_among(belief, ahead, node, showing))[-1:]
    return [replace(candidate, gain=max(candidate.gain, _SHOWN)) for candidate in best]


def _best_among(
    belief: BeliefState, ahead: Preposterior, node: Surrogate, points: Array
) -> Iterator[Candidate]:
    before = max(float(ahead.expected()), TINY)
    for solver in (solver for solver in node.sources if len(belief.points(solver))):
        if not len(x := points[~belief.crashes(solver, points)]):
            continue
        outcomes = ahead.runs(solver, x)
        scores = ahead.screen(outcomes)
        finalists = scores.argsort(descending=True)[:_FINALISTS].tolist()
        if ahead.criterion in POINTWISE:
            finalists = [int((scores > 0).int().argmax())]
        after, best = ahead.expected(outcomes, finalists).min(0)
        request = belief.request(solver, x[finalists[int(best)]], "gain")
        yield Candidate(request, 1 - float(after) / before)


def _gain(ahead: Preposterior, correlations: Array) -> float:
    """Return the share of the criterion that a test result is expected to remove.

    If the share of the criterion's square root is larger, that is returned instead. Where the event
    needs a parameter far in its tail, the criterion is about equal to the mean itself, and no test
    changes that on average. Yet nearly every result would lower it, which the square root shows.
    """
    outcomes = ahead.measurement(correlations)

    def gain(power: float) -> float:
        before = max(float(ahead.expected(power=power)), TINY)
        return 1 - float(ahead.expected(outcomes, power=power)) / before

    return max(gain(1.0), gain(1 / 2))


def _test(
    belief: BeliefState, ahead: Preposterior, test: Measurement, draws: Particles | None
) -> Candidate:
    """Return the candidate for a test, at the settings with the greatest gain."""
    state, options = belief.state, possible_settings(belief, test)
    if draws is None:  # The quantity depends on no parameter that a test could inform.
        return Candidate(test.sources[0].request(options[0]), 0.0, is_test=True)
    best, gain = options[0], 0.0
    if len(options) > 1 and (outcomes := few_outcomes(state, test, options)):
        best, gain = draws.best_settings(test, options, outcomes)
    elif len(options) > 1:
        best = max(options, key=lambda own: _gain(ahead, loading(state, test, own, rough=True)))
    gain = max(gain, _gain(ahead, loading(state, test, best)))
    return Candidate(test.sources[0].request(best), gain, is_test=True)


@torch.no_grad()
def candidates(
    belief: BeliefState,
    ahead: Preposterior,
    pending: Sequence[Experiment] = (),
    decision: Decision | None = None,
) -> list[Candidate]:
    """Return the best experiment of each kind. ``ahead`` must include the ``pending`` ones."""
    nodes = belief.view.surrogates
    runs = [run for node in nodes for run in _best_runs(belief, ahead, node, pending)]
    for run, correlations in runs_for_the_spread(belief, pending):
        runs.append(Candidate(run, _gain(ahead, correlations)))
    by_label = {run.experiment.label: run for run in sorted(runs, key=lambda run: run.gain)}
    runs = [run for run in runs if by_label[run.experiment.label] is run]
    draws = Particles(belief, pending, decision) if belief.view.parameters else None
    return runs + [_test(belief, ahead, test, draws) for test in belief.working_tests]


def _rollout(
    belief: BeliefState, ahead: Preposterior, first: Candidate, allowance: float
) -> list[Candidate]:
    """Return a greedy plan that starts with ``first`` and goes on up to the horizon.

    Each later step is the affordable candidate with the best gain for its cost.
    """
    plan = [first]
    while len(plan) < belief.engine.horizon:
        ahead = _awaiting(belief, ahead, plan[-1].experiment)
        allowance -= plan[-1].cost
        planned = [step.experiment for step in plan]
        useful = [c for c in candidates(belief, ahead, planned) if c.gain > NEGLIGIBLE]
        if not (affordable := [c for c in useful if c.cost <= allowance]):
            break
        plan.append(max(affordable, key=lambda candidate: candidate.rate))
    return plan


@torch.no_grad()
def best_plan(
    belief: BeliefState, ahead: Preposterior, firsts: Sequence[Candidate], allowance: float
) -> Candidate | None:
    """Return the first step of the best plan, or None if that plan gains too little.

    A step that is useless alone may make a later one useful. A plan is scored by the best gain for
    cost of any of its prefixes, so that a useless first step cannot hide behind good ones. If the
    greedy plan uses up the allowance, plans are scored by their total gain instead.
    """
    plans = [_rollout(belief, ahead, first, allowance) for first in firsts]
    costs = [np.cumsum([step.cost for step in plan]) for plan in plans]
    gains = [1 - np.cumprod([1 - step.gain for step in plan]) for plan in plans]
    greedy = int(np.argmax([first.rate for first in firsts]))
    last_steps = costs[greedy][-1] + min(first.cost for first in firsts) > allowance
    worth = [
        gain[-1] if last_steps else (gain / cost).max()
        for gain, cost in zip(gains, costs, strict=True)
    ]
    best = int(np.argmax(worth))
    return firsts[best] if gains[best][-1] > NEGLIGIBLE else None
