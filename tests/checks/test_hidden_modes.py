"""The search for hidden failure regions keeps its word, and what it meets is followed up."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from benchmarks.hidden_modes import hidden
from seqdesign.campaign.campaign import loop_of
from seqdesign.report.page import render
from tests.helpers import assert_near, flat, warned

G = sd.Failure("g")
STORED_RUNS = Path(__file__).with_name("stored_runs")
BOTH = stats.norm.sf(3.7) + stats.norm.sf(3.4)


def two_planes(d, steep, seed):
    """The nearer one is ``steep`` of its own margin."""
    first, second = stats.special_ortho_group.rvs(d, random_state=seed)[:2]
    names = [f"x{i}" for i in range(d)]
    return flat(lambda *x: min(3.7 - first @ x, steep(3.4 - second @ x)), names)


def promised(estimate):
    least, share = re.search(r"above (\S+) and .* a (\d+)% chance", estimate.guarantee).groups()
    return stats.norm.isf(float(least)), int(share) / 100


def inputs_run(campaign):
    return np.array([[*e.inputs.values()] for e in campaign.experiments if e.state == "done"])


@pytest.mark.parametrize(
    ("d", "steep"),
    [(6, lambda m: 10 * m), (12, lambda m: 100 * m), (5, lambda m: -30 * np.expm1(-m))],
)
def test_a_steep_mode_is_found_and_measured(d, steep):
    campaign = sd.Campaign(two_planes(d, steep, d), G)
    result = campaign.run(sd.Converged() | sd.Budget(110))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, BOTH, cov=0.06)


@pytest.mark.parametrize("law", [stats.norm(), stats.uniform(-2, 4)])
def test_the_printed_guarantee_holds_for_fresh_random_planes(law):
    model, names = sd.Model(), list("abcdef")
    for name in names:
        model.random(name, law)
    model.surrogate("g", lambda *x: 3 * law.std() - sum(x) / 6**0.5, inputs=names)
    campaign = sd.Campaign(model, G)
    result = campaign.run()
    radius, share = promised(result.estimate)
    assert share == 0.99 and stats.norm.sf(radius) < 0.15 * result.estimate.value
    runs = stats.norm.ppf(law.cdf(inputs_run(campaign)))
    normals = stats.uniform_direction(6).rvs(20_000, random_state=1)
    unseen = (normals @ runs.T).max(1) < radius
    in_the_event = law.ppf(stats.norm.cdf(radius * normals)).sum(1) / 6**0.5 > 3 * law.std()
    assert (unseen & ~in_the_event).mean() < 0.02
    assert "searched for further" in result.details()
    assert "chance of being found" in render(campaign, "plane")
    assert result.to_dict()["estimate"]["guarantee"] == result.estimate.guarantee


def test_a_solver_that_crashes_far_out_gets_no_more_of_a_guarantee_than_its_runs_give():
    def fragile(*x):
        return 3 - sum(x) / 8**0.5 if np.linalg.norm(x) < 6 else np.nan

    campaign = sd.Campaign(flat(fragile, "abcdefhi"), G)
    estimate = campaign.run(sd.Converged() | sd.Budget(40)).estimate
    radius, share = promised(estimate)
    normals = stats.uniform_direction(8).rvs(20_000, random_state=1)
    seen = (normals @ inputs_run(campaign).T).max(1) >= radius
    assert share <= seen.mean() + 0.03 and warned(estimate, "cut short")
    assert_near(estimate, stats.norm.sf(3))


def test_a_campaign_does_not_converge_between_a_surprise_and_its_explanation():
    model = two_planes(6, lambda m: 20 * m, 1)
    campaign, surprised = sd.Campaign(model, G), False
    for count in range(9, 60):
        result = campaign.run(sd.Converged() | sd.Budget(count))
        surprised |= campaign.experiments[-1].value < -5
        if result.stopped_by == "converged":
            break
    assert surprised and not warned(result.estimate, "Check experiment")
    assert_near(result.estimate, BOTH, cov=0.06)


def test_a_simplex_that_straddles_the_kink_does_not_explain_later_surprises():
    model, quantity = (problem := hidden(8, 0)).model()
    campaign = sd.Campaign(model, quantity, seed=8)
    result = campaign.run()
    assert result.stopped_by == "converged" and promised(result.estimate)[1] == 0.99
    assert_near(result.estimate, problem.truth, cov=0.06)


def replayed(name):
    """A campaign that holds the stored runs, with their checks and predictions."""
    runs = json.loads((STORED_RUNS / f"{name}.json").read_text())
    names = [f"x{i}" for i in range(len(runs[0][-1]))]
    campaign = sd.Campaign(flat(None, names), G)
    store = loop_of(campaign).store
    for reason, check, mean, std, value, x in runs:
        inputs = dict(zip(names, x, strict=True))
        record = {"reason": reason, "check": check, "predicted": mean, "predicted_std": std}
        (request,) = store.request([sd.Experiment(name="g", inputs=inputs, cost=1, **record)])
        store.tell(request.id, value, source="run")
    return campaign


def test_a_steep_mode_that_was_run_on_one_side_does_not_fail_on_the_other():
    """Alone, the steep mode's runs suggest a parabola, which the safe runs opposite contradict."""
    estimate = replayed("one_sided_piece").result().estimate
    assert len(estimate.design_points) == 2
    assert estimate.value == pytest.approx(hidden(30, 7).truth, rel=0.1)


@pytest.mark.parametrize(
    "name", ["steep_follow_up", "safe_follow_up", "squeezed_corner", "learned_direction"]
)
def test_a_corner_in_a_hidden_mode_is_not_explained_away(name):
    """In each set of runs a corner has met a second mode, and one smooth GP seems to predict it.

    In the first two that is due to a follow-up on the way to the corner. In the third it is due to
    a transform that squeezes all failures together. In the fourth, a learned direction has been
    fitted to four such corners.
    """
    campaign = replayed(name)
    result = campaign.result()
    assert result.stopped_by is None and result.checks_left > 0
    # In the other sets, a run of another kind may come first.
    if name in ("steep_follow_up", "learned_direction"):
        assert campaign.ask()[0].check == "follow-up"


def test_the_advice_does_not_vouch_for_an_interval_whose_checks_are_unfinished():
    result = replayed("learned_direction").run(sd.Budget(experiments=47))
    assert result.stopped_by == "budget" and result.checks_left > 0
    assert "Do not rely on this" in str(result) and "go by the interval" not in str(result)
