"""Responses that soar past a knee, on which a GP is in turn too vague and too sure."""

import seqdesign as sd
from benchmarks.yielding import PROBABILITY, yielding
from tests.helpers import assert_near


def converged(index, budget):
    campaign = sd.Campaign(*yielding(index).model(), seed=index)
    result = campaign.run(sd.Converged() | sd.Budget(budget))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, PROBABILITY, sigmas=3, cov=0.055)
    return campaign


def test_a_piece_that_soars_leaves_no_doubt_among_the_safe_runs():
    """With its own length scales there, the estimate stays four times too high."""
    converged(0, budget=100)


def test_a_surrogate_that_was_refuted_is_checked_on_its_limit_state():
    """Unchecked, this one stops 13% low after 32 runs, and states an error of 3%."""
    runs = converged(23, budget=150).experiments
    safest = max(run.value for run in runs)
    checks = [e for e in runs if e.reason == "probe" and abs(e.predicted) < 0.25 * safest]
    assert len(checks) >= 5
    refuting = [
        index
        for index, run in enumerate(runs)
        if (run.surprise or 0) >= 3 and abs(run.value - run.predicted) > safest / 4
    ]
    assert len(refuting) >= 3
    later_probes = [run for run in runs[refuting[-1] + 1 :] if run.reason == "probe"]
    truly_near_the_limit = [run for run in later_probes if abs(run.value) < safest / 2]
    assert len(truly_near_the_limit) >= 3
