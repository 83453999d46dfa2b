"""The search for the cheapest schedule: a local search from several regular ones.

It finds a schedule that no single change improves, which need not be the cheapest of all.
"""

import itertools
from collections.abc import Iterator
from functools import cache

import numpy as np

from seqdesign.lifetime.pricing import Pricing, Schedule, Visit, in_order, per_period
from seqdesign.probability.tensors import Array

# A further inspection is tried in at most this many periods. Shifting it then refines its time.
_MOST_TRIED = 30
_STARTS = 3  # The local search starts from this many of the best regular schedules.
# A regular schedule has one of these numbers of inspections.
_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_LEAD_INS = (0.0, 0.25)  # A regular schedule begins after one of these shares of the life.
# A schedule that breaks a limit has its cost raised by this many times the logarithm of the ratio.
_PENALTY = 30.0
_SLIGHT = 1e-5  # A smaller relative saving than this is not worth another round.


class ScheduleSearch:
    """A local search for the cheapest schedule that meets the limits.

    Args:
        first: the index of the first period in which an inspection can be made.
        limits: the limit on the probability of failure in each period, or infinity.
    """

    def __init__(self, pricing: Pricing, first: int, limits: Array) -> None:
        self._pricing, self._first, self._limits = pricing, first, limits
        self._tools = range(len(pricing.prices.tools))
        # An inspection at the end of the last period could change nothing.
        self._last = pricing.periods - 2
        spread = np.linspace(first, self._last, _MOST_TRIED if first <= self._last else 0)
        self._tried = sorted({round(period) for period in spread})
        self._shifts = [
            side * 2**k for k in range(pricing.periods.bit_length() - 1) for side in (1, -1)
        ]
        self.score = cache(self._score)

    def _score(self, schedule: Schedule) -> float:
        course = self._pricing.course(schedule)
        breach = np.log((per_period(course) / self._limits).clip(min=1)).sum()
        cost = self._pricing.parts(schedule, course).sum() + self._pricing.prices.tools.min() * (
            breach > 0
        )
        return float(cost * (1 + _PENALTY * breach))

    def _regular(self) -> Iterator[Schedule]:
        span = self._last - self._first + 1
        for tool, count, lead_in in itertools.product(self._tools, _COUNTS, _LEAD_INS):
            if count <= span:
                shares = lead_in + (1 - lead_in) * (np.arange(count) + 0.5) / (count + 0.5)
                yield in_order([Visit(self._first + int(span * share), tool) for share in shares])

    def _changes_of(self, schedule: Schedule, visit: Visit) -> Iterator[Schedule]:
        others = [other for other in schedule if other != visit]
        yield tuple(others)
        for tool in self._tools:
            yield in_order([*others, visit._replace(tool=tool)])
        for shift in self._shifts:
            if self._first <= visit.period + shift <= self._last:
                yield in_order([*others, visit._replace(period=visit.period + shift)])
        for shift in (1, -1):  # Shift this visit and all the later ones together.
            moved = [v._replace(period=v.period + shift * (v >= visit)) for v in schedule]
            yield in_order([v for v in moved if self._first <= v.period <= self._last])

    def improved(self, schedule: Schedule) -> Schedule:
        """Return the schedule after changing one inspection at a time until no change helps."""
        while True:
            before = self.score(schedule)
            added = (Visit(*pair) for pair in itertools.product(self._tried, self._tools))
            schedule = min([schedule, *(in_order([*schedule, v]) for v in added)], key=self.score)
            for visit in schedule:
                if visit in schedule:
                    schedule = min([schedule, *self._changes_of(schedule, visit)], key=self.score)
            if self.score(schedule) >= before * (1 - _SLIGHT):
                return schedule

    @property
    def everything(self) -> Schedule:
        """The schedule with every tool in every period, which is the safest possible."""
        periods = range(self._first, self._last + 1)
        return tuple(Visit(*pair) for pair in itertools.product(periods, self._tools))

    def best(self, *known: Schedule) -> Schedule:
        """Return the best schedule reached from the regular schedules and the ``known`` ones."""
        regular = sorted(set(self._regular()), key=lambda each: (self.score(each), each))
        by_tool = {each[0].tool: each for each in reversed(regular)}
        starts = dict.fromkeys([(), *known, *regular[:_STARTS], *by_tool.values()])
        return min(map(self.improved, starts), key=self.score)
