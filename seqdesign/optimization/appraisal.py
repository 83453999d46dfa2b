"""The appraisal of one design: how well it is known, which run would help, and its checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.acquisition.belief import BeliefState
from seqdesign.campaign import cautions, goals
from seqdesign.campaign.planner import Planner
from seqdesign.campaign.stopping import Converged, Decided
from seqdesign.campaign.verdict import Verdict
from seqdesign.checks.check import Scope
from seqdesign.checks.ordered import owed
from seqdesign.experiment import Experiment
from seqdesign.graph.nodes import Surrogate
from seqdesign.optimization.constraint import Compliance, Constraint, limit_of
from seqdesign.optimization.space import Plain
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.estimate import Estimate, is_probability, with_errors, with_warnings
from seqdesign.sampling.margins import adverse_loss
from seqdesign.sampling.measures import Quantity
from seqdesign.sampling.quantities import Failure

# A constraint is met if its 95% interval is inside the limit, as with any method.
_SIGMAS, _CONFIDENCE = 2.0, 0.975
# A design is placed with these larger margins, so that the probes seldom make it infeasible.
_SPARE_SIGMAS, _SPARE_CONFIDENCE = 3.0, 0.99
# The margin is at least this many tolerances, so that the design does not creep towards the limit
# as the GP improves.
_SPARE_TOLERANCES = 2.5
# A constraint that is this many standard deviations inside its limit needs no more runs.
_CLEAR = 4.0
# A probability below the first share of its limit needs only the second as its tolerance.
_FAR_INSIDE, _ROUGHLY = 0.1, 0.2
# The size of a tail's value is taken as at least this many spreads of the loss, in case the value
# happens to be near zero.
_SPREADS = 4.0
_NIL = 1e-12  # An error this small in a probability affects no choice of design.


@dataclass(frozen=True)
class Role:
    """A quantity's part in a design problem. The objective has no ``constraint``.

    Attributes:
        tolerance: the relative error to which it is learned, where it bears on the design.
    """

    quantity: Quantity
    constraint: Constraint | None
    tolerance: float

    @property
    def side(self) -> int:
        """1 if a greater value is worse, and -1 if a smaller one is."""
        return -1 if self.constraint and self.constraint.at_most is None else 1

    def room(self, value: float) -> float:
        """Return how far a value is inside the limit, or zero for the objective."""
        return self.side * (limit_of(self.constraint) - value) if self.constraint else 0.0


def _at_a_design(belief: BeliefState, node: Surrogate, x: Array) -> Experiment:
    purpose = "This run is at a design that may be the best, to confirm the prediction there."
    return replace(belief.request(node.simulator, x, "probe"), check="design", purpose=purpose)


class _NearTheLimit(Verdict):
    """The verdict on a constraint, which takes its scope from a precise estimate.

    An optimum lies so near its limit that a step's rough estimate cannot tell on which side it is.
    """

    @cached_property
    def looks_done(self) -> bool:
        return goals.is_met(self.goal, with_errors(self.unprobed, trials=0.0))

    @cached_property
    def scope(self) -> Scope:
        return self.scope_for(self.belief, self.belief.precise(self._tolerance)[0])


class Appraisal:
    """What is known of one uncertain quantity at one design."""

    def __init__(self, role: Role, belief: BeliefState) -> None:
        self.role, self.belief = role, belief

    @cached_property
    def rough(self) -> Estimate:
        """A rough estimate of the mean over the parameters, whose own spread no run reduces."""
        return self.belief.joint.rough

    @cached_property
    def allowed(self) -> float:
        """The absolute error that the quantity's tolerance allows."""
        if is_probability(self.rough):
            return max(self.role.tolerance * self.rough.value, _NIL)
        population = self.belief.joint.population
        loss, weights = population.defined_loss, population.weights / population.weights.sum()
        median = np.quantile(loss, 0.5, weights=weights, method="inverted_cdf")
        spread = np.quantile(np.abs(loss - median), 0.68, weights=weights, method="inverted_cdf")
        return self.role.tolerance * max(abs(self.rough.value), _SPREADS * spread) + TINY

    @property
    def excess_error(self) -> float:
        """The error divided by the acceptable one. Above 1, more runs could change the design."""
        room = self.role.room(self.rough.value)
        return self.rough.epistemic_std / max(self.allowed, room / _CLEAR)

    def run(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        """Return the experiment with the greatest gain for its cost, if there is one."""
        joint, tolerance = self.belief.joint, self.role.tolerance
        aim = Verdict(joint, Converged(tolerance), tolerance)
        return Planner(joint, aim, tolerance).for_gain(pending, allowance)

    @cached_property
    def _verdict(self) -> Verdict:
        constraint, tolerance = self.role.constraint, self.role.tolerance
        if constraint is None:
            return Verdict(self.belief, Converged(tolerance), tolerance)
        limit = limit_of(constraint)
        if isinstance(self.role.quantity, Failure) and self.rough.value < _FAR_INSIDE * limit:
            tolerance = _ROUGHLY
        return _NearTheLimit(self.belief, Decided(limit, _SIGMAS, _CONFIDENCE), tolerance)

    def with_spare(self, times: float) -> float:
        """Return the value to keep inside the limit: the estimate, plus a margin for its errors.

        ``times`` multiplies the part of the margin that comes from the tolerance.
        """
        estimate, side = with_errors(self._verdict.unprobed, trials=0.0), self.role.side
        bound = estimate.quantile(_SPARE_CONFIDENCE if side > 0 else 1 - _SPARE_CONFIDENCE)
        spare = max(
            side * (bound - estimate.value),
            _SPARE_SIGMAS * estimate.std,
            _SPARE_TOLERANCES * self.allowed,
        )
        spare += (times - 1) * _SPARE_TOLERANCES * self.allowed
        return estimate.value + side * (spare + is_probability(estimate) * estimate.unexplored)

    @property
    def promising(self) -> bool:
        """Whether the design would meet this constraint if the probes found nothing."""
        verdict = self._verdict
        return not self.role.constraint or (
            self.role.room(verdict.unprobed.value) > 0 and verdict.looks_done
        )

    def probes(self, pending: Sequence[Experiment]) -> Iterator[Experiment]:
        return owed(self.belief, pending, self._verdict.scope)

    def first_look(self, pending: Sequence[Experiment]) -> Experiment | None:
        """Return a run at the design point, for a simulator that has no run at this design."""
        belief = self.belief.joint
        for node in belief.view.surrogates:
            centre = belief.population.design_points[:1]
            if len(centre) and not belief.runs_at_design(node.simulator, pending):
                x = node.clip(belief.view.inputs_of(node, centre))
                return _at_a_design(belief, node, x[0])
        return None

    def remedy(self) -> Experiment | None:
        """Return a run that may help if crashes keep the constraint from being met."""
        verdict = self._verdict
        if not self.role.constraint or verdict.met:
            return None
        # The probability that may be lost to crashes is known only after the probes, so those come
        # first.
        is_held_up = verdict.unrunnable.crashing and self.role.room(verdict.unprobed.value) > 0
        return verdict.remedy() or (next(self.probes(()), None) if is_held_up else None)

    @cached_property
    def estimate(self) -> Estimate:
        verdict = self._verdict
        return with_warnings(verdict.reported, *cautions.about(verdict, stalled=False))

    @property
    def holds(self) -> bool:
        constraint = self.role.constraint
        return not constraint or (self._verdict.met and Compliance(constraint, self.estimate).holds)


class PlainAppraisal(Appraisal):
    """The appraisal of a node that depends on the design alone.

    One run of each simulator at the design settles its value.
    """

    _POINT = np.zeros((1, 0))

    @cached_property
    def rough(self) -> Estimate:
        target = self.belief.target
        value = float(target.view.output(self._POINT, strict=True)[0])
        std = float(adverse_loss(target, self._POINT, np.ones(1))[0]) - value
        return Estimate(quantity=target.quantity, value=value, epistemic_std=std)

    @cached_property
    def allowed(self) -> float:
        return self.role.tolerance * abs(self.rough.value) + TINY

    def probes(self, pending: Sequence[Experiment]) -> Iterator[Experiment]:
        belief = self.belief
        for node in belief.view.surrogates:
            x = node.clip(belief.view.inputs_of(node, self._POINT))
            tried = np.vstack(
                [belief.points(node.simulator, pending), belief.failed(node.simulator)]
            )
            if not np.isclose(tried, x, rtol=self.role.tolerance**2, atol=0).all(1).any():
                yield _at_a_design(belief, node, x[0])

    def run(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        return next((replace(run, reason="gain") for run in self.probes(pending)), None)

    def first_look(self, pending: Sequence[Experiment]) -> Experiment | None:
        return next(self.probes(pending), None)

    def remedy(self) -> None:
        return None

    def with_spare(self, times: float) -> float:
        return self.rough.value + self.role.side * times * _SPARE_SIGMAS * self.rough.std

    @property
    def promising(self) -> bool:
        return (
            self.role.room(self.rough.value)
            >= bool(self.role.constraint) * _SIGMAS * self.rough.std
        )

    @cached_property
    def estimate(self) -> Estimate:
        unchecked = [cautions.UNVERIFIED] * any(self.probes(()))
        return with_warnings(self.rough, *unchecked)

    @property
    def holds(self) -> bool:
        return not self.role.constraint or (self.promising and not any(self.probes(())))


def appraise(role: Role, belief: BeliefState) -> Appraisal:
    return (PlainAppraisal if isinstance(role.quantity, Plain) else Appraisal)(role, belief)
