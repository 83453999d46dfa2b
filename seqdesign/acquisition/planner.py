"""Choosing the next experiments from the model and the record of those so far."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx
import numpy as np
import torch
from scipy.special import ndtri

from seqdesign.acquisition.coverage import Region, ball, points_of
from seqdesign.acquisition.outlook import Options, Outlook
from seqdesign.acquisition.settings import Engine
from seqdesign.experiment import Experiment
from seqdesign.model.nodes import Measurement, Surrogate
from seqdesign.model.view import View
from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling.double_loop import double_loop, refined, unscented
from seqdesign.sampling.estimate import Estimate
from seqdesign.sampling.margins import margins
from seqdesign.sampling.quantities import Quantity
from seqdesign.sampling.survey import Survey, take_survey

_INITIAL_RADIUS = 3.0
_MAX_RADIUS = 8.0  # probes go no further out
_STRETCH = 0.4
# Holes in the data that are probed, in radii of the ball that matters:
_GAP, _WIDE_GAP, _DESIGN_POINT_GAP = 0.42, 0.6, 0.25
_EXACT = 1e-3  # of the results' range: a prediction this good is almost exact
_SURE = 8.0  # standard deviations from the limit
_CANDIDATES, _FINALISTS = 160, 12
_SLIGHT = 0.05
_NEGLIGIBLE = 1e-3  # an experiment that removes less of the uncertainty is not worth asking for


@dataclass(frozen=True, eq=False)
class Offer:
    """The best experiment of one kind, and the share of the criterion it should remove."""

    experiment: Experiment
    gain: float


class Planner:
    """Everything that follows from one state of knowledge. It depends on no earlier step.

    Args:
        view: of the model conditioned on the results in ``experiments``.
    """

    def __init__(
        self,
        view: View,
        quantity: Quantity,
        experiments: Sequence[Experiment],
        criterion: str,
        engine: Engine,
        seed: int,
    ) -> None:
        self.view, self.model, self.quantity = view, view.model, quantity
        self.criterion, self.engine, self.seed = criterion, engine, seed
        self.settled = [e for e in experiments if e.state in ("done", "failed")]
        self._step = sum(e.state == "done" for e in experiments)
        self._refined: dict[float, Estimate] = {}
        self._regions: dict[tuple[str, float], Region] = {}

    def _rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, self._step, *purpose)

    # What is known

    @property
    def ready(self) -> bool:
        """Whether every surrogate has a result, so that there is an estimate."""
        return all(self.model._runs[node.name] for node in self.view.surrogates)

    @cached_property
    def survey(self) -> Survey:
        box = self.engine.proposal == "box"
        return take_survey(self.view, self.quantity, self.engine.samples, self._rng("survey"), box)

    @cached_property
    def rough(self) -> Estimate:
        """The estimate from this step's own samples."""
        if not self.engine.guards:
            return unscented(self.survey, self.engine.kept, self.engine.tau)
        return double_loop(self.survey, self._rng("rough"), 64, self.engine.kept, self.engine.tau)

    def precise(self, tolerance: float) -> Estimate:
        if tolerance not in self._refined:
            self._refined[tolerance] = refined(self.survey, self._rng("precise"), tolerance)
        return self._refined[tolerance]

    def _data(self, node: Surrogate, rung: int, pending: Sequence[Experiment] = ()) -> Array:
        """Where one rung of a surrogate has been run, or is being run."""
        waiting = [e.inputs for e in pending if e.label == node.label(rung)]
        runs = self.model._runs[node.name].get(rung)
        return np.vstack([points_of(node, waiting), *([runs.x] if runs else [])])

    def _failed(self, node: Surrogate, rung: int) -> Array:
        failed = (e for e in self.settled if e.state == "failed" and e.label == node.label(rung))
        return points_of(node, [e.inputs for e in failed])

    def _region(
        self, node: Surrogate, radius: float = _INITIAL_RADIUS, stretch: float = 0.0
    ) -> Region:
        if (node.name, radius) not in self._regions:
            rng = self._rng("region", node.name)
            self._regions[node.name, radius] = ball(self.view, node, radius, stretch, rng)
        return self._regions[node.name, radius]

    def crashes(self, node: Surrogate, rung: int, x: Array) -> Array:
        """Which of ``x`` lie where the simulator is expected to fail."""
        if not len(failed := self._failed(node, rung)):
            return np.zeros(len(x), bool)
        return self._region(node).crashes(x, self._data(node, rung), failed)

    def _request(self, node: Surrogate, rung: int, x: Array, reason: str) -> Experiment:
        request = Experiment(
            name=node.name,
            inputs=dict(zip(node.inputs, x.tolist(), strict=True)),
            fidelity=None if rung == node.top else rung,
            cost=node.version(rung).cost,
            reason=reason,
        )
        if reason == "initial" or rung not in self.model._runs[node.name]:
            return request
        mean, std = self.model._emulator(node.name).predict(
            as_tensor(x[None], self.model.device), rung
        )
        return replace(
            request, predicted=float(mean), predicted_std=math.hypot(std, node.noise_std)
        )

    # Filling space

    def _fill(
        self, node: Surrogate, rung: int, pending: Sequence[Experiment], reason: str, region: Region
    ) -> Experiment:
        tried = np.vstack([self._data(node, rung, pending), self._failed(node, rung)])
        allowed = ~self.crashes(node, rung, region.x)
        index = region.emptiest(tried, allowed | ~allowed.any())
        return self._request(node, rung, region.x[index], reason)

    def _initial_size(self, node: Surrogate) -> int:
        trend = node.gp.trend.terms(len(node.inputs)) + 2 if node.gp.trend else 0
        return max(self.engine.initial or len(node.inputs) + 2, trend)

    def _short(self, pending: Sequence[Experiment] = ()) -> list[tuple[Surrogate, int]]:
        """The rungs whose initial design is incomplete."""
        return [
            (node, rung)
            for node in self.view.surrogates
            for rung in range(node.top + 1)
            if len(self._data(node, rung, pending)) < self._initial_size(node)
        ]

    @cached_property
    def started(self) -> bool:
        """Whether the initial design is complete."""
        return not self._short()

    def _initial(self, pending: Sequence[Experiment], extra: bool) -> Iterator[Experiment]:
        """A surrogate's design waits for those that feed it, which tell where its inputs lie."""
        unfinished = {node.name for node, _ in self._short()}
        wanted = self._short(pending)
        if extra:
            wanted += sorted(
                self._short(), key=lambda pair: len(self._data(pair[0], pair[1], pending))
            )
        for node, rung in wanted:
            if not nx.ancestors(self.model._graph, node.name) & unfinished:
                yield self._fill(node, rung, pending, "initial", self._region(node))

    # Trying to refute the answer

    def _radius(self, floor: float) -> float:
        """A plane beyond this radius adds under half of ``floor``, or a tenth of the estimate."""
        probability = 0.5 * floor or max(0.1 * self.survey.event_weights.sum(), 1e-300)
        return float(np.clip(-ndtri(min(probability, 0.5)), 2.5, _MAX_RADIUS))

    def probes(self, pending: Sequence[Experiment], floor: float) -> Iterator[Experiment]:
        """The runs that must agree with the answer before it is trusted.

        One lies near each design point that matters, and one opposite the first. The others lie in the widest holes of the
        region believed safe, until those are narrow or enough probes have passed.
        """
        if not self.engine.guards:
            return
        radius, centres = self._radius(floor), self.survey.design_points
        lengths = np.linalg.norm(centres, axis=1)
        # A load or an offset can act both ways, so the far side is tried first.
        opposite = -radius * (centres[lengths > 0] / lengths[lengths > 0, None])[:1]
        for node in self.view.surrogates:
            region, data = self._region(node, radius, _STRETCH), self._data(node, node.top, pending)
            earlier = [
                e for e in (*self.settled, *pending) if e.label == node.name and e.reason == "probe"
            ]
            gap, allowance = self._thoroughness(node, radius)
            passed = sum(
                (e.surprise or 0) < 3 or self._miss(node, e) < 10 * _EXACT for e in earlier
            )
            for u, allowed in ((centres[lengths < radius], _DESIGN_POINT_GAP), (opposite, gap)):
                if len(u) and passed < 2 * allowance:
                    x = node.clip(self.view.inputs_of(node, u))
                    gaps = np.nan_to_num(region.gaps(x, data)) * ~self.crashes(node, node.top, x)
                    if gaps.max() > allowed:
                        yield self._request(node, node.top, x[gaps.argmax()], "probe")
            if passed < allowance:
                eta = margins(self.view, self.quantity._sign, self.survey.threshold, region.u)[
                    1
                ].eta
                # Look closer where a find would weigh most and the GP is only fairly sure.
                heavy = np.linalg.norm(region.u, axis=1) < radius - 0.7
                widest = np.where(heavy & (eta > 2) & (eta < _SURE), gap / 2, gap)
                holes = (region.gaps(region.x, data) > widest) & ((eta > 0) | (eta[0] < 0))
                holes &= ~self.crashes(node, node.top, region.x)
                if holes.any():
                    yield self._request(
                        node, node.top, region.x[region.emptiest(data, holes)], "probe"
                    )

    def _miss(self, node: Surrogate, experiment: Experiment) -> float:
        """The error of a prediction, as a share of the range of the node's results."""
        error = (experiment.surprise or 0) * (experiment.predicted_std or 0)
        return error / (float(np.ptp(self.model._runs[node.name][node.top].y)) or 1.0)

    def _thoroughness(self, node: Surrogate, radius: float) -> tuple[float, int]:
        """The widest hole that may stay unprobed, and how many passed probes are enough anyway.

        A smooth dip leaves a trace far around it. So where the GP has predicted its latest
        results almost exactly, holes may be wider.
        """
        own = [e for e in self.settled if e.label == node.name and e.surprise is not None][-2:]
        exact = own and max(self._miss(node, e) for e in own) < _EXACT
        d = len(node.inputs)
        credit = d + 1 if radius < 1.12 * _INITIAL_RADIUS else 0  # the initial runs lie there too
        return (_WIDE_GAP if exact else _GAP), max(max(11, d + 4) - credit, d + 2)

    # Gaining the most

    def outlook(self, pending: Sequence[Experiment], criterion: str | None = None) -> Outlook:
        outlook = Outlook(
            self.survey, criterion or self.criterion, self.engine.kept, self._rng("kept")
        )
        for experiment in pending:
            if (options := self.options(outlook, experiment)) is not None:
                outlook.take(options)
        return outlook

    def options(self, outlook: Outlook, experiment: Experiment) -> Options | None:
        node = self.model._nodes[experiment.name]
        if isinstance(node, Measurement):
            return outlook.measurement(node)
        assert isinstance(node, Surrogate)
        rung = node.rung(experiment.fidelity)
        if node not in self.view.surrogates or rung not in self.model._runs[node.name]:
            return None
        x = as_tensor(points_of(node, [experiment.inputs]), self.model.device)
        return outlook.runs(node, x, rung)

    def _candidates(self, outlook: Outlook, node: Surrogate) -> Array:
        """Indices of the outlook's points at which a run of ``node`` is worth scoring."""
        if outlook.criterion in ("U", "EFF"):
            return np.argsort(-as_array(outlook.pointwise()), kind="stable")[:_CANDIDATES]
        share = outlook.direction[:, self.view.epistemic.index(node.name)] ** 2
        chance = as_array(outlook.doubts * share) * (np.abs(outlook.u).max(1) < _MAX_RADIUS + 1)
        return np.unique(systematic_choice(chance + 1e-300, _CANDIDATES, self._rng("candidates")))

    def offers(self, outlook: Outlook) -> list[Offer]:
        """The best experiment of every kind, given those that ``outlook`` has taken."""
        before = max(float(outlook.expected()), 1e-300)
        offers = []
        for node in self.view.surrogates:
            index = self._candidates(outlook, node)
            candidates = node.clip(outlook.inputs(node)[0][index])
            for rung in sorted(self.model._runs[node.name]):
                if not len(x := candidates[~self.crashes(node, rung, candidates)]):
                    continue
                options = outlook.runs(node, as_tensor(x, self.model.device), rung)
                finalists = outlook.screen(options).argsort(descending=True)[:_FINALISTS].tolist()
                if outlook.criterion in ("U", "EFF"):
                    finalists = [int((outlook.screen(options) > 0).int().argmax())]
                after, best = outlook.expected(options, finalists).min(0)
                request = self._request(node, rung, x[finalists[int(best)]], "gain")
                offers.append(Offer(request, 1 - float(after) / before))
        for name in self.model._names(Measurement):
            test = self.model._node(name, Measurement)
            if [e.state for e in self.settled if e.name == name][-3:] != ["failed"] * 3:
                after = outlook.expected(outlook.measurement(test))
                offers.append(
                    Offer(Experiment(name=name, cost=test.cost), 1 - float(after) / before)
                )
        return offers

    def _best(
        self, pending: Sequence[Experiment], allowance: float, floor: float
    ) -> Experiment | None:
        if not self.view.epistemic or self.survey.doubts.sum() < 1e-30:
            return None
        pointwise = self.criterion in ("U", "EFF")
        offers = [
            o for o in self.offers(self.outlook(pending)) if o.gain > _NEGLIGIBLE * (not pointwise)
        ]

        def worth(offer: Offer) -> tuple[bool, float]:
            cost = offer.experiment.cost
            rate = offer.gain / cost if self.engine.cost_rule == "gain" else (offer.gain - 1) * cost
            return cost <= allowance, rate

        if not offers:
            return None
        best = max(offers, key=worth)
        if best.gain < _SLIGHT and not pointwise:  # a probe is owed anyway, and teaches the GP too
            owed = (p for p in self.probes(pending, floor) if p.label == best.experiment.label)
            return next(owed, best.experiment)
        return best.experiment

    @torch.no_grad()
    def next(
        self,
        pending: Sequence[Experiment],
        looks_done: Callable[[Estimate], bool],
        *,
        floor: float = 0.0,
        allowance: float = math.inf,
        insist: bool = False,
    ) -> Experiment | None:
        """The next experiment. None if the pending ones must come in first, or none would help.

        Args:
            looks_done: whether an estimate meets the goal, so that it is time to probe it.
            floor: a probability below which the goal does not care.
            allowance: prefer an experiment that costs no more.
            insist: return something even so, if the model has any experiment at all.
        """
        if not self.started:
            return next(self._initial(pending, insist), None)
        probe = next(self.probes(pending, floor), None) if looks_done(self.rough) else None
        if probe is None and self.criterion != "space-filling":
            probe = self._best(pending, allowance, floor) or next(self.probes(pending, floor), None)
        if probe is not None or not (insist or self.criterion == "space-filling"):
            return probe
        if self.view.surrogates:
            node = min(self.view.surrogates, key=lambda n: len(self._data(n, n.top, pending)))
            return self._fill(
                node, node.top, pending, "gain", self._region(node, self._radius(floor))
            )
        tests = [self.model._node(name, Measurement) for name in self.model._names(Measurement)]
        cheapest = min(tests, key=lambda test: test.cost, default=None)
        return Experiment(name=cheapest.name, cost=cheapest.cost) if cheapest else None
