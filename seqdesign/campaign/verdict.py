"""Whether a goal is met by what is known at one step, and which checks are still to be made."""

from dataclasses import replace
from functools import cached_property

from seqdesign.acquisition.belief import BeliefState
from seqdesign.acquisition.measuring import Decision
from seqdesign.acquisition.unrunnable import Unrunnable
from seqdesign.campaign import goals
from seqdesign.campaign.stopping import Decided, Goal
from seqdesign.checks.check import Scope
from seqdesign.checks.corners import Guarantee, guarantee
from seqdesign.checks.ordered import owed
from seqdesign.experiment import Experiment
from seqdesign.sampling.estimate import Estimate, with_errors, with_warnings
from seqdesign.sampling.extrapolation import with_extrapolation
from seqdesign.sampling.findings import with_findings
from seqdesign.sampling.modes import with_design_points
from seqdesign.sampling.quantities import Failure
from seqdesign.sampling.reach import radius_for
from seqdesign.sampling.refinement import MINOR
from seqdesign.sampling.unexplored import (
    NEGLIGIBLE,
    resting_on_runs,
    unrunnable,
    with_input_limits,
    with_unexplored,
)

# A step's rough spread over the parameters is noisy, so it is shrunk by this factor. The precise
# estimate makes the decision.
_LENIENCE = 0.85
_CLEARLY = 0.5  # An estimate under this share of its target is likely to end below it.
_USUAL_PROBABILITY = 2e-4  # assumed until there is an estimate; its reliability index is 3.5
_WELL_SEARCHED = 0.9  # Warn if a smaller share of all directions was searched.
_CUT_SHORT = (
    "The search for hidden failure regions was cut short, since {}, so a steep one may have been "
    "missed. {}"
)
_BY_CRASHES = _CUT_SHORT.format(
    "the simulator crashes far out", "Make it work further out, and cancel the failed experiments."
)
_BY_FAILURES = _CUT_SHORT.format(
    "too many of its runs failed unexpectedly", "Check the answer with CrossEntropy."
)


class Verdict:
    """Decides whether a goal is met at one step of a campaign.

    The step's rough estimate says when it is time for the checks. Once those are done, a precise
    estimate from fresh samples says whether the goal is met.

    Args:
        tolerance: the relative error that is asked for. The sampling error is kept well below it.
    """

    def __init__(self, belief: BeliefState, goal: Goal, tolerance: float) -> None:
        self.belief, self.goal, self._tolerance = belief, goal, tolerance

    @cached_property
    def unrunnable(self) -> Unrunnable:
        return Unrunnable(self.belief)

    @property
    def target(self) -> Decision | None:
        goal = self.goal
        return (
            Decision(goal.target, goal.sigmas, goal.confidence)
            if isinstance(goal, Decided)
            else None
        )

    @property
    def of_the_mean(self) -> bool:
        """Whether the goal is about the mean probability, rather than the true one.

        With no random inputs the true probability is 0 or 1, so only the mean can converge.
        """
        return not (self.belief.view.layout.inputs or isinstance(self.goal, Decided))

    def _meets(self, estimate: Estimate) -> bool:
        if self.of_the_mean:
            error = estimate.diagnostics.get("surrogate_std", estimate.epistemic_std)
            estimate = replace(estimate, epistemic_std=error)
        return goals.is_met(self.goal, estimate)

    def _meets_as_in_the_paper(self, estimate: Estimate) -> bool:
        """Apply the paper's rule, which needs a clear gap on either side of the target.

        Its sigma points give only a mean and a variance, so no quantile of the spread is known.
        """
        clear = not isinstance(self.goal, Decided) or goals.clears(self.goal, estimate)
        return clear and goals.is_met(self.goal, estimate)

    def would_meet(self, estimate: Estimate) -> bool:
        """Return whether the goal would be met, given all probes and a small sampling error."""
        if not self.belief.engine.guards:
            return self._meets_as_in_the_paper(replace(estimate, sampling_std=0.0))
        lenience = _LENIENCE if self.belief.view.parameters else 1.0
        hoped_for = replace(
            with_errors(estimate, trials=0.0),
            epistemic_std=lenience * estimate.epistemic_std,
            sampling_std=MINOR * self._tolerance * abs(estimate.value),
        )
        return self._meets(hoped_for)

    @cached_property
    def looks_done(self) -> bool:
        return self.belief.started and self.would_meet(self.belief.rough)

    @property
    def expected_radius(self) -> float:
        goal, target = self.goal, self.belief.target
        if isinstance(goal, Decided) and isinstance(target.quantity, Failure):
            return radius_for(goals.share_for_beyond(goal) * goal.target / 2 / target.view.exposure)
        return radius_for(NEGLIGIBLE * target.measure.event_probability(_USUAL_PROBABILITY))

    def scope_for(self, belief: BeliefState, estimate: Estimate | None = None) -> Scope:
        """Return where the probes must look, going by ``estimate`` or else by the rough one."""
        goal, exposure = self.goal, belief.view.exposure
        usual = radius_for(NEGLIGIBLE * belief.joint.population.event_weights.sum() / exposure)
        if not isinstance(goal, Decided):
            return Scope(usual, self._tolerance)
        estimate = estimate or belief.rough
        done = self.would_meet(estimate)
        safe = goals.looks_safe(goal, estimate)
        is_failure = isinstance(belief.target.quantity, Failure)
        if not safe and (done or not is_failure):
            exceeded = goal.target if is_failure else 0.0
            return Scope(usual, self._tolerance, search=False, exceeded=exceeded)
        room = goals.room(goal, estimate) if safe else goal.target
        left = (
            room - self.unrunnable.added_to(estimate).unexplored if belief is self.belief else 0.0
        )
        # If no room is left, the goal is blocked however far the probes go.
        room = left if left > 0 else room
        clearly = is_failure and estimate.value < _CLEARLY * goal.target
        return Scope(
            radius_for(goals.share_for_beyond(goal) * room / exposure),
            self._tolerance,
            search=safe and (done or clearly),
            strict=True,
        )

    def probe_scope(self, belief: BeliefState) -> Scope:
        return self.scope if belief is self.belief else self.scope_for(belief)

    def _probed(self, scope: Scope) -> bool:
        return next(owed(self.belief, (), scope), None) is None

    @cached_property
    def scope(self) -> Scope:
        """Where the probes must look.

        The rough estimate sets this at first. Once its probes are done, the precise estimate may
        ask for a few more.
        """
        rough = self.scope_for(self.belief)
        if not (isinstance(self.goal, Decided) and self.looks_done and self._probed(rough)):
            return rough
        return self.scope_for(self.belief, self.belief.precise(self._tolerance)[0])

    @cached_property
    def verified(self) -> bool:
        return self.belief.started and self._probed(self.scope)

    @cached_property
    def checks_left(self) -> int:
        """How many runs the checks still ask for, if none of them brings a surprise."""
        return 0 if self.verified else sum(1 for _ in owed(self.belief, (), self.scope))

    @cached_property
    def unprobed(self) -> Estimate:
        """The precise estimate, with the probability of the inputs at which no run can be made."""
        estimate, _ = self.belief.precise(self._tolerance)
        estimate = with_input_limits(estimate, self.belief.view)
        return self.unrunnable.added_to(estimate) if self.belief.view.surrogates else estimate

    @cached_property
    def searched(self) -> Guarantee:
        return guarantee(self.belief, self.scope)

    @property
    def _guarantee(self) -> str:
        return str(self.searched) if self.scope.search and self.belief.engine.guards else ""

    @cached_property
    def estimate(self) -> Estimate:
        """The precise estimate, with the probability of all that has not been looked at."""
        belief = self.belief
        if not belief.view.surrogates:
            return self.unprobed
        _, population = belief.precise(self._tolerance)
        found = self.searched
        beyond = found.beyond
        estimate = with_unexplored(self.unprobed, beyond=beyond)
        if self._guarantee:
            estimate = replace(estimate, guarantee=self._guarantee)
            if self.verified and found.share_searched < _WELL_SEARCHED:
                crashes = any(len(belief.failed(n.simulator)) for n in belief.view.surrogates)
                estimate = with_warnings(estimate, _BY_CRASHES if crashes else _BY_FAILURES)
        if belief.engine.guards:
            runs = {n: belief.at_design(n, belief.view.points(n)) for n in belief.view.surrogates}
            estimate = with_extrapolation(estimate, population, runs)
        return resting_on_runs(with_findings(estimate, population), population, beyond)

    @cached_property
    def reported(self) -> Estimate:
        """The estimate with its design points, which no decision needs."""
        return with_design_points(self.estimate, self.belief.precise(self._tolerance)[1])

    @cached_property
    def met(self) -> bool:
        if not self.belief.engine.guards:
            return self.looks_done
        return self.verified and self._meets(self.estimate)

    @property
    def reached(self) -> bool:
        """Whether the goal is met. Unlike ``met``, it draws no samples while that is unlikely."""
        return self.looks_done and self.verified and self.met

    @cached_property
    def blocked(self) -> bool:
        """Whether the goal is unmet only because of inputs that no run can reach."""
        if not (self.looks_done and self.verified) or self.reached:
            return False
        # A tail's interval has been widened for what the runs could not reach.
        estimate = self.unprobed if self.estimate.extrapolated else self.estimate
        seen = replace(with_errors(estimate, unconfirmed=0.0), unexplored_parts={})
        return self._meets(seen)

    def remedy(self) -> Experiment | None:
        """Return an experiment that may let a blocked goal be met, if there is one."""
        if not (self.verified and unrunnable(self.estimate)):
            return None
        room = goals.room(self.goal, self.estimate)
        beyond = self.estimate.unexplored_parts.get("beyond", 0.0)
        if isinstance(self.goal, Decided) and beyond >= room:
            return None  # A run at the edge of what can be run would not change this.
        return self.unrunnable.remedy(room)
