"""The scorecard's figures, and the test of whether one is worse than the baseline's.

Each problem is compared with the baseline's problems of the same kind. A figure is called worse
only if chance would seldom make it so much worse. With about 80 figures on the screen, "seldom"
has to be strict, or unchanged code would often fail.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.scorecard.problem import Outcome

# The chance below which a change is significant. The test of a count is exact and coarse, so its
# true rate of false alarms is far under its level.
_COUNT_LEVEL, _AMOUNT_LEVEL = 0.005, 0.0002
_LEAST_ERROR, _MOST_ERROR = 0.1, 5.0  # stated errors: one lucky or wild value must not rule a mean


class Pair(NamedTuple):
    """A problem's outcome, and the baseline's outcomes for its kind.

    Attributes:
        matched: those that its amounts are compared with: of the same problem, if there is one.
        every: those of all the baseline's draws, which a count of rare events needs.
    """

    now: Outcome
    matched: Sequence[Outcome]
    every: Sequence[Outcome]


class Comparison(NamedTuple):
    now: float
    before: float
    is_worse: bool


@dataclass(frozen=True)
class Count:
    """The number of problems with a ``bad`` outcome, or with ``share`` the share of good ones."""

    heading: str
    bad: Callable[[Outcome], bool]
    share: bool = True

    def compare(self, pairs: Sequence[Pair]) -> Comparison:
        """With unchanged code, the new outcome is as likely to be the bad one as any other."""
        now = sum(self.bad(pair.now) for pair in pairs)
        before = sum(np.mean([self.bad(old) for old in pair.matched]) for pair in pairs)
        chances = [np.mean([self.bad(each) for each in (p.now, *p.every)]) for p in pairs]
        is_worse = bool(stats.poisson_binom(chances).sf(now - 1) < _COUNT_LEVEL)
        if self.share:
            return Comparison(1 - now / len(pairs), 1 - before / len(pairs), is_worse)
        return Comparison(now, before, is_worse)

    def text(self, value: float) -> str:
        return f"{value:.0%}" if self.share else f"{value:.2g}"


@dataclass(frozen=True)
class Amount:
    """The geometric mean of an amount of which less is better.

    Attributes:
        allowance: a factor by which it may grow in any case, however surely that is measured.
    """

    heading: str
    of: Callable[[Outcome], float | None]
    allowance: float
    digits: int

    def _logs(self, outcomes: Sequence[Outcome]) -> list[float]:
        return [math.log(amount) for amount in map(self.of, outcomes) if amount]

    def compare(self, pairs: Sequence[Pair]) -> Comparison:
        """It is a one-sided paired t-test on the logarithms."""
        logs = [(self._logs([pair.now]), self._logs(pair.matched)) for pair in pairs]
        means = [(now[0], np.mean(before)) for now, before in logs if now and before]
        if len(means) < 2:
            return Comparison(math.nan, math.nan, False)
        now, before = np.transpose(means)
        growth = np.mean(now - before)
        by_chance = stats.t.isf(_AMOUNT_LEVEL, len(now) - 1) * stats.sem(now - before)
        is_worse = growth > max(by_chance, math.log(self.allowance))
        return Comparison(math.exp(now.mean()), math.exp(before.mean()), bool(is_worse))

    def text(self, value: float) -> str:
        return "-" if math.isnan(value) else f"{value:.{self.digits}f}"


def _error_over_stated(outcome: Outcome) -> float | None:
    if outcome.error is None or not outcome.stated:
        return None
    return min(max(abs(outcome.error) / outcome.stated, _LEAST_ERROR), _MOST_ERROR)


Figure = Count | Amount
FIGURES: tuple[Figure, ...] = (
    Count("false stops", lambda outcome: outcome.false_stop, share=False),
    Count("coverage", lambda outcome: not outcome.covered),
    Amount("error/stated", _error_over_stated, allowance=1.1, digits=2),
    Count("converged", lambda outcome: not outcome.finished),
    Amount("runs", lambda outcome: outcome.runs, allowance=1.01, digits=1),
    # The load on a machine slows all the problems alike, which no paired test can tell from code.
    Amount("CPU s", lambda outcome: outcome.cpu, allowance=1.3, digits=1),
)
STILL_WRONG = Count("still wrong", lambda outcome: not outcome.right, share=False)
