"""A value that has a probability of its own is run, however it reaches the simulator."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from tests.helpers import assert_mean_near, assert_near, over_seeds, standard

G = sd.Failure("g")
CASES = sd.Discrete([0, 1, 2], [0.6, 0.02, 0.38])
TRUTH = 0.98 * ndtr(-5 / 2**0.5) + 0.02 * ndtr(-3 / 2**0.5)


def weak_at_one(model, name):
    model.surrogate("g", lambda a, b, k: 5 - a - b - 2 * (k == 1), inputs=["a", "b", name])
    return model


def through_a_function():
    model = standard("a", "b")
    model.random("k", CASES)
    model.function("passed", lambda k: 1.0 * k)
    return weak_at_one(model, "passed")


@over_seeds
def test_a_scenario_that_passes_through_a_function(seed):
    result = sd.Campaign(through_a_function(), G, seed=seed).run(sd.Decided(4e-4) | sd.Budget(50))
    assert result.decision != "below"
    assert_near(result.estimate, TRUTH, cov=0.25)


@over_seeds
def test_a_scenario_that_is_a_parameter(seed):
    model = standard("a", "b")
    model.parameter("k", CASES)
    result = sd.Campaign(weak_at_one(model, "k"), G, seed=seed).run(sd.Converged() | sd.Budget(30))
    assert_mean_near(result.estimate, TRUTH)


@pytest.mark.parametrize(
    "law",
    [stats.poisson(1), sd.Mixture([3, sd.Normal(mean=1, std=1)], weights=[0.06, 0.94])],
    ids=["a count", "a point mass"],
)
def test_a_weak_value_among_many_is_run(law):
    model = standard("a")
    model.random("k", law)
    model.surrogate("g", lambda a, k: 4 - a - 2 * (k == 3))
    campaign = sd.Campaign(model, G)
    result = campaign.run(sd.Converged() | sd.Budget(16))
    assert any(e.inputs["k"] == 3 for e in campaign.experiments)
    assert result.stopped_by != "converged" or result.estimate.value > 1e-3


def test_a_value_that_a_function_makes_of_a_continuous_input_is_run():
    model = standard("a", "b")
    model.function("grade", lambda b: np.round(b / 2))
    model.surrogate("g", lambda a, grade: 3.5 - a + 0 * grade)
    campaign = sd.Campaign(model, G)
    campaign.run()
    assert {-2, -1, 0, 1, 2} <= {e.inputs["grade"] for e in campaign.experiments}


def test_an_input_with_very_many_values_is_not_run_at_each():
    model = standard("a")
    model.random("k", stats.poisson(400))
    model.surrogate("g", lambda a, k: 4 - a - (k - 400) / 20)
    campaign = sd.Campaign(model, G)
    assert campaign.run().stopped_by == "converged"
    assert not any(e.check == "scenario" for e in campaign.experiments)
