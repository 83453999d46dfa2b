"""The cheapest plan according to the surrogates, and how their errors could change it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.campaign.stopping import StopRule
from seqdesign.campaign.study import Moment
from seqdesign.graph.nodes import Measurement
from seqdesign.graph.subgraph import Subgraph
from seqdesign.lifetime.cohorts import Inspected, as_new, check_detects, cohort_of
from seqdesign.lifetime.curve_uncertainty import LEVELS, Cells, CurveUncertainty, spread_over_levels
from seqdesign.lifetime.learning import LifePolicy
from seqdesign.lifetime.lives import LifeSpace
from seqdesign.lifetime.pricing import Cohort, Prices, Pricing, Schedule, per_period
from seqdesign.lifetime.schedule_search import ScheduleSearch
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import TINY, Array
from seqdesign.sampling.quantities import Failure

_OF_THE_TOLERANCE = 0.5  # A plan's cost is learned to this share of the campaign's tolerance.
_ROUGH_CURVES = 3.0  # Unless there is a limit on them, the curves may err by so many tolerances.
_CELLS = 256  # The next run is chosen from this many cells.
# Other schedules are tried at these indices of LEVELS, one on each side of the median.
_RIVAL_LEVELS = (1, 3)


@dataclass(frozen=True, eq=False)
class Terms:
    """The tools, prices and limits with which a plan is to be made.

    Attributes:
        first: the index of the first period in which an inspection can be made.
        at_most: the limit on each period's probability, or infinity.
        given: the schedule to price, unless the cheapest is sought.
    """

    tools: Sequence[Measurement]
    prices: Prices
    renews: bool
    first: int
    at_most: float
    given: Schedule | None


class PlanUncertainty:
    """The schedule and the surrogates' error in it, found on a small sample of lives."""

    def __init__(self, uncertainty: CurveUncertainty, terms: Terms) -> None:
        self.uncertainty, self.terms = uncertainty, terms
        for tool in terms.tools:
            check_detects(uncertainty.space.view.state, tool, uncertainty.space.times[-1])

    @cached_property
    def uncertainties(self) -> list[CurveUncertainty]:
        """The uncertainty of the present structure, and then of a new one if repairs renew it."""
        target = self.uncertainty.space.target
        assert isinstance(target.quantity, Failure)
        evidence = target.state.evidence
        if not self.terms.renews:
            return [self.uncertainty]
        if not (self.uncertainty.space.past or evidence.results or evidence.survivals):
            return [self.uncertainty] * 2
        return [
            self.uncertainty,
            self.uncertainty.about(LifeSpace.of(as_new(target.state), target.quantity)),
        ]

    @cached_property
    def _inspected(self) -> list[Inspected]:
        made = {d: Inspected(d.space, d.lives, self.terms.tools) for d in self.uncertainties}
        return [made[uncertainty] for uncertainty in self.uncertainties]

    def pricing_of(self, cohorts: Sequence[Cohort]) -> Pricing:
        return Pricing(cohorts[0], cohorts[-1] if self.terms.renews else None, self.terms.prices)

    @cached_property
    def pricing(self) -> Pricing:
        return self.pricing_of([each.cohort for each in self._inspected])

    def search(self, pricing: Pricing, spare: Array | float = 0.0) -> ScheduleSearch:
        """Return a search that keeps each period inside its limit by the share ``spare``."""
        limits = np.broadcast_to(self.terms.at_most / (1 + spare), pricing.periods)
        return ScheduleSearch(pricing, self.terms.first, limits)

    @cached_property
    def schedule(self) -> Schedule:
        given = self.terms.given
        return self.search(self.pricing).best() if given is None else given

    @cached_property
    def _erring(self) -> list[list[Pricing]]:
        """For each independent source of error, the pricing at each of the levels."""
        pairs, levels = (
            list(zip(self.uncertainties, self._inspected, strict=True)),
            range(len(LEVELS)),
        )
        found: list[list[Pricing]] = []
        for name in self.uncertainty.at_levels:
            found.append([])
            for level in levels:
                lives = (
                    replace(d.lives, log_survivals=d.at_levels[name].log_survivals[level])
                    for d, _ in pairs
                )
                cohorts = map(cohort_of, lives, (each.cohort.detected for _, each in pairs))
                found[-1].append(self.pricing_of(list(cohorts)))
        if self._read_by_tools:
            by_level = (
                [replace(i.cohort, detected=i.by_level[k]) for _, i in pairs] for k in levels
            )
            found.append(list(map(self.pricing_of, by_level)))
        return found

    @cached_property
    def _read_by_tools(self) -> list[str]:
        """The surrogates' outputs that some tool depends on."""
        inputs = [name for tool in self.terms.tools for name in tool.inputs]
        return list(Subgraph(self.uncertainty.space.view.graph, inputs).layout.surrogates)

    @cached_property
    def _share_stated(self) -> float:
        """The factor that turns an error with one direction everywhere into the stated error.

        It is the ratio of those two errors for the whole life's probability.
        """
        return (
            float(self.uncertainty.errors[0, -1] / (self.uncertainty.one_way[0, -1] + TINY)) or 1.0
        )

    def _errors(self, schedule: Schedule) -> Array:
        """Return, for each source of error, its effect on the cost and on each period's risk."""

        def figures(pricing: Pricing) -> Array:
            course = pricing.course(schedule)
            return np.r_[pricing.parts(schedule, course).sum(), per_period(course)]

        each = [spread_over_levels(np.array(list(map(figures, own)))) for own in self._erring]
        return self._share_stated * np.reshape(each, (len(each), 1 + self.pricing.periods))

    def errors(self, schedule: Schedule) -> tuple[float, Array]:
        """Return the surrogates' error in a schedule's cost, and in its risk in each period."""
        total = np.hypot.reduce(self._errors(schedule), axis=0, initial=0.0)
        return float(total[0]), total[1:]

    @cached_property
    def _regrets(self) -> list[tuple[float, Schedule]]:
        """The saving and the schedule of the best alternative, at each likely surrogate error."""
        if self.terms.given is not None:
            return []
        searches = (self.search(own[level]) for own in self._erring for level in _RIVAL_LEVELS)
        rivals = ((search, search.improved(self.schedule)) for search in searches)
        return [
            (search.score(self.schedule) - search.score(rival), rival) for search, rival in rivals
        ]

    def is_settled(self, tolerance: float) -> bool:
        """Return whether the surrogates' errors hardly affect the cost or the schedule."""
        allowed = tolerance * self.pricing.parts(self.schedule).sum()
        if self.errors(self.schedule)[0] > allowed:
            return False
        return all(self._share_stated * regret <= allowed for regret, _ in self._regrets)

    def cells(self) -> Iterator[tuple[float, Cells]]:
        """Yield the uncertain cells of failure and of detection, as (effect on cost, cells)."""
        prices, cohort, lives = self.terms.prices, self.pricing.present, self.uncertainty.lives
        unrepaired = np.ones_like(cohort.failing)
        for period, tool in self.schedule:
            unrepaired[period + 1 :] *= 1 - cohort.detected[tool, period]
        at_risk = prices.failure * prices.discounts[:, None] * unrepaired
        yield from self.uncertainty.cells(at_risk.T)

        view = self.uncertainty.space.view
        known = [name for name in self._read_by_tools if name in view.layout.surrogates]
        later = np.cumsum((at_risk * cohort.failing)[::-1], 0)[::-1]
        stakes = cohort.weights * (later + prices.repair * prices.discounts[:, None] * unrepaired)
        spreads = spread_over_levels(self._inspected[0].by_level)
        weights = np.zeros_like(stakes)
        for period, tool in self.schedule or [(self.terms.first, 0)]:
            weights[period] += stakes[period] * spreads[tool, period]
        if total := float(weights.sum()):
            drawn = systematic_choice(weights.ravel(), _CELLS, self.uncertainty.rng("detection"))
            periods, rows = np.unravel_index(drawn, weights.shape)
            u = view.critical(lives.u[rows], period=periods + lives.past)
            for name in known or self._read_by_tools:
                yield total, Cells(u, name, np.full(len(u), LEVELS[_RIVAL_LEVELS[-1]]))


class PlanPolicy(LifePolicy):
    """The policy that learns the curves roughly, and then runs where the plan could change.

    That includes a change in the plan's expected cost.
    """

    def __init__(self, terms: Terms, moment: Moment, stop: StopRule) -> None:
        super().__init__(moment, stop)
        self._terms = terms

    @cached_property
    def _plan(self) -> PlanUncertainty:
        return PlanUncertainty(self.uncertainty, self._terms)

    @property
    def leeway(self) -> float:
        return _ROUGH_CURVES if np.isinf(self._terms.at_most) else 1.0

    @cached_property
    def is_precise(self) -> bool:
        return self.knows_the_curves and self._plan.is_settled(_OF_THE_TOLERANCE * self.tolerance)

    def uncertain_cells(self) -> Iterator[tuple[float, Cells]]:
        return self._plan.cells() if self.knows_the_curves else super().uncertain_cells()
