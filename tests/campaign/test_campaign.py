from unittest import mock

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from benchmarks.problems import SUITE, Problem, four_branch, normals
from seqdesign.acquisition import belief
from tests.helpers import assert_near, flat, model_file, over_seeds, plane, standard, warned

G = sd.Failure("g")


def run(model, quantity=G, stop=None, **options):
    campaign = sd.Campaign(model, quantity, **options)
    return campaign, campaign.run(stop)


@pytest.mark.parametrize(
    "name", ["one_dimensional", "four_branch", "wavy", "hyperbola", "linear_10d", "heat"]
)
def test_converged_means_right(name):
    _, result = run(*SUITE[name].model())
    assert result.stopped_by == "converged" and result.estimate.cov <= 0.05
    assert_near(result.estimate, SUITE[name].truth)


def test_one_surrogate_may_feed_another():
    file = model_file("rp38")
    _, result = run(file["model"], file["quantity"])
    assert set(result.spent) == {"y2", "z1"}
    assert_near(result.estimate, 8.0505e-3)


def test_pipeline_is_decided_with_every_kind_of_experiment():
    file = model_file("pipeline")
    campaign, result = run(file["model"], file["quantity"], file["stop"])
    assert (result.stopped_by, result.decision) == ("decided", "below")
    assert {name.split("_")[0] for name in result.spent} == {"capacity", "burst", "inspection"}
    assert all(0 <= e.inputs["depth"] <= 0.95 for e in campaign.experiments if e.inputs)
    assert campaign.history[0]["value"] > 1e-2  # before the data, the prior says otherwise
    assert result.estimate.cost == sum(e.cost for e in campaign.experiments)


def test_probes_find_a_branch_that_the_gp_is_sure_is_not_there():
    model = flat(lambda a, b: min(4.5 - a, 8 * (4.4 + b)))
    _, unguarded = run(model, engine=sd.Engine(guards=False))
    _, guarded = run(model)
    assert unguarded.estimate.interval()[1] < stats.norm.sf(4.5) + stats.norm.sf(4.4)
    assert_near(guarded.estimate, stats.norm.sf(4.5) + stats.norm.sf(4.4))


@pytest.mark.parametrize("seed", range(3))
def test_a_converged_campaign_has_runs_beyond_every_plane_that_matters(seed):
    campaign, _ = run(flat(lambda a, b: 4 - abs(a) + 0.05 * np.sin(b)), seed=seed)
    x, angles = (
        np.array([[*e.inputs.values()] for e in campaign.experiments]),
        np.arange(0, 6.3, 0.1),
    )
    assert (x @ [np.cos(angles), np.sin(angles)]).max(0).min() > 3.7


@pytest.mark.parametrize(("inputs", "output"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_change_nothing(inputs, output):
    def g(a, b):
        return output * SUITE["parabola_and_line"].g(a / inputs, b / inputs)

    _, scaled = run(*Problem(normals((0, inputs), (0, inputs)), g, 0).model())
    _, plain = run(*SUITE["parabola_and_line"].model())
    assert scaled.estimate.calls["g"] == pytest.approx(plain.estimate.calls["g"], rel=0.2)
    assert_near(scaled.estimate, 5.471e-3)


@pytest.mark.parametrize(
    "options",
    [
        *({"criterion": name} for name in ("H1", "H2", "U", "EFF", "space-filling")),
        {"engine": sd.Engine(proposal="box", cost_rule="product")},
    ],
)
def test_every_setting_converges_and_asks_for_distinct_batches(options):
    campaign = sd.Campaign(flat(lambda a, b: plane(a, b) + 0.2 * np.sin(a)), G, **options)
    campaign.run(sd.Budget(experiments=5))
    assert len({tuple(e.inputs.values()) for e in campaign.ask(3)}) == 3
    a = np.linspace(-8, 8, 1601)
    truth = stats.norm.sf((3 - 0.6 * a + 0.2 * np.sin(a)) / 0.8) @ stats.norm.pdf(a) * 0.01
    assert_near(campaign.run(sd.Converged() | sd.Budget(experiments=80)).estimate, truth)


def test_a_small_budget_is_reported_with_a_wide_interval():
    stop = sd.Converged() | sd.Budget(experiments=10)
    results = [run(flat(four_branch), stop=stop, seed=seed)[1] for seed in range(6)]
    for result in results:
        estimate = result.estimate
        assert result.stopped_by == "budget" and estimate.calls == {"g": 10}
        assert warned(estimate, "has not passed the checks")
        assert estimate.interval()[1] + estimate.unexplored > 4.457e-3
    assert np.mean([result.estimate.cov for result in results]) > 0.2


def test_an_estimate_that_has_not_been_probed_says_so():
    model = flat(lambda *x: 4 - sum(x) / 6**0.5, "abcdef")
    campaign, early = run(model, stop=sd.Budget(experiments=10))
    assert warned(early.estimate, "has not passed the checks")
    late = campaign.run().estimate
    assert (
        not late.warnings
        and late.unexplored_parts["beyond"] < 0.15 * late.value < early.estimate.unexplored
    )


def test_a_rule_holds_for_one_run():
    campaign, _ = run(flat(plane), stop=sd.Budget(experiments=2))
    assert campaign.run().stopped_by == "converged"


def test_a_cost_budget_is_never_passed():
    _, result = run(flat(four_branch, cost=3), stop=sd.Budget(cost=20))
    assert (result.stopped_by, result.estimate.cost) == ("budget", 18)


def test_a_budget_of_nothing_gives_no_number():
    _, result = run(flat(plane), stop=sd.Budget(experiments=0))
    assert np.isnan(result.estimate.value) and result.estimate.interval() == (0, 1)
    assert warned(result.estimate, "there is no estimate")


def test_a_goal_finer_than_the_samples_can_reach_says_so():
    model = standard("a", "b")
    model.function("g", plane)
    _, result = run(model, stop=sd.Converged(1e-5))
    assert result.stopped_by == "stalled" and warned(result.estimate, "comes from sampling")


def test_rules_joined_by_and_wait_for_both():
    _, result = run(flat(plane), stop=sd.Converged() & sd.Budget(experiments=25))
    assert (result.stopped_by, result.estimate.calls) == ("converged", {"g": 25})


def test_an_unmeasurable_parameter_stalls_and_is_named():
    model = flat(plane)
    model.parameter("bias", sd.Normal(mean=0, std=0.2))
    model.function("margin", lambda g, bias: g + bias)
    _, result = run(model, sd.Failure("margin"))
    assert result.stopped_by == "stalled" and "'bias'" in result.estimate.warnings[-1]
    assert result.estimate.uncertainty["bias"] > 0.95
    assert result.estimate.value == pytest.approx(stats.norm.sf(3 / 1.04**0.5), rel=0.1)


@pytest.mark.parametrize(("level", "value", "word"), [(1, 0, "No failure"), (-1, 1, "certain")])
@over_seeds
def test_impossible_and_certain_events_say_so_and_end(level, value, word, seed):
    _, result = run(flat(lambda a, b: level * (1 + a * a + b * b)), seed=seed)
    low, high = result.estimate.interval()
    assert low <= value <= high < low + 0.05
    assert result.estimate.value == pytest.approx(value, rel=0.01, abs=1e-9)
    assert word in result.estimate.warnings[0] and result.estimate.calls["g"] < 60


def test_requests_stay_in_the_support():
    model = sd.Model()
    model.random("a", sd.Uniform(low=0, high=1))
    model.random("b", sd.LogNormal(mean=1, cov=0.8))
    model.surrogate("g", lambda a, b: np.sqrt(a) + np.log(b) + 1.5)
    campaign, result = run(model)
    assert all(0 <= e.inputs["a"] <= 1 and e.inputs["b"] > 0 for e in campaign.experiments)
    a, b = np.linspace(0, 1, 2001), sd.LogNormal(mean=1, cov=0.8)
    assert_near(result.estimate, float(b.cdf(np.exp(-1.5 - np.sqrt(a))).mean()))


def test_sensitivity_is_the_squared_direction_cosines():
    _, result = run(flat(plane))
    assert result.estimate.sensitivity == pytest.approx({"a": 0.36, "b": 0.64}, abs=0.02)


def test_an_unmodelled_noisy_simulator_is_not_called_converged_quietly():
    rng = np.random.default_rng(0)
    stop = sd.Converged() | sd.Budget(experiments=40)
    _, result = run(flat(lambda a, b: plane(a, b) + 0.3 * rng.normal()), stop=stop)
    assert result.stopped_by == "budget" and result.estimate.cov > 0.05


def test_results_far_from_their_predictions_are_reported():
    campaign = sd.Campaign(flat(plane), G)
    assert not campaign.run().estimate.warnings
    for request, error in zip(campaign.ask(3), (1, -1, 0.5), strict=True):
        campaign.tell(request.id, plane(**request.inputs) + error)
    assert "predicts new results badly" in " ".join(campaign.estimate().warnings)


def test_a_young_gp_may_feed_a_node_that_needs_positive_values():
    model = standard("a")
    model.surrogate("strength", lambda a: np.exp(0.8 * a))
    model.random("actual", lambda strength: sd.LogNormal(mean=strength, cov=0.1))
    model.function("g", lambda actual: torch.log(actual) + 2)
    log_variance = np.log(1.01)
    assert_near(
        run(model)[1].estimate,
        stats.norm.cdf((log_variance / 2 - 2) / (0.64 + log_variance) ** 0.5),
    )


def test_a_set_number_of_experiments_needs_one_precise_estimate(monkeypatch):
    refined = mock.Mock(wraps=belief.refined)
    monkeypatch.setattr(belief, "refined", refined)
    _, result = run(flat(plane), stop=sd.Budget(experiments=20))
    assert_near(result.estimate, stats.norm.sf(3), cov=0.05)
    assert refined.call_count == 1
