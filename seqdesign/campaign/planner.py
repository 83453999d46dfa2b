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

# The early checks can start once the probability has this relative error, which gives the search's
# radius to about 0.1.
_ROUGHLY = 0.3
# If only the mean is wanted, runs aim at this share of its tolerance, so that sampling noise in one
# step does not end them too soon.
_WITH_SAMPLING = 0.8
_KNOWN = 1e-30  # a root of H3 below this is underflow: no experiment can be ranked by it
# The next two limit what is spent on cheaper models before the simulator's first run.
_WARM_START_COST = 1.0  # The most that they may cost, in runs of the simulator.
# The most runs is this number times one more than the number of inputs, since a GP's time grows
# with its results.
_WARM_START_RUNS = 12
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
        """Return whether an estimate meets the goal, so that it is time for the checks."""

    def probe_scope(self, belief: BeliefState) -> Scope: ...


def _has_cheaper_models(solver: Solver) -> bool:
    """Return whether the solver is a simulator that has cheaper models."""
    return solver.cheaper is None and solver.fidelity > 0


@dataclass(frozen=True)
class Planner:
    """Chooses the next experiment for a belief and a goal.

    Attributes:
        tolerance: the relative error to which a posterior mean is learned, if the goal is out of
            reach.
    """

    belief: BeliefState
    aim: Aim
    tolerance: float

    @property
    def _scope(self) -> Scope:
        return self.aim.probe_scope(self.belief)

    @property
    def _is_roughly_known(self) -> bool:
        """Whether the event's probability is known well enough to set the search's radius."""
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
        """Return the next experiment.

        Return None if the pending ones must come in first, or if no experiment would help.

        Args:
            allowance: prefer an experiment that costs no more than this.
            insist: return an experiment even in those cases, if the model has any at all.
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
        """Return an urgent check or an experiment for gain, if there is one.

        Unlike :meth:`next`, it does not search for hidden regions, since that search may be due at
        another design.
        """
        if urgent := next(owed(self.belief, pending, self._scope, URGENT), None):
            return urgent
        filling = self.belief.criterion == "space-filling"
        return self._any(pending) if filling else self._by_gain(pending, allowance)

    def _by_gain(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """Return the experiment with the best gain, for the spread or for the mean.

        It aims first at whichever is the larger part of the error: the spread over the unknowns, or
        the surrogates' error in the posterior mean.
        """
        belief = self.belief
        if self.aim.of_the_mean:
            return self._for_the_mean(pending, allowance)
        steps: list[Callable[..., Experiment | None]] = [self.best, self._for_the_mean]
        if belief.rough.diagnostics.get("surrogate_std", 0.0) ** 2 > belief.rough.std**2 / 2:
            steps.reverse()
        return next(filter(None, (step(pending, allowance) for step in steps)), None)

    def _to_confirm(self, pending: Sequence[Experiment]) -> Experiment | None:
        """Return a run to confirm the answer, if the last result moved it far.

        The GP may be sure of its new answer, and then it sees no gain in any run.
        """
        joint = self.belief.joint
        if pending or errors_of(joint.rough).drift <= self.tolerance * abs(joint.rough.value):
            return None
        node = min(joint.view.surrogates, key=lambda node: len(joint.points(node.simulator)))
        if (x := spot(joint, node, pending)) is None:
            return self._any(pending)
        return replace(joint.request(node.simulator, x, "gain"), purpose=_CONFIRMING)

    def _any(self, pending: Sequence[Experiment]) -> Experiment | None:
        """Return a space-filling run of the least-run simulator, or else the cheapest test."""
        belief = self.belief
        if simulators := [node.simulator for node in belief.surrogates]:
            simulator = min(simulators, key=lambda s: len(belief.points(s, pending)))
            region = belief.region(simulator.node, self._scope.radius)
            return replace(belief.fill(simulator, pending, "gain", region), purpose=_FILLING)
        tests = belief.buyable_tests
        requests = (t.sources[0].request(np.median(possible_settings(belief, t), 0)) for t in tests)
        return min(requests, key=lambda request: request.cost, default=None)

    def best(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """Return the experiment with the most gain for its cost, or None if none has any."""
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
        """Return a run that makes the posterior mean more precise, if it needs one.

        The usual criterion can miss such a run, because the parameters' spread hides its gain.
        """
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
        """Yield the runs of the initial design that can be made next.

        A surrogate waits for those that feed it, because they determine where its inputs lie.
        """
        belief = self.belief
        unfinished = {solver.node.name for solver in belief.incomplete()}
        wanted = sorted(belief.incomplete(pending), key=_has_cheaper_models)
        if extra:
            wanted += sorted(belief.incomplete(), key=lambda s: len(belief.points(s, pending)))
        for solver in wanted:
            if belief.state.graph.ancestors(solver.node.name) & unfinished:
                continue
            if _has_cheaper_models(solver) and (cheaply := self._trusting_cheaper()):
                yield self._warm_start(solver, cheaply, pending)
            elif extra or not (_has_cheaper_models(solver) and pending):
                yield initial_run(belief, solver, pending, self.aim.expected_radius)

    def _trusting_cheaper(self) -> "Planner | None":
        """Return a planner that uses only the cheaper models' results.

        Return None unless all that still lack initial runs are simulators with cheaper models.
        """
        belief = self.belief
        evidence = belief.state.evidence
        for solver in belief.incomplete():
            if not _has_cheaper_models(solver):
                return None
            evidence = evidence.below(solver.node, solver.fidelity)
        target = belief.target.on(belief.state.with_evidence(evidence))
        if not target.view.has_runs:  # A cheaper model may lack one of the outputs.
            return None
        return replace(self, belief=belief.about(target, criterion="H3"))

    def _warm_start(
        self, simulator: Solver, cheaply: "Planner", pending: Sequence[Experiment]
    ) -> Experiment:
        """Return an initial run for a simulator that has cheaper models.

        The cheaper models are learned first, within a small allowance. The simulator is then run at
        their design point, and after that within the radius that they suggest for the search.
        """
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
