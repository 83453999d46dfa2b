"""Collapse, pass or fail, jumps and noise, against closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from benchmarks import real_solvers
from benchmarks.real_solvers import CASES, collapsing, parabola, wobble
from seqdesign.report.page import render
from tests.helpers import assert_near, flat, over_seeds, plane, slow, standard, unknown, warned

G = sd.Failure("g")
COLLAPSE, CRASHES = 4.52e-3, 3.56e-3


def converged(name, most, seed=0):
    campaign = sd.Campaign(*CASES[name].make(seed), seed=seed)
    result = campaign.run(sd.Converged() | sd.Budget(most))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, CASES[name].truth, sigmas=3, cov=0.055)
    return campaign, result.estimate


@pytest.mark.parametrize("kind", ["a crash", "1e10", slow("infinity"), slow("censored")])
@over_seeds
def test_a_campaign_learns_where_the_solver_collapses(kind, seed):
    campaign, estimate = converged(f"collapse as {kind}", 80, seed)
    assert warned(estimate, "marker") == (kind == "1e10")
    assert not warned(estimate, "failed at") and not warned(estimate, "Check experiment")
    assert sd.plot.surrogate(campaign, "sag") and "converged" in render(campaign, kind).lower()


@pytest.mark.parametrize("result", [math.nan, math.inf, sd.Censored(above=60)], ids=str)
@pytest.mark.parametrize(
    "method",
    [
        sd.CrossEntropy(),
        sd.SubsetSimulation(),
        sd.MFIS(train=40, samples=400),
        sd.Hybrid(samples=4000),
    ],
    ids=lambda method: type(method).__name__,
)
@over_seeds
def test_estimators_count_a_collapse(result, method, seed):
    estimate = sd.estimate(*collapsing(result, on_crash="failure"), method, seed=seed)
    assert_near(estimate, COLLAPSE, cov=0.2)


def test_a_finished_campaign_can_be_checked_although_most_checking_runs_crash():
    campaign, _ = converged("collapse as a crash", 80)
    for method in (sd.MFCE(), sd.MFIS(samples=400)):
        assert_near(sd.estimate(campaign.model, campaign.quantity, method), COLLAPSE, cov=0.15)


def test_a_solver_that_breaks_midway_ends_the_run_and_says_what_its_crashes_count_as():
    calls = itertools.count()
    model = flat(lambda a, b: plane(a, b) if next(calls) < 6 else 1 / 0, on_crash="failure")
    with pytest.raises(sd.SimulationError, match="count as failures of the structure"):
        sd.Campaign(model, G).run(sd.Budget(60))


def test_without_the_option_the_crash_region_is_estimated_and_the_runs_serve_later(tmp_path):
    result = sd.Campaign(*collapsing(math.nan), path=tmp_path / "c.db").run()
    low, high = result.estimate.diagnostics["crash_intervals"]["sag"]
    assert result.stopped_by == "stalled" and warned(result.estimate, "on_crash='failure'")
    assert low < CRASHES < high < 4 * low
    assert low < result.estimate.unexplored_parts["crashes"] < high
    later = sd.Campaign(*collapsing(math.nan, on_crash="failure"), path=tmp_path / "c.db")
    assert_near(later.estimate(), COLLAPSE, sigmas=3, cov=0.5)


def test_one_point_that_ends_a_vectorised_call_takes_no_other_with_it(tmp_path):
    calls = []

    def run(a):
        calls.append(len(a))
        if (a > 1).any():
            raise RuntimeError("diverged")
        return 5 - a

    model, method = flat(run, "a", vectorized=True, on_crash="failure"), sd.MonteCarlo(samples=500)
    estimate = sd.estimate(model, G, method, path=tmp_path / "runs.db")
    assert_near(estimate, stats.norm.sf(1), cov=0.12)
    made = sum(calls)
    assert sd.estimate(model, G, method, path=tmp_path / "runs.db").value == estimate.value
    assert sum(calls) == made
    with pytest.raises(sd.SimulationError, match="diverged"):
        sd.estimate(flat(run, "a", vectorized=True), G, method, path=tmp_path / "runs.db")


@pytest.mark.parametrize("run", [lambda a, b: 1 / 0, lambda a, b: "text" if a > 1 else 3.0 - a])
def test_a_broken_solver_is_not_taken_for_a_collapse(run):
    model = flat(run, on_crash="failure")
    campaign = sd.Campaign(model, G)
    for act in (campaign.run, lambda: sd.estimate(model, G)):
        with pytest.raises(sd.SimulationError):
            act()
    assert "failed" not in {e.state for e in campaign.experiments}


def test_nothing_is_run_downstream_of_a_crash():
    model = standard("a")
    model.surrogate("y", lambda a: math.nan if a > 2 else a, on_crash="failure")
    model.surrogate("g", lambda y: 2 + y if math.isfinite(y) else pytest.fail("it was run"))
    assert_near(sd.estimate(model, G), 2 * stats.norm.sf(2))
    assert_near(sd.Campaign(model, G).run().estimate, 2 * stats.norm.sf(2))


def test_a_result_that_is_censored_short_of_the_limit_settles_nothing():
    model = flat(lambda a, b: sd.Censored(above=2) if a > 2 else a)
    early = sd.Failure("g", above=3)
    result = sd.Campaign(model, early).run(sd.Decided(5e-3) | sd.Budget(50))
    low, high = result.estimate.interval()
    assert result.decision is None and low < stats.norm.sf(3) and high > 0.9 * stats.norm.sf(2)
    assert warned(result.estimate, "censored")
    sampled = sd.estimate(model, early, sd.MonteCarlo())
    assert sampled.unexplored == pytest.approx(stats.norm.sf(2), rel=0.2)
    assert warned(sampled, "censored too early")


def test_a_design_is_not_feasible_on_results_that_are_censored_short_of_its_limit():
    model = standard("a")
    model.design_variable("size", 0, 1)
    model.surrogate("y", lambda a, size: sd.Censored(above=1) if a - size > 1 else a - size)
    safe = sd.Constraint(sd.Failure("y", above=2), at_most=5e-3)
    best = sd.minimize(model, "size", constraints=[safe], method=sd.MonteCarlo(samples=2000))
    assert not best.feasible and warned(best, "censored")


def test_a_tail_has_no_mean_past_a_collapse():
    model, _ = collapsing(math.inf)
    with pytest.raises(sd.InputError, match="so its CVaR is too"):
        sd.estimate(model, sd.CVaR("sag", 0.9))
    with pytest.raises(sd.InputError, match="which a tail needs"):
        sd.estimate(collapsing(math.nan, on_crash="failure")[0], sd.VaR("sag", 0.9))
    exact = sd.estimate(collapsing(1e3)[0], sd.VaR("sag", 0.9), sd.MonteCarlo(samples=50_000))
    assert_near(
        sd.estimate(sd.train(model, 60), sd.VaR("sag", 0.9), sd.SurrogateOnly()), exact.value
    )


@pytest.mark.slow
def test_collapse_outputs_and_a_parameter_together():
    model = unknown(standard("a", "b"), "p")

    def run(a, b, p):
        return None if a + 0.3 * p > 2.8 else {"stress": a, "sag": b}

    model.surrogate("fe", run, outputs=["stress", "sag"], on_crash="failure")
    model.function("g", lambda stress, sag: np.minimum(5 - stress, 3 - sag))
    truth = 1 - stats.norm.cdf(2.8 / math.hypot(1, 0.3)) * stats.norm.cdf(3)
    estimate = sd.Campaign(model, G).run(sd.Budget(40)).estimate
    error = math.hypot(estimate.sampling_std, estimate.diagnostics["surrogate_std"])
    assert abs(estimate.value - truth) < 3 * error < 0.6 * truth


def test_pass_or_fail():
    converged("parabola, pass or fail", 120)
    result = sd.Campaign(flat(lambda a, b: bool(plane(a, b) > 0)), G).run(sd.Decided(2e-4))
    assert result.decision == "above"


@over_seeds
def test_a_jump(seed):
    _, estimate = converged("jump", 120, seed)
    assert warned(estimate, "'g' jumps by about 1.7")


@pytest.mark.parametrize(
    ("name", "most", "size"),
    [("parabola, noise of 0.03", 30, 0.03), ("stress, noise of 1%", 60, 3)],
)
def test_noise_is_found_fitted_and_reported(name, most, size):
    campaign, estimate = converged(name, most)
    if "noise_std" not in estimate.diagnostics:  # a campaign can converge before the noise is clear
        estimate = campaign.run(sd.Budget(most)).estimate
    (found,) = estimate.diagnostics["noise_std"].values()
    assert size / 1.7 < found < 1.7 * size and warned(estimate, "scatters by about")


@over_seeds
def test_two_old_results_that_disagree_are_named(seed):
    _, estimate = converged("parabola, two old results", 26, seed)
    assert warned(estimate, "at a=1, b=0.5, but") and warned(estimate, "at a=1.0001, b=0.5")


def test_rounding_is_found_and_a_verdict_allows_for_exact_steps():
    _, estimate = converged("parabola, rounded to 0.5", 45)
    assert estimate.diagnostics["rounded_to"] == {"g": 0.5}
    a, b = np.random.default_rng(0).normal(size=(2, 10**6))
    as_returned = np.mean(parabola(a, b) < 0.25)
    assert estimate.value + estimate.unexplored_parts["rounding"] == pytest.approx(
        as_returned, rel=0.15
    )
    model, quantity = CASES["parabola, rounded to 0.5"].make(0)
    assert sd.Campaign(model, quantity).run(sd.Decided(7e-3) | sd.Budget(50)).decision is None


@pytest.mark.parametrize(("name", "most"), [("parabola", 18), ("stress", 28)])
@over_seeds
def test_a_smooth_solver_pays_one_repeat_and_is_told_nothing(name, most, seed):
    assert converged(name, most, seed)[1].warnings == ()


def test_one_noisy_output_among_smooth_ones():
    def run(a, b):
        return 3 - a + 0.03 * wobble(0, a, b), 3 - b

    model, quantity = real_solvers.system(run, "ab", 2, np.minimum)
    estimate = sd.Campaign(model, quantity).run().estimate
    assert_near(estimate, 1 - stats.norm.cdf(3) ** 2, cov=0.055)
    assert estimate.diagnostics["noise_std"].keys() == {"g0"}
