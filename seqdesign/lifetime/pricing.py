"""The expected cost of a schedule of inspections, over weighted samples of lives.

An inspection follows its period's load. A detection leads to a repair, and a failure ends the life.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqdesign.probability.tensors import TINY, Array

PARTS = ("inspections", "repairs", "failure")


class Visit(NamedTuple):
    """One inspection, as the index of its period among those left and the index of its tool."""

    period: int
    tool: int


Schedule = tuple[Visit, ...]  # The visits are in order of time.


@dataclass(frozen=True, eq=False)
class Cohort:
    """Samples of a structure that is intact at the start, and is never repaired.

    Attributes:
        weights: the weights of the ``n`` samples.
        failing: ``periods x n``; the chance that the first failure falls in each period.
        standing: ``periods x n``; the chance of surviving to the end of each period.
        detected: ``tools x periods x n``; the chance that an inspection finds a defect.
    """

    weights: Array
    failing: Array
    standing: Array
    detected: Array


class Course(NamedTuple):
    """The probability of failure in each period, and of each visit's inspection and repair."""

    failures: Array
    inspections: Array
    repairs: Array


def _follow(
    cohort: Cohort, schedule: Schedule, first: int, born: int, course: Course, share: float
) -> None:
    """Add a ``share`` of a cohort to ``course``, following each life up to its first repair.

    Args:
        first: the index of the first visit that can inspect the cohort.
        born: the index of the period in which the cohort starts.
    """
    unrepaired, age, periods = share * cohort.weights, 0, len(course.failures)
    for number, (period, tool) in enumerate(schedule[first:], first):
        if period < born:  # It was renewed by another tool in this very period.
            continue
        reached = period - born + 1
        course.failures[born + age : born + reached] += cohort.failing[age:reached] @ unrepaired
        age, detected = reached, cohort.detected[tool, reached - 1]
        inspected = unrepaired * cohort.standing[age - 1]
        course.inspections[number] += inspected.sum()
        course.repairs[number] += inspected @ detected
        unrepaired = unrepaired * (1 - detected)
    course.failures[born + age :] += cohort.failing[age : periods - born] @ unrepaired


@dataclass(frozen=True, eq=False)
class Prices:
    """The costs of inspections, of a repair and of a failure.

    Attributes:
        tools: the cost of one inspection with each tool.
        discounts: the discount factor on a cost in each period that is left.
    """

    tools: Array
    repair: float
    failure: float
    discounts: Array


@dataclass(frozen=True, eq=False)
class Pricing:
    """The cohorts and prices from which the expected cost of any schedule follows.

    Attributes:
        present: the structure as it is.
        renewed: a new structure, if a repair renews it. If this is None, a repaired structure never
            fails and is not inspected again.
    """

    present: Cohort
    renewed: Cohort | None
    prices: Prices

    @property
    def periods(self) -> int:
        return len(self.prices.discounts)

    def course(self, schedule: Schedule) -> Course:
        course = Course(np.zeros(self.periods), np.zeros(len(schedule)), np.zeros(len(schedule)))
        _follow(self.present, schedule, 0, 0, course, 1.0)
        for number, visit in enumerate(schedule) if self.renewed else ():
            assert self.renewed is not None
            share = float(course.repairs[number])
            _follow(self.renewed, schedule, number + 1, visit.period + 1, course, share)
        return course

    def parts(self, schedule: Schedule, course: Course | None = None) -> Array:
        """Return the expected cost of each of the ``PARTS``."""
        course, prices = course or self.course(schedule), self.prices
        periods, tools = np.array(schedule, int).reshape(-1, 2).T
        discounts = prices.discounts[periods]
        return np.array(
            [
                course.inspections @ (discounts * prices.tools[tools]),
                prices.repair * course.repairs @ discounts,
                prices.failure * course.failures @ prices.discounts,
            ]
        )


def per_period(course: Course) -> Array:
    """Return the probability of failure in each period, given survival to its start."""
    return course.failures / (1 - np.cumsum(course.failures) + course.failures + TINY)


def in_order(visits: Sequence[Visit]) -> Schedule:
    return tuple(sorted(set(visits)))
