"""Choosing the next experiment: the initial design, then gain for cost, then the checks.

The myopic rule is that of Agrell and Dahl (2021), section 5.4, algorithm 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.calibration_runs import run_for_the_mean
from seqdesign.acquisition.candidates import (
    NEGLIGIBLE,
    Candidate,
    best_plan,
    candidates,
    look_ahead,
)
from seqdesign.acquisition.initial import initial_run
from seqdesign.acquisition.measuring import Decision, possible_settings
from seqdesign.acquisition.settings import LOOK_AHEAD
from seqdesign.checks.check import Scope
from seqdesign.checks.ordered import EARLY, URGENT, owed
from seqdesign.checks.spot_checks import spot
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes.surrogate import Solver
from seqdesign.sampling.estimate import Estimate, errors_of
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.stated_error import H3_INTEGRAL

_ROUGHLY = 0.3  # A probability with this relative error gives the search's radius to about 0.1.
_WITH_SAMPLING = 0.8  # of a tolerance on the mean, so that a step's noise does not end the search
_KNOWN = 1e-30  # a root of H3 below this is underflow: no experiment can be ranked by it
# What cheaper models may get before the simulator's first run:
_WARM_START_COST = 1.0  # in runs of the simulator
_WARM_START_RUNS = 12  # for each input and one more, since a GP's time grows with its results
_CONFIRMING = "The last result changed the answer a great deal, and this run is to confirm that."
_FILLING = "This run is where the other runs are sparsest."


class Aim(Protocol):
    """What a planner has to know of the goal."""

    @property
    def target(self) -> Decision | None:
        """What is to be decided, if anything."""

    @property
    def of_the_mean(self) -> bool:
        """Whether only the posterior mean is wanted, whatever its spread over the parameters."""

    @property
    def expected_radius(self) -> float:
        """The radius that the search is expected to need, before there is any estimate."""

    def would_meet(self, estimate: Estimate) -> bool:
        """Whether an estimate meets the goal, so that it is time to probe it."""

    def probe_scope(self, belief: BeliefState) -> Scope: ...


def _tops_a_ladder(solver: Solver) -> bool:
    """Whether it is a simulator that has cheaper models."""
    return solver.cheaper is None and solver.fidelity > 0


@dataclass(frozen=True)
class Planner:
    """Attributes:
    tolerance: the relative error to which a posterior mean is learned, if the goal is out of reach.
    """

    belief: BeliefState
    aim: Aim
    tolerance: float

    @property
    def _scope(self) -> Scope:
        return self.aim.probe_scope(self.belief)

    @property
    def _is_roughly_known(self) -> bool:
        """Whether the error of the event's probability is small enough to place the search."""
        if isinstance(self.belief.target.quantity, Failure):
            return self.belief.rough.cov < _ROUGHLY
        # For a VaR or a CVaR, the event is the tail. Its error follows from H3.
        population = self.belief.population
        eta = population.margins.eta
        error = population.weights @ np.sqrt(ndtr(eta) * ndtr(-eta)) / H3_INTEGRAL
        return bool(error < _ROUGHLY * population.event_weights.sum())

    def probe(self, pending: Sequence[Experiment] = ()) -> Experiment | None:
        return next(owed(self.belief, pending, self._scope), None)

    def next(
        self, pending: Sequence[Experiment], allowance: float = math.inf, insist: bool = False
    ) -> Experiment | None:
        """The next experiment. None if the pending ones must come in first, or none would help.

        Args:
            allowance: prefer an experiment that costs no more.
            insist: return something even so, if the model has any experiment at all.
        """
        if not self.belief.started:
            self.belief.check_outputs()
            return next(self._initial(pending, insist), None)
        filling = self.belief.criterion == "space-filling"
        request = next(owed(self.belief, pending, self._scope, URGENT), None)
        if request is None and self.aim.would_meet(self.belief.rough):
            request = self.probe(pending)
        if request is None and self._is_roughly_known:
            request = next(owed(self.belief, pending, self._scope, EARLY), None)
        if request is None and not filling:
            request = self._by_gain(pending, allowance) or self.probe(pending)
            request = request or self._to_confirm(pending)
        if request is None and (insist or filling):
            return self._any(pending)
        return request

    def for_gain(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """Like :meth:`next`, but with no search for hidden regions, which may be due elsewhere."""
        if urgent := next(owed(self.belief, pending, self._scope, URGENT), None):
            return urgent
        filling = self.belief.criterion == "space-filling"
        return self._any(pending) if filling else self._by_gain(pending, allowance)

    def _by_gain(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """For the spread over the unknowns or for the mean, whichever has more of the error."""
        belief = self.belief
        if self.aim.of_the_mean:
            return self._for_the_mean(pending, allowance)
        steps: list[Callable[..., Experiment | None]] = [self.best, self._for_the_mean]
        if belief.rough.diagnostics.get("surrogate_std", 0.0) ** 2 > belief.rough.std**2 / 2:
            steps.reverse()
        return next(filter(None, (step(pending, allowance) for step in steps)), None)

    def _to_confirm(self, pending: Sequence[Experiment]) -> Experiment | None:
        """A run after the last one moved the answer far. A GP that is now sure sees no gain."""
        joint = self.belief.joint
        if pending or errors_of(joint.rough).drift <= self.tolerance * abs(joint.rough.value):
            return None
        node = min(joint.view.surrogates, key=lambda node: len(joint.points(node.simulator)))
        if (x := spot(joint, node, pending)) is None:
            return self._any(pending)
        return replace(joint.request(node.simulator, x, "gain"), purpose=_CONFIRMING)

    def _any(self, pending: Sequence[Experiment]) -> Experiment | None:
        """A space-filling run of the simulator that has the fewest, or else the cheapest test."""
        belief = self.belief
        if simulators := [node.simulator for node in belief.surrogates]:
            simulator = min(simulators, key=lambda s: len(belief.points(s, pending)))
            region = belief.region(simulator.node, self._scope.radius)
            return replace(belief.fill(simulator, pending, "gain", region), purpose=_FILLING)
        tests = belief.buyable_tests
        requests = (t.sources[0].request(np.median(possible_settings(belief, t), 0)) for t in tests)
        return min(requests, key=lambda request: request.cost, default=None)

    def best(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """The experiment that buys the most for its cost, if any buys something."""
        belief = self.belief
        if not belief.view.layout.epistemic or belief.population.point_stds.sum() < _KNOWN:
            return None
        pointwise = belief.criterion not in LOOK_AHEAD  # Such a criterion states no gain.
        ahead = look_ahead(belief, pending)
        found = candidates(belief, ahead, pending, self.aim.target)

        def worth(candidate: Candidate) -> tuple[bool, float]:
            product = (candidate.gain - 1) * candidate.cost
            by_gain = belief.engine.cost_rule == "gain"
            return candidate.cost <= allowance, candidate.rate if by_gain else product

        least_gain = 0.0 if pointwise else NEGLIGIBLE
        best = max((c for c in found if c.whole_gain > least_gain), key=worth, default=None)
        affordable = [candidate for candidate in found if candidate.cost <= allowance]
        if belief.engine.horizon > 1 and len(affordable) > 1:
            best = best_plan(belief, ahead, affordable, allowance) or best
        return best.experiment if best else None

    def _for_the_mean(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """A run that sharpens the posterior mean, where the parameters' spread hides its gain."""
        joint = self.belief.joint
        if joint is self.belief or not joint.surrogates:
            return None
        tolerance = self.tolerance * _WITH_SAMPLING if self.aim.of_the_mean else self.tolerance
        if (error := joint.rough.epistemic_std) <= tolerance * abs(joint.rough.value):
            return None
        reading = run_for_the_mean(joint, pending)
        if reading and joint.population.calibration_bias.std**2 > error**2 / 2:
            return reading
        return replace(self, belief=joint).best(pending, allowance) or reading

    # The initial design

    def _initial(self, pending: Sequence[Experiment], extra: bool) -> Iterator[Experiment]:
        """A surrogate's design waits for those that feed it, which tell where its inputs lie."""
        belief = self.belief
        unfinished = {solver.node.name for solver in belief.incomplete()}
        wanted = sorted(belief.incomplete(pending), key=_tops_a_ladder)
        if extra:
            wanted += sorted(belief.incomplete(), key=lambda s: len(belief.points(s, pending)))
        for solver in wanted:
            if belief.state.graph.ancestors(solver.node.name) & unfinished:
                continue
            if _tops_a_ladder(solver) and (cheaply := self._trusting_cheaper()):
                yield self._warm_start(solver, cheaply, pending)
            elif extra or not (_tops_a_ladder(solver) and pending):
                yield initial_run(belief, solver, pending, self.aim.expected_radius)

    def _trusting_cheaper(self) -> "Planner | None":
        """A planner that goes by the cheaper models, once only the simulators lack runs."""
        belief = self.belief
        evidence = belief.state.evidence
        for solver in belief.incomplete():
            if not _tops_a_ladder(solver):
                return None
            evidence = evidence.below(solver.node, solver.fidelity)
        target = belief.target.on(belief.state.with_evidence(evidence))
        if not target.view.has_runs:  # A cheaper model may lack one of the outputs.
            return None
        return replace(self, belief=belief.about(target, criterion="H3"))

    def _warm_start(
        self, simulator: Solver, cheaply: "Planner", pending: Sequence[Experiment]
    ) -> Experiment:
        """Learn the cheaper models, then run the simulator where they would put the probes."""
        belief, cheap, node = self.belief, cheaply.belief, simulator.node
        own = [e for e in (*belief.settled, *pending) if e.name == node.name]
        asked = any(e.label == simulator.label for e in own)
        untouched = not (asked or len(belief.points(simulator)))
        allowance = _WARM_START_COST * node.cost - sum(e.cost for e in own if e.reason == "gain")
        few = len(own) < _WARM_START_RUNS * (node.dimension + 1)
        if untouched and few and not self.aim.would_meet(cheap.rough):
            request = cheaply.best([e for e in pending if e.fidelity is not None], allowance)
            if request is not None and request.fidelity is not None and request.cost <= allowance:
                return request
        if (
            untouched
            and node in cheap.view.surrogates
            and len(nearest := cheap.population.design_points[:1])
        ):
            (x,) = node.clip(cheap.view.inputs_of(node, nearest))
            return belief.request(simulator, x, "initial")
        region = cheap.region(node, self.aim.probe_scope(cheap).radius)
        return belief.fill(simulator, pending, "initial", region)
