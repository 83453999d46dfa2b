"""What the lists of known faults share: their form, and how a campaign on one is judged.

A known fault is a model on which a release gave a wrong answer or a wrong message, or wasted runs.
It stays on the scorecard once it is mended, so that it cannot come back unseen. Each is a function
of a seed, and returns an ``Outcome`` whose ``right`` says whether the fault is gone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import seqdesign as sd
from benchmarks.scorecard.problem import Outcome, Problem

Fault = Callable[[int], Outcome]
# With this many standard errors, a right campaign is called wrong about one time in 400.
_STANDARD_ERRORS = 3


def warns(result: Any, words: str) -> bool:
    return any(words in warning for warning in result.warnings)


def campaign(
    problem: Problem,
    seed: int,
    must_finish: bool = True,
    also: Callable[[sd.Estimate], bool] = lambda estimate: True,
) -> Outcome:
    """Run a campaign, which is right if the truth is within its stated error and ``also`` holds."""
    result = problem.run(seed)
    outcome = problem.outcome(result)
    is_near = outcome.error is not None and abs(outcome.error) < _STANDARD_ERRORS * outcome.stated
    is_right = (is_near or outcome.covered) and (outcome.finished or not must_finish)
    remark = (
        f"{result.estimate.value:.4g} for a true {problem.truth:.4g}; {result.stopped_by} at a "
        f"cost of {outcome.runs:.3g}"
    )
    if is_right and not also(result.estimate):
        is_right, remark = False, f"{remark}, with the wrong warnings or interval"
    return replace(outcome, right=is_right, remark=remark)


def verdict(is_right: bool, remark: str) -> Outcome:
    """Return the outcome of a fault that is not judged by one campaign."""
    return Outcome(right=bool(is_right), remark=remark)


def coverage(estimates: list[sd.Estimate], truths: list[float], misses_allowed: int) -> Outcome:
    pairs = zip(estimates, truths, strict=True)
    held = sum(e.interval()[0] <= truth <= e.interval()[1] for e, truth in pairs)
    remark = f"{held} of {len(truths)} intervals hold the truth"
    return verdict(held >= len(truths) - misses_allowed, remark)
