"""What has not been looked at is a number in the result, and a verdict allows for it."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.report.page import render
from tests.helpers import assert_near, fixed_data, flat, plane, standard, unknown, warned

G = sd.Failure("g")
OUTSIDE = 2 * stats.norm.sf(2)


def fenced(g=lambda a, b: np.minimum(4 - a, 8 * (3 + b))):
    return flat(g, bounds={"b": (-2, 2)}, vectorized=True)


@pytest.mark.parametrize("stop", [sd.Converged(), sd.Decided(1e-3)])
def test_a_campaign_does_not_sign_for_what_it_cannot_run(stop):
    campaign = sd.Campaign(fenced(), G)
    result = campaign.run(stop | sd.Budget(experiments=100))
    assert (result.stopped_by, result.decision) == ("stalled", None)
    assert result.estimate.unexplored_parts["bounds"] == pytest.approx(OUTSIDE, rel=0.05)
    assert result.to_dict()["estimate"]["unexplored"] == result.estimate.unexplored
    assert warned(result.estimate, "outside the bounds of 'g'")
    assert "not looked at" in str(result) and "not looked at" in render(campaign, "fenced")


def test_bounds_that_cannot_change_the_verdict_do_not_hold_it_up():
    assert sd.Campaign(fenced(), G).run(sd.Decided(0.1)).decision == "below"
    result = sd.Campaign(flat(plane, bounds={"b": (-5, 5)}), G).run()
    assert result.stopped_by == "converged" and not result.estimate.warnings
    assert result.estimate.unexplored_parts["bounds"] == pytest.approx(5.7e-7, rel=0.15)


def test_an_event_that_lies_outside_the_bounds_is_not_decided_above():
    result = sd.Campaign(fenced(lambda a, b: 1.9 - b), G).run(sd.Decided(0.02))
    assert result.estimate.value > 0.025 and result.decision is None


def test_campaigns_and_estimators_both_hold_an_input_at_its_bound():
    b = np.linspace(-8, 8, 1601)
    truth = stats.norm.sf((3 - 0.8 * b.clip(-2, 2)) / 0.6) @ stats.norm.pdf(b) * 0.01
    sampled = sd.estimate(fenced(plane), G, sd.CrossEntropy())
    assert_near(sampled, truth)
    assert_near(sd.Campaign(fenced(plane), G).run().estimate, truth)
    assert sampled.unexplored == pytest.approx(OUTSIDE, rel=0.05)
    assert warned(sampled, "outside the bounds of 'g'")


def test_bounds_on_the_output_of_another_simulator_are_counted():
    model = standard("a")
    model.surrogate("y", lambda a: 2 * a, vectorized=True)
    model.surrogate("g", lambda y: 3 - y, bounds={"y": (None, 4)}, vectorized=True)
    estimate = sd.estimate(model, G, sd.MonteCarlo(samples=50_000))
    assert estimate.unexplored == pytest.approx(stats.norm.sf(2), rel=0.15)


def test_a_parameter_is_measured_until_it_is_known_to_be_inside_its_bounds():
    model = unknown(standard("a"), "p")
    model.surrogate("g", lambda a, p: 4 - a + 0.01 * p, bounds={"p": (-2, 2)})
    model.measurement("test", of="p", noise_std=0.3, cost=50, run=lambda: 0.1)
    result = sd.Campaign(model, G).run(sd.Decided(1e-3))
    assert result.decision == "below" and result.estimate.calls["test"] == 1


def test_a_region_that_crashes_holds_up_a_verdict_only_if_it_could_change_it():
    def crashing(beyond):
        return flat(lambda a, b: np.nan if a + b < -beyond * 2**0.5 else 4 - 0.6 * a - 0.8 * b)

    near = sd.Campaign(crashing(2), G).run(sd.Decided(1e-3))
    assert near.decision is None and near.estimate.unexplored_parts["crashes"] > 1e-3
    assert warned(near.estimate, "where it crashes. That could change")
    far = sd.Campaign(crashing(4), G)
    assert far.run(sd.Decided(1e-3)).decision == "below"
    assert any(e.state == "failed" for e in far.experiments)


def test_the_edge_of_a_region_that_crashes_is_sought_until_it_is_known_not_to_matter():
    campaign = sd.Campaign(flat(plane), G)
    assert campaign.run().stopped_by == "converged"
    campaign.add("g", np.nan, inputs={"a": -2.8, "b": -2.8})
    before = campaign.result()
    after = campaign.run()
    assert (before.stopped_by, after.stopped_by) == (None, "converged")
    assert after.estimate.unexplored_parts["crashes"] < before.estimate.unexplored_parts["crashes"]


def test_a_solver_that_crashes_at_every_corner_leaves_the_verdict_open():
    def fragile(*x):
        return 4.5 - sum(x) / 10**0.5 if np.linalg.norm(x) < 7 else np.nan

    result = sd.Campaign(flat(fragile, "abcdefhijk"), G).run(sd.Decided(1e-3) | sd.Budget(90))
    assert (result.stopped_by, result.decision) == ("stalled", None)
    assert result.estimate.unexplored > 1e-3 and warned(result.estimate, "cut short")


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_mode_that_the_probes_miss_is_within_what_was_not_looked_at(seed):
    model = flat(lambda a, b: min(5 - a, 100 * (4.6 + b)))
    result = sd.Campaign(model, G, seed=seed).run(sd.Converged() | sd.Budget(20))
    estimate = result.estimate
    assert estimate.interval()[1] + estimate.unexplored > 2.399e-6
    if result.stopped_by == "converged":
        assert estimate.unexplored < 1e-3
    else:  # a run met the mode, and the budget ended while it was being followed up
        assert warned(estimate, "has not passed the checks")


def test_a_bound_with_no_failure_rests_on_runs_and_not_on_samples():
    model = flat(lambda a, b: min(30 + 0.1 * b, 40 * (3.3 - a)))
    few, more = (
        sd.estimate(sd.train(model, 6), G, sd.SurrogateOnly(samples=n)) for n in (1000, 200_000)
    )
    assert few.interval()[1] == pytest.approx(more.interval()[1], rel=0.2)
    assert more.interval()[1] > 4.8e-4 and warned(more, "No failure")
    angles = np.arange(12) * np.pi / 6
    a, b = 2.4 * np.cos(angles), 2.4 * np.sin(angles)
    ring = model.condition("g", 30 + 0.1 * b, at={"a": a, "b": b})
    assert sd.estimate(ring, G, sd.SurrogateOnly()).interval()[1] == pytest.approx(
        stats.norm.sf(2.4 * np.cos(np.pi / 12)), rel=0.1
    )


def test_an_event_far_beyond_every_run_is_called_an_extrapolation():
    a, b = fixed_data().uniform(-2.5, 2.5, (2, 8))
    model = flat(None).condition("g", np.minimum(6 - b, 40 * (3.3 - a)), at={"a": a, "b": b})
    estimate = sd.estimate(model, G, sd.SurrogateOnly())
    assert warned(estimate, "extrapolation") and estimate.interval()[1] > 4.8e-4


def test_one_sided_bounds_are_exact_binomial_ones():
    none = G.from_samples(np.ones(10_000))
    assert none.quantile(0.95) == pytest.approx(stats.beta.ppf(0.95, 1, 10_000))
    assert none.quantile(0.99) == pytest.approx(stats.beta.ppf(0.99, 1, 10_000))
    every = G.from_samples(-np.ones(10_000))
    assert every.quantile(0.05) == pytest.approx(stats.beta.ppf(0.05, 10_000, 1))
