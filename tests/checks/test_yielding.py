"""Responses that soar past a knee, on which a GP is in turn too vague and too sure."""

from dataclasses import replace

import pytest

import seqdesign as sd
from benchmarks.yielding import PROBABILITY, yielding
from seqdesign.acquisition.belief import BeliefState
from seqdesign.checks.check import Scope
from seqdesign.checks.spot_checks import SpotChecks
from seqdesign.model.model import state_of
from seqdesign.sampling.target import Target
from tests.helpers import assert_near, flat, over_seeds, plane

G = sd.Failure("g")


@over_seeds
def test_a_piece_that_soars_leaves_no_doubt_among_the_safe_runs(seed):
    """With its own length scales there, the estimate stays four times too high."""
    campaign = sd.Campaign(*yielding(0).model(), seed=seed)
    result = campaign.run(sd.Converged() | sd.Budget(100))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, PROBABILITY, sigmas=3, cov=0.055)


def spot_checks_after(mispredicted):
    """Return the checks that are asked for on a plane, after that many runs that missed by far."""
    campaign = sd.Campaign(flat(plane), G)
    campaign.run(sd.Budget(12))
    target, runs = Target.of(state_of(campaign.model), G), campaign.experiments
    for index in range(len(runs) - mispredicted, len(runs)):
        run = runs[index]
        runs[index] = replace(
            run, reason="gain", check="", predicted=run.value + 1, predicted_std=0.1
        )
    belief = BeliefState(target, runs, sd.Engine(), 0)
    return list(SpotChecks(Scope(radius=4, tolerance=0.05)).requests(belief, ()))


@pytest.mark.parametrize(("mispredicted", "expected"), [(2, 0), (3, 3), (4, 4), (7, 5)])
def test_a_surrogate_that_was_refuted_is_checked_on_its_limit_state(mispredicted, expected):
    checks = spot_checks_after(mispredicted)
    assert len(checks) == expected
    assert all(abs(plane(**check.inputs)) < 0.2 for check in checks)


def test_a_campaign_does_not_stop_until_a_refuted_surrogate_has_passed_its_checks(monkeypatch):
    def probes_on_the_limit_state():
        campaign = sd.Campaign(flat(plane), G)
        assert campaign.run().stopped_by == "converged"
        return sum(e.reason == "probe" and abs(e.value) < 0.2 for e in campaign.experiments)

    assert probes_on_the_limit_state() < 3
    monkeypatch.setattr(SpotChecks, "_owed", lambda self, belief, *_: 3 - checks_passed(belief))
    assert probes_on_the_limit_state() >= 3


def checks_passed(belief):
    return sum(e.check == "spot check" for e in belief.settled)
