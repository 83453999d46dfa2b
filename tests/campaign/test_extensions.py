from functools import partial

import numpy as np
import pytest
import torch
from scipy import special, stats

import seqdesign as sd
from benchmarks.problems import SUITE
from tests.helpers import (
    assert_mean_near,
    assert_near,
    fixed_data,
    flat,
    model_file,
    over_seeds,
    plane,
    standard,
)

G = sd.Failure("g")


def test_a_good_cheap_model_saves_cost_and_an_unrelated_one_does_no_harm():
    file = model_file("heat")

    def cost_with(*cheaper):
        graph = file["model"].graph
        graph.nodes["temperature"]["cheaper"] = [sd.Fidelity(run, cost=0.01) for run in cheaper]
        result = sd.Campaign(sd.Model.from_networkx(graph), file["quantity"]).run()
        assert result.stopped_by == "converged"
        assert result.estimate.value == pytest.approx(SUITE["heat"].truth, rel=0.15)
        return result.estimate.cost

    assert cost_with(file["mesh"](3).run) < 0.7 * cost_with()
    cost_with(lambda a, b: 2 + np.sin(4 * a) * np.cos(3 * b))


def test_a_failure_mode_that_the_cheap_model_lacks_is_found():
    model = flat(lambda a, b: min(3 - a, 2 * (3 + a)), cheaper=[sd.Fidelity(lambda a, b: 3.2 - a)])
    assert_near(sd.Campaign(model, G).run().estimate, 2 * stats.norm.sf(3))


def test_a_ladder_predicts_with_any_count_of_results():
    model = sd.train(
        flat(plane, cheaper=[sd.Fidelity(lambda a, b: -2 * plane(a, b))] * 2), 12, fidelity=0
    )
    for a, b in fixed_data().normal(size=(6, 2)):
        model = model.condition("g", plane(a, b), at={"a": a, "b": b})
        mean, std = model.predict("g", at={"a": 1.0, "b": 1.0})
        assert abs(mean - 1.6) < 4 * std
    assert std < 0.1


@pytest.mark.parametrize("kind", [sd.VaR, sd.CVaR])
def test_campaigns_for_a_tail(kind):
    z = stats.norm.ppf(0.999)
    truth = np.exp(z / 2) if kind is sd.VaR else np.exp(1 / 8) * stats.norm.sf(z - 0.5) / 0.001
    model = flat(lambda a, b: np.exp(0.3 * a + 0.4 * b))
    result = sd.Campaign(model, kind("g", 0.999)).run(
        sd.Converged(0.01) | sd.Budget(experiments=60)
    )
    assert result.stopped_by == "converged"
    assert_near(result.estimate, truth)


def test_a_series_system_runs_each_component_where_it_matters():
    file = model_file("four_components")
    result = sd.Campaign(file["model"], file["quantity"]).run()
    assert_near(result.estimate, 4.45733e-3)
    assert sum(result.estimate.calls.values()) < 2 * 44


def test_a_parallel_system():
    model = standard("a", "b")
    model.surrogate("first", lambda a: 2 - np.sinh(a))
    model.surrogate("second", lambda b: 8 - b**3)
    model.function("g", lambda first, second: np.maximum(first, second))
    assert_near(
        sd.Campaign(model, G).run().estimate, stats.norm.sf(np.arcsinh(2)) * stats.norm.sf(2)
    )


@pytest.mark.parametrize("kind", ["censored", "pass or fail"])
def test_censored_and_pass_fail_results_drive_a_campaign(kind):
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=1))
    model.function("g", lambda a, p: 3 + p - a)
    if kind == "censored":
        model.measurement("test", of="p", noise_std=1, run=lambda: sd.Censored(above=0.5))
    else:
        law = torch.distributions.Bernoulli
        model.measurement("test", likelihood=lambda p: law(logits=2 * p), run=lambda: True)
    result = sd.Campaign(model, G).run(sd.Budget(experiments=6))
    p = np.linspace(-8, 8, 1601)
    likelihood = stats.norm.sf(0.5 - p) if kind == "censored" else special.expit(2 * p)
    weights = stats.norm.pdf(p) * likelihood**6
    truth = weights @ stats.norm.sf(3 + p) / weights.sum()
    assert result.estimate.calls == {"test": 6} and truth < stats.norm.sf(3 / 2**0.5) / 50
    assert_mean_near(result.estimate, truth, cov=0.03)


def test_value_of_information_ranks_the_tests():
    model = standard("a")
    for name, std in (("p", 0.3), ("idle", 1.0)):
        model.parameter(name, sd.Normal(mean=0, std=std))
    model.function("g", lambda a, p: 3 - a + p)
    model.measurement("exact", of="p", cost=100)
    model.measurement("rough", of="p", noise_std=0.3, cost=1)
    model.measurement("useless", of="idle")
    rows = sd.Campaign(model, G).value_of_information()
    assert [row["label"] for row in rows] == ["rough", "exact", "useless"]
    assert [row["gain"] for row in rows[1:]] == pytest.approx([1, 0], abs=0.01)


def gauged_wear(horizon):
    """A gauge has an unknown offset, so it is of use only together with its calibration."""
    model, nature = standard("load"), np.random.default_rng(0)
    model.parameter("wear", sd.Normal(mean=0, std=0.2))
    model.parameter("offset", sd.Normal(mean=0, std=2))
    model.function("margin", lambda load, wear: 3 - wear - load)
    model.function("reading", lambda wear, offset: wear + offset)
    for name, of, value, noise, cost in [
        ("gauge", "reading", 1.1, 0.01, 4),
        ("calibration", "offset", 1.0, 0.01, 4),
        ("inspection", "wear", 0.1, 0.1, 5),
    ]:
        read = partial(nature.normal, value, noise)
        model.measurement(name, of=of, noise_std=noise, cost=cost, run=read)
    campaign = sd.Campaign(model, sd.Failure("margin"), engine=sd.Engine(horizon=horizon))
    return campaign.run(sd.Converged() | sd.Budget(cost=100))


def test_planning_sees_that_two_tests_are_good_together():
    greedy, planned = gauged_wear(horizon=1), gauged_wear(horizon=3)
    assert planned.stopped_by == "converged" and planned.estimate.cost < greedy.estimate.cost


def test_planning_spends_the_last_of_a_budget_on_the_better_test():
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=0.2))
    model.function("g", lambda a, p: 3 - a + p)
    model.measurement("cheap", of="p", noise_std=0.1, cost=6)
    model.measurement("dear", of="p", noise_std=0.02, cost=10)
    first = [
        sd.Campaign(model, G, stop=sd.Budget(cost=10), engine=sd.Engine(horizon=steps))
        .ask()[0]
        .name
        for steps in (1, 2)
    ]
    assert first == ["cheap", "dear"]


@over_seeds
def test_planning_does_not_put_off_the_dear_experiments(seed):
    """One of the runs is the close repeat, which is made whatever the plan."""
    file, engine = model_file("pipeline"), sd.Engine(horizon=3)
    campaign = sd.Campaign(file["model"], file["quantity"], engine=engine, seed=seed)
    campaign.run(sd.Budget(experiments=30))
    assert sum(e.name == "capacity" and e.reason == "gain" for e in campaign.experiments) < 8 + 1
