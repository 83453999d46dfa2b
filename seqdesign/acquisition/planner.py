"""Choosing the next experiment: the initial design, then gain for cost, then probes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch

from seqdesign.acquisition import offers
from seqdesign.acquisition.knowledge import Knowledge
from seqdesign.acquisition.probes import Scope, possible_probes
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.model.view import View
from seqdesign.sampling.estimate import Estimate

_SLIGHT = 0.05  # a run that gains less gives way to a probe, which is owed anyway
_SCOUTING = 1.0  # what may be spent on cheaper models first, in runs of the simulator


class Aim(Protocol):
    """What a planner has to know of the goal."""

    def would_meet(self, estimate: Estimate) -> bool:
        """Whether an estimate meets the goal, so that it is time to probe it."""

    def probe_scope(self, known: Knowledge) -> Scope: ...


@dataclass(frozen=True)
class Planner:
    """Attributes:
    tolerance: the relative error to which a posterior mean is learned, if the goal is out of reach.
    """

    known: Knowledge
    criterion: str
    aim: Aim
    tolerance: float

    @property
    def _scope(self) -> Scope:
        return self.aim.probe_scope(self.known)

    def probe(self, pending: Sequence[Experiment] = ()) -> Experiment | None:
        return next(possible_probes(self.known, pending, self._scope), None)

    @torch.no_grad()
    def next(
        self, pending: Sequence[Experiment], allowance: float = math.inf, insist: bool = False
    ) -> Experiment | None:
        """The next experiment. None if the pending ones must come in first, or none would help.

        Args:
            allowance: prefer an experiment that costs no more.
            insist: return something even so, if the model has any experiment at all.
        """
        known, filling = self.known, self.criterion == "space-filling"
        if not known.started:
            return next(self._initial(pending, insist), None)
        request = self.probe(pending) if self.aim.would_meet(known.rough) else None
        if request is None and not filling:
            request = (
                self._best(pending, allowance)
                or self._for_the_mean(pending, allowance)
                or self.probe(pending)
            )
        if request is not None or not (insist or filling):
            return request
        if known.view.surrogates:
            node = min(
                known.view.surrogates,
                key=lambda n: len(known.data(n, n.simulator.fidelity, pending)),
            )
            region = known.region(node, self._scope.radius)
            return known.fill(node, node.simulator.fidelity, pending, "gain", region)
        tests = [
            known.model.graph.node(name, Measurement)
            for name in known.model.graph.names(Measurement)
        ]
        cheapest = min(tests, key=lambda test: test.cost, default=None)
        return Experiment(name=cheapest.name, cost=cheapest.cost) if cheapest else None

    def _best(
        self, pending: Sequence[Experiment], allowance: float, probing: bool = True
    ) -> Experiment | None:
        known, pointwise = self.known, self.criterion in offers.POINTWISE
        if not known.view.layout.epistemic or known.survey.doubts.sum() < 1e-30:
            return None
        outlook = offers.outlook_for(known, self.criterion, pending)
        found = offers.offers(known, outlook)

        def worth(offer: offers.Offer) -> tuple[bool, float]:
            cost, by_gain = offer.experiment.cost, known.engine.cost_rule == "gain"
            return cost <= allowance, offer.rate if by_gain else (offer.gain - 1) * cost

        best = max(
            (o for o in found if o.gain > offers.NEGLIGIBLE * (not pointwise)),
            key=worth,
            default=None,
        )
        affordable = [offer for offer in found if offer.experiment.cost <= allowance]
        if known.engine.horizon > 1 and len(affordable) > 1:
            best = offers.best_plan(known, outlook, affordable, allowance) or best
        if best is None:
            return None
        # While tests can still move the parameters, it is not known where the probes will be owed.
        testing = any(offer.gain > _SLIGHT and not offer.experiment.inputs for offer in found)
        slight = best.gain < _SLIGHT and bool(best.experiment.inputs)
        if slight and probing and known.started and not (testing or pointwise):
            owed = possible_probes(known, pending, self._scope)
            return next((p for p in owed if p.label == best.experiment.label), best.experiment)
        return best.experiment

    def _for_the_mean(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """A run that sharpens the posterior mean, where the parameters' spread hides its gain."""
        averaged = self.known.averaged
        if averaged is self.known or not averaged.view.surrogates:
            return None
        if averaged.rough.epistemic_std <= self.tolerance * abs(averaged.rough.value):
            return None
        return replace(self, known=averaged)._best(pending, allowance, probing=False)

    def _initial(self, pending: Sequence[Experiment], extra: bool) -> Iterator[Experiment]:
        """A surrogate's design waits for those that feed it, which tell where its inputs lie."""
        known = self.known
        unfinished = {node.name for node, _ in known.short()}
        wanted = sorted(
            known.short(pending),
            key=lambda pair: pair[1] > 0 and pair[1] == pair[0].simulator.fidelity,
        )
        if extra:
            wanted += sorted(
                known.short(), key=lambda pair: len(known.data(pair[0], pair[1], pending))
            )
        for node, rung in wanted:
            if known.model.graph.ancestors(node.name) & unfinished:
                continue
            if rung and rung == node.simulator.fidelity and (scout := self._scout()):
                yield scout._place(node, known, pending)
            elif not (rung and rung == node.simulator.fidelity and pending) or extra:
                yield known.fill(node, rung, pending, "initial", known.region(node))

    def _scout(self) -> "Planner | None":
        """A planner that trusts the cheaper models, once only the simulators lack runs."""
        known, evidence = self.known, self.known.model.evidence
        for node, rung in known.short():
            if not rung or rung < node.simulator.fidelity:
                return None
            evidence = evidence.below(node.name, rung)
        view = View(known.model.with_evidence(evidence), known.view.outputs)
        scouted = Knowledge(view, known.quantity, known.settled, known.engine, known.seed)
        return replace(self, known=scouted, criterion="H3")

    def _place(self, node: Surrogate, full: Knowledge, pending: Sequence[Experiment]) -> Experiment:
        """As a scout: learn the cheap models, then run the simulator where probes would go."""
        known, mine = self.known, [e for e in (*full.settled, *pending) if e.name == node.name]
        untouched = not len(full.data(node, node.simulator.fidelity, pending)) and all(
            e.label != e.name for e in mine
        )
        allowance = _SCOUTING * node.cost - sum(e.cost for e in mine if e.reason == "gain")
        if (
            untouched
            and len(mine) < 12 * (len(node.inputs) + 1)
            and not self.aim.would_meet(known.rough)
        ):
            request = self._best([e for e in pending if e.fidelity is not None], allowance)
            if request is not None and request.fidelity is not None and request.cost <= allowance:
                return request
        if untouched and len(centres := known.survey.design_points[:1]):
            return full.request(
                node,
                node.simulator.fidelity,
                node.clip(known.view.inputs_of(node, centres))[0],
                "initial",
            )
        region = known.region(node, self._scope.radius)
        return full.fill(node, node.simulator.fidelity, pending, "initial", region)
