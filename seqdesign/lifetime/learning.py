"""A campaign that learns the surrogates of a life, for its curves or for a plan."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.calibration_runs import run_for_the_mean
from seqdesign.acquisition.unrunnable import Unrunnable
from seqdesign.campaign import cautions
from seqdesign.campaign.active_learning import (
    ActiveLearning,
    cut_short,
    on_the_record,
    rule_of,
    settings_of,
    within_budget,
)
from seqdesign.campaign.flags import flag_warnings
from seqdesign.campaign.planner import Planner
from seqdesign.campaign.steering import Steering, run_until_stopped
from seqdesign.campaign.stopping import Converged, Goal, StopRule, goals_of
from seqdesign.campaign.study import Moment, Study
from seqdesign.campaign.verdict import Verdict
from seqdesign.checks.check import Scope
from seqdesign.checks.corners import guarantee
from seqdesign.checks.ordered import EARLY, URGENT, owed
from seqdesign.checks.spot_checks import spot
from seqdesign.errors import InputError
from seqdesign.evaluation.ledger import BudgetSpent, Ledger
from seqdesign.experiment import Experiment
from seqdesign.inference.state import State
from seqdesign.inference.view import View
from seqdesign.lifetime.curve_uncertainty import Cells, CurveUncertainty
from seqdesign.lifetime.lives import LifeSpace
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.sampling.findings import with_findings
from seqdesign.sampling.margins import Margins
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.reach import radius_for
from seqdesign.sampling.target import Target
from seqdesign.sampling.unexplored import (
    NEGLIGIBLE,
    resting_on_runs,
    unrunnable,
    with_input_limits,
    with_unexplored,
)

# This relative error in a life's probability is small enough to set the search radius.
_ROUGHLY = 0.3


class LifePolicy(Steering):
    """The choice of the next experiment at one step of learning the curves of a life.

    Runs go where the curves are most uncertain, and then to the checks of a single period.
    """

    def __init__(self, moment: Moment, stop: StopRule) -> None:
        super().__init__(moment.experiments, stop)
        self.moment = moment
        goals = [goal.cov for goal in goals_of(stop) if isinstance(goal, Converged)]
        self.tolerance = min(goals, default=Converged().cov)

    @cached_property
    def _life(self) -> BeliefState:
        (failure,) = self.moment.study.quantities
        return self.moment.belief(failure, {})

    @cached_property
    def uncertainty(self) -> CurveUncertainty:
        seed = int(self._life.rng("life").integers(2**31))
        return CurveUncertainty(LifeSpace(self._life.target), seed, self.tolerance)

    @cached_property
    def belief(self) -> BeliefState:
        """The belief about one period that is picked at random."""
        return self._life.about(self.uncertainty.space.target).searched

    @cached_property
    def _scope(self) -> Scope:
        unseen = NEGLIGIBLE * self.uncertainty.curves[0, -1] / self.uncertainty.space.view.exposure
        return Scope(radius_for(unseen), self.tolerance)

    @cached_property
    def calibration_bias(self) -> float:
        """The relative error that comes from comparing inspection results with a surrogate."""
        if not self.belief.state.emulated_tests or not self.belief.state.evidence.results:
            return 0.0
        population = self.belief.population
        return population.calibration_bias.std / (population.event_weights.sum() + TINY)

    @cached_property
    def errors(self) -> Array:
        """The curves' standard deviations, as shares of their values."""
        return np.hypot(
            self.uncertainty.errors / (self.uncertainty.curves + TINY), self.calibration_bias
        )

    @cached_property
    def _shortfalls(self) -> Array:
        """The ratio of each error of the curves to its allowed value.

        The quick lower bounds stand in for the errors until all of those are within what is
        allowed.
        """
        uncertainty = self.uncertainty
        allowed = self.leeway * uncertainty.allowed
        rough = uncertainty.rough_errors / allowed
        if rough.max() > 1:
            return rough
        return np.hypot(uncertainty.errors, self.calibration_bias * uncertainty.curves) / allowed

    @property
    def leeway(self) -> float:
        """The factor by which the curves' errors may exceed the tolerance."""
        return 1.0

    @property
    def knows_the_curves(self) -> bool:
        return bool(self._shortfalls.max() <= 1)

    @cached_property
    def is_precise(self) -> bool:
        return self.knows_the_curves

    def uncertain_cells(self) -> Iterator[tuple[float, Cells]]:
        # A period counts for itself, and for every cumulative probability from then on.
        by_then, within = self._shortfalls**2 / self.uncertainty.allowed
        return self.uncertainty.cells(within + np.cumsum(by_then[::-1])[::-1])

    @cached_property
    def verified(self) -> bool:
        return next(owed(self.belief, (), self._scope), None) is None

    def reached(self, goal: Goal) -> bool:
        if not (self.moment.started and self.is_precise and self.verified):
            return False
        summary = self.summary
        return unrunnable(summary) <= max(NEGLIGIBLE, 2 * self.tolerance) * summary.value

    def _at_cells(self, cells: Cells, allowance: float) -> Experiment | None:
        """Return the run that teaches most about these cells, by a campaign's own criterion."""
        known, count = self.belief, len(cells.u)
        view = View(known.state, [*known.view.outputs, cells.output]).joined()
        belief = known.about(Target(view, known.target.measure))
        u = np.zeros((count, view.layout.u_size))
        u[:, list(map(view.layout.u_column, known.view.layout.aleatory))] = cells.u
        direction = np.outer(np.sign(cells.level), np.equal(view.layout.epistemic, cells.output))
        margins = Margins(np.abs(cells.level) / 2, np.ones(count), direction)
        population = replace(known.population, target=belief.target, u=u, margins=margins)
        even = replace(population, weights=np.ones(count), loss=belief.target.loss(u))
        belief.population = replace(even, weights=1 / even.point_stds / count)
        return self._planner(belief).best(self.pending, allowance)

    def _planner(self, belief: BeliefState) -> Planner:
        aim = Verdict(belief, Converged(self.tolerance), self.tolerance)
        return Planner(belief, aim, self.tolerance)

    def _for_gain(self, allowance: float) -> Experiment | None:
        if self.calibration_bias > self.tolerance / 2 and self._shortfalls.max() < 2:
            reading = run_for_the_mean(self.belief, self.pending)
            if reading and self.calibration_bias > self.tolerance * self._shortfalls.max() / 2**0.5:
                return reading
        ranked = sorted(self.uncertain_cells(), key=lambda pair: -pair[0])
        found = next(filter(None, (self._at_cells(cells, allowance) for _, cells in ranked)), None)
        if found or self.pending or not self._shortfalls.max() > 1:
            return found
        # A GP that has just become confident expects no gain, but a run must still confirm its last
        # change.
        for node in self.belief.view.surrogates:
            if (x := spot(self.belief, node, ())) is not None:
                return self.belief.request(node.simulator, x, "gain")
        return None

    def new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        if not self.moment.started:
            return self.moment.initial_run()
        uncertainty, allowance = self.uncertainty, self.allowance(under_way)
        is_roughly_known = uncertainty.one_way[0, -1] < _ROUGHLY * uncertainty.curves[0, -1]
        checks = (*URGENT, *EARLY) if is_roughly_known else URGENT
        request = next(owed(self.belief, self.pending, self._scope, checks), None)
        wants_more = not (self.is_precise and self.would_stop(under_way, reached=True))
        if request is None and not is_roughly_known:
            # The rare periods can wait until the surrogates know where the main event lies.
            request = self._planner(self.belief).best(self.pending, allowance)
        if request is None and wants_more:
            request = self._for_gain(allowance)
        return request or next(owed(self.belief, self.pending, self._scope), None)

    def headline(self) -> str:
        if not self.moment.started:
            return "initial design"
        known = int((self._shortfalls <= 1).all(0).sum())
        return f"{known} of {len(self.uncertainty.space.times)} periods are known well enough"

    @cached_property
    def summary(self) -> Estimate:
        """The whole life's failure probability, with its warnings and its unexplored parts."""
        belief, exposure = self.belief, self.uncertainty.space.view.exposure
        found = guarantee(belief, self._scope)._replace(exposure=exposure)
        single = Estimate(
            quantity=belief.target.quantity, value=self.uncertainty.curves[0, -1] / exposure
        )
        unrun = Unrunnable(belief)
        single = with_findings(unrun.added_to(single), belief.population)
        single = resting_on_runs(single, belief.population, found.beyond)
        parts = {
            cause: min(exposure * each, 1.0) for cause, each in single.unexplored_parts.items()
        }
        estimate = replace(
            single, value=float(self.uncertainty.curves[0, -1]), guarantee=str(found)
        )
        estimate = with_unexplored(estimate, **parts, beyond=found.beyond)
        verdict = Verdict(belief, Converged(self.tolerance), self.tolerance)
        warnings = [
            *cautions.about_surrogates(verdict),
            *[cautions.UNVERIFIED] * (not self.verified),
        ]
        return with_warnings(with_input_limits(estimate, belief.view), *warnings)


def learn(
    state: State,
    failure: Failure,
    method: ActiveLearning,
    seed: int,
    ledger: Ledger,
    policy: Callable[[Moment, StopRule], LifePolicy] = LifePolicy,
) -> tuple[LifePolicy, str, list[str]]:
    """Run the campaign, and return its last policy, its reason to stop and its warnings."""
    stop = within_budget(rule_of(method, state), ledger)
    if not all(isinstance(goal, Converged) for goal in goals_of(stop)):
        raise InputError(
            "A life's curves have no one target, so stop takes no Decided. To decide about the "
            "whole life, use a Campaign."
        )
    with on_the_record(state, ledger) as (store, runner):
        study = Study(state, [failure], (), store, seed, *settings_of(method, failure))
        last, reason = run_until_stopped(
            store, runner, lambda: policy(study.now(), stop), ledger.show
        )
        if not last.moment.started:
            raise BudgetSpent(
                f"The budget ended after {len(last.settled)} experiments, before each simulator "
                "had its initial runs. Raise it."
            )
        return last, reason, [*flag_warnings(store), *cut_short(reason)]
