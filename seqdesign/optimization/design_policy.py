"""One step of a campaign for the best design.

Runs go to the *rival*, which is the best design if the GPs err in its favour. Once the rival is
known well, no design can be much better. The *candidate* is the design to be returned. It lies near
the rival but keeps a margin to each limit, and it is held fixed while the probes try to refute it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from seqdesign.campaign.steering import Steering
from seqdesign.campaign.stopping import Goal, StopRule
from seqdesign.campaign.study import Moment
from seqdesign.experiment import Experiment, describe_inputs
from seqdesign.optimization.appraisal import Appraisal, Role, appraise
from seqdesign.optimization.constraint import limit_of
from seqdesign.optimization.descent import ObjectiveAndConstraints, best_point
from seqdesign.optimization.proxy import Proxy, log_odds
from seqdesign.optimization.space import DesignSpace
from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import Array
from seqdesign.sampling.quantities import Failure

_FAVOUR = 2.0  # The GPs may err by this many standard deviations in a rival's favour.
# The descents start from a scan of so many designs for each variable, and at most so many in all.
_SCANNED_A_VARIABLE, _MOST_SCANNED = 16, 64
_FOR_SIZES = 8  # This many of the scanned designs show how much each quantity varies.
_DESCENTS = 2
# The numbers of samples in a proxy. The first gives a probability to about 7%, with the same error
# at nearby designs. A candidate needs the second, since it is placed to a few per cent.
_SAMPLES, _FINE_SAMPLES = 512, 4096
# A rival gets new samples if it is this share of a range away from where they were drawn.
_MOVED = 0.1
# If the objective is a probability, the tail that its samples aim at is clipped to this range.
_LEVELS = (1e-10, 0.1)
_MOST_CRASHES = 0.25  # At most this share of a design's runs may give no result.
# To place a candidate, the proxies are corrected by precise estimates at most this many times.
_CORRECTIONS = 5
# A proxy that is further inside its limit than this, in log odds, is not worth correcting.
_NEAR_THE_LIMIT = 3.0
# A candidate within the first share of a range from its end is also tried at the second share.
_ON_A_BOUND, _INSIDE = 0.01, 0.1
# Objectives count as equal if they differ by less than this share of their range over the designs.
_SAME_OBJECTIVE = 1e-3


class Design:
    """A point of the unit cube, and the appraisal there of each quantity, the objective first."""

    def __init__(
        self, point: Array, space: DesignSpace, roles: Sequence[Role], moment: Moment
    ) -> None:
        self.point, self.values = point, space.design(point)
        self.parts = [appraise(role, moment.belief(role.quantity, self.values)) for role in roles]

    @cached_property
    def uncertain(self) -> list[Appraisal]:
        """The appraisals that need more runs, with the most uncertain first."""
        parts = sorted(self.parts, key=lambda part: -part.excess_error)
        return [part for part in parts if part.excess_error > 1]

    @cached_property
    def promising(self) -> bool:
        return all(part.promising for part in self.parts)

    def run(self, pending: Sequence[Experiment], allowance: float) -> Experiment | None:
        return next(filter(None, (part.run(pending, allowance) for part in self.uncertain)), None)

    def probe(self, pending: Sequence[Experiment]) -> Experiment | None:
        return next(
            (probe for part in reversed(self.parts) for probe in part.probes(pending)), None
        )


def _scaled(role: Role, value: float) -> float:
    """Return a value on a proxy's scale, on which a probability is its log odds."""
    return log_odds(value) if isinstance(role.quantity, Failure) else value


class _Landscape:
    """The proxies of all the quantities, on samples that suit one design."""

    def __init__(self, anchor: Design, space: DesignSpace, scan: Array, samples: int) -> None:
        self._roles = [part.role for part in anchor.parts]
        self._proxies = [Proxy(part.belief, space, _level(part), samples) for part in anchor.parts]
        self._limits = np.array(
            [_scaled(r, limit_of(r.constraint)) if r.constraint else 0.0 for r in self._roles]
        )
        self._sides = np.array([role.side for role in self._roles])
        self._odds = np.array([isinstance(role.quantity, Failure) for role in self._roles])
        self._crashing = [proxy for proxy in self._proxies if proxy.may_crash]
        sizes = [
            1.0 if odds else float(np.ptp(proxy(scan[:_FOR_SIZES]))) or 1.0
            for proxy, odds in zip(self._proxies, self._odds, strict=True)
        ]
        self.sizes = np.array(sizes)

    def values(self, points: Array, favour: float = 0.0) -> Array:
        pairs = zip(self._proxies, self._sides, strict=True)
        return np.column_stack([proxy(points, -side * favour) for proxy, side in pairs])

    def table(
        self, favour: float = 0.0, corrections: Array | float = 0.0
    ) -> ObjectiveAndConstraints:
        def table(points: Array) -> Array:
            values = self.values(points, favour) + corrections
            excess = self._sides * (values - self._limits) / self.sizes
            crashes = [proxy.crashes(points) - _MOST_CRASHES for proxy in self._crashing]
            # Log odds grow steeply where no sample is near the limit.
            return np.column_stack([np.where(self._odds, np.arcsinh(excess), excess), *crashes])

        return table

    def corrections(self, design: Design, times: float = 1.0) -> Array:
        """Return the offsets that make the constraints' proxies match precise values with margins.

        Args:
            times: the factor on the part of the margins that the tolerances give.
        """
        found = np.zeros(len(self._roles))
        (proxies,) = self.values(design.point[None])
        for i, part in enumerate(design.parts[1:], start=1):
            wanted = _scaled(part.role, part.with_spare(times))
            inside = self._sides[i] * (self._limits[i] - wanted)
            if not (self._odds[i] and inside > _NEAR_THE_LIMIT):
                found[i] = wanted - proxies[i]
        return found


def _level(part: Appraisal) -> float:
    if not isinstance(part.role.quantity, Failure):
        return 0.0
    constraint = part.role.constraint
    return limit_of(constraint) if constraint else float(np.clip(part.rough.value, *_LEVELS))


class DesignPolicy(Steering):
    """The choice of the next experiment at one step of the search for the best design.

    Args:
        start: the point at which the search begins.
        earlier: the candidate of an earlier step, if there was one.

    Attributes:
        studied: the design that the step's request is for, once that is chosen.
        held: the candidate that later steps are to start from, if this step has settled on one.
    """

    def __init__(
        self,
        moment: Moment,
        space: DesignSpace,
        roles: Sequence[Role],
        stop: StopRule,
        start: Array,
        earlier: Array | None,
    ) -> None:
        super().__init__(moment.experiments, stop)
        self.moment, self._space, self._roles, self._start = moment, space, roles, start
        self._earlier = self._design(earlier) if earlier is not None and moment.started else None
        self.studied: Design | None = None
        self.held: Design | None = None

    def _design(self, point: Array) -> Design:
        return Design(point, self._space, self._roles, self.moment)

    @cached_property
    def _scan(self) -> Array:
        k = len(self._start)
        sobol = qmc.Sobol(k, rng=stream(self.moment.study.seed, len(self.settled), "designs"))
        return sobol.random(_MOST_SCANNED)[: _SCANNED_A_VARIABLE * k]

    @cached_property
    def _rival(self) -> Design:
        anchor = self._earlier or self._design(self._start)
        table = _Landscape(anchor, self._space, self._scan, _SAMPLES).table(_FAVOUR)
        rival = self._design(best_point(table, np.vstack([anchor.point, self._scan]), _DESCENTS))
        if np.abs(rival.point - anchor.point).max() < _MOVED:
            return rival
        table = _Landscape(rival, self._space, self._scan, _SAMPLES).table(_FAVOUR)
        return self._design(best_point(table, rival.point[None]))

    @cached_property
    def _landscape(self) -> _Landscape:
        return _Landscape(self._rival, self._space, self._scan, _FINE_SAMPLES)

    def _good_enough(self, design: Design) -> bool:
        """Return whether a design is no worse than the best one that has twice the margins."""
        landscape = self._landscape
        table = landscape.table(corrections=landscape.corrections(design, times=2))
        cautious = best_point(table, np.vstack([self._rival.point, design.point]), _DESCENTS)
        own, other = landscape.values(np.vstack([design.point, cautious]))[:, 0]
        objective = design.parts[0]
        allowed = objective.role.tolerance if isinstance(objective.role.quantity, Failure) else 0.0
        allowed = allowed or objective.allowed * bool(objective.belief.view.layout.epistemic)
        return own <= other + max(allowed, _SAME_OBJECTIVE * landscape.sizes[0])

    @cached_property
    def candidate(self) -> Design:
        """The design that would be returned if the search ended at this step."""
        if self._earlier and self._earlier.promising and self._good_enough(self._earlier):
            return self._earlier
        tried, landscape = [self._rival], self._landscape
        corrections = landscape.corrections(self._rival)
        for _ in range(_CORRECTIONS):
            design = self._design(
                best_point(landscape.table(0.0, corrections), tried[-1].point[None])
            )
            if design.promising and self._good_enough(design):
                return design
            tried.append(design)
            # Move only half of the way, or a proxy with a wrong slope would oscillate.
            corrections = (corrections + landscape.corrections(design)) / 2
        return next((design for design in reversed(tried) if design.promising), tried[-1])

    def _inside_the_bounds(self, design: Design) -> Experiment | None:
        """Return a run a little inside the range, for a design that lies on one of its bounds.

        Such a design rests on a slope, of which the GP can be sure although no run shows it.
        """
        for axis in np.flatnonzero(np.abs(design.point - 0.5) > 0.5 - _ON_A_BOUND):
            point = design.point.copy()
            point[axis] = point[axis].clip(_INSIDE, 1 - _INSIDE)
            looks = (part.first_look(self.pending) for part in self._design(point).parts)
            if run := next(filter(None, looks), None):
                return run
        return None

    @cached_property
    def _request(self) -> Experiment | None:
        if not self.moment.started:
            return self.moment.initial_run()
        pending, allowance = self.pending, self.allowance(self.pending)
        self.studied = earlier = self._earlier
        if earlier and earlier.promising and (probe := earlier.probe(pending)):
            return probe
        self.studied = rival = self._rival
        if (run := rival.run(pending, allowance)) or (rival.uncertain and pending):
            return run
        self.studied = candidate = self.candidate
        if run := candidate.run(pending, allowance) or self._inside_the_bounds(candidate):
            return run
        self.held = candidate
        if candidate.promising and (probe := candidate.probe(pending)):
            return probe
        remedies = () if pending else (part.remedy() for part in candidate.parts)
        return next(filter(None, remedies), None)

    def new_request(self, under_way: Sequence[Experiment]) -> Experiment | None:
        return self._request

    def reached(self, goal: Goal) -> bool:
        if self._request or self.pending or not self.moment.started:
            return False
        return not (self._rival.uncertain or self.candidate.uncertain)

    def headline(self) -> str:
        if self.studied is None:
            return "initial design"
        value = self.studied.parts[0].rough.value
        return f"at {describe_inputs(self.studied.values, '.4g')}: objective {value:.6g}"
