"""What each kind of experiment would buy, now and over the next few steps."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqdesign.acquisition.coverage import points_of
from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.acquisition.outlook import Outlook
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling.reach import MAX_RADIUS

POINTWISE = ("U", "EFF")
NEGLIGIBLE = 1e-3  # an experiment that removes less of the uncertainty is not worth asking for
_CANDIDATES, _FINALISTS = 128, 8


@dataclass(frozen=True, eq=False)
class Offer:
    """The best experiment of one kind, and the share of the criterion it should remove."""

    experiment: Experiment
    gain: float

    @property
    def rate(self) -> float:
        return self.gain / self.experiment.cost


def _reckon_with(outlook: Outlook, experiment: Experiment) -> Outlook:
    """The outlook once this experiment is under way too."""
    outlook, model = copy.copy(outlook), outlook.view.state
    outlook.taken, node = list(outlook.taken), model.graph.nodes[experiment.name]
    if isinstance(node, Measurement):
        outlook.take(outlook.measurement(node))
    elif isinstance(node, Surrogate) and node in outlook.view.surrogates:
        x = as_tensor(points_of(node, [experiment.inputs]), model.graph.device)
        outlook.take(outlook.runs(node, x, node.source(experiment.fidelity).fidelity))
    return outlook


def outlook_for(known: Knowledge, criterion: str, pending: Sequence[Experiment]) -> Outlook:
    outlook = Outlook(known.survey, criterion, known.engine.kept, known.rng("kept"))
    for experiment in pending:
        outlook = _reckon_with(outlook, experiment)
    return outlook


def _candidates(known: Knowledge, outlook: Outlook, node: Surrogate) -> Array:
    """Indices of the outlook's points at which a run of ``node`` is worth scoring."""
    if outlook.criterion in POINTWISE:
        return np.argsort(-as_array(outlook.pointwise()), kind="stable")[:_CANDIDATES]
    share = outlook.direction[:, known.view.layout.e_column(node.name)] ** 2
    chance = as_array(outlook.doubts * share) * (np.abs(outlook.u).max(1) < MAX_RADIUS + 1)
    return np.unique(systematic_choice(chance + 1e-300, _CANDIDATES, known.rng("candidates")))


def _test_gain(outlook: Outlook, test: Measurement) -> float:
    """The share of the criterion that a test should remove, or of its root if that is more.

    Where the event needs a parameter far in its tail, the criterion is about the mean itself, and
    no test changes that on average. Yet nearly every result would lower it, as the root shows.
    """
    option = outlook.measurement(test)
    return max(
        1 - float(outlook.expected(option, power=k)) / max(float(outlook.expected(power=k)), 1e-300)
        for k in (1.0, 0.5)
    )


def offers(known: Knowledge, outlook: Outlook) -> list[Offer]:
    """The best experiment of every kind, given those that ``outlook`` has taken."""
    model, before, found = known.model, max(float(outlook.expected()), 1e-300), []
    for node in known.view.surrogates:
        candidates = node.clip(outlook.inputs(node)[0][_candidates(known, outlook, node)])
        for rung in sorted(model.evidence.runs_of(node.name)):
            if not len(x := candidates[~known.crashes(node, rung, candidates)]):
                continue
            options = outlook.runs(node, as_tensor(x, model.graph.device), rung)
            scores = outlook.screen(options)
            finalists = scores.argsort(descending=True)[:_FINALISTS].tolist()
            if outlook.criterion in POINTWISE:
                finalists = [int((scores > 0).int().argmax())]
            after, best = outlook.expected(options, finalists).min(0)
            request = known.request(node, rung, x[finalists[int(best)]], "gain")
            found.append(Offer(request, 1 - float(after) / before))
    for name in model.graph.names(Measurement):
        test = model.graph.node(name, Measurement)
        if known.working(test):
            found.append(Offer(Experiment(name=name, cost=test.cost), _test_gain(outlook, test)))
    return found


def _rollout(known: Knowledge, outlook: Outlook, first: Offer, allowance: float) -> list[Offer]:
    """``first``, then the best affordable offer each time, up to the horizon."""
    plan = [first]
    while len(plan) < known.engine.horizon:
        outlook, allowance = (
            _reckon_with(outlook, plan[-1].experiment),
            allowance - plan[-1].experiment.cost,
        )
        useful = [
            o
            for o in offers(known, outlook)
            if o.gain > NEGLIGIBLE and o.experiment.cost <= allowance
        ]
        if not useful:
            break
        plan.append(max(useful, key=lambda offer: offer.rate))
    return plan


def best_plan(
    known: Knowledge, outlook: Outlook, firsts: Sequence[Offer], allowance: float
) -> Offer | None:
    """The first step of the best rollout. A step that is useless alone may open a good one.

    A plan is worth the best gain for cost of any of its beginnings, so a useless first step cannot
    hide behind good ones. Where the allowance ends the greedy plan, the whole gain counts instead.
    """
    plans = [_rollout(known, outlook, first, allowance) for first in firsts]
    costs = [np.cumsum([offer.experiment.cost for offer in plan]) for plan in plans]
    gains = [1 - np.cumprod([1 - offer.gain for offer in plan]) for plan in plans]
    greedy = int(np.argmax([first.rate for first in firsts]))
    last_steps = costs[greedy][-1] + min(first.experiment.cost for first in firsts) > allowance
    worth = [
        gain[-1] if last_steps else (gain / cost).max()
        for gain, cost in zip(gains, costs, strict=True)
    ]
    best = int(np.argmax(worth))
    return firsts[best] if gains[best][-1] > NEGLIGIBLE else None
