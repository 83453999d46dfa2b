"""The guards against a GP, or an ``eta``, that is too sure. Each test fails without its guard."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from tests.helpers import assert_near, flat, matern, plane, standard

G = sd.Failure("g")


def unknown_constant(mean, std, length=300.0, name="y"):
    """A surrogate with the same mean and std everywhere, and a function that adds its far runs."""
    model = standard("a")
    gp = sd.GP(kernel=matern(std**2, [length]), mean=mean, fit="fixed")
    model.surrogate(name, inputs=["a"], gp=gp)
    return model, lambda built: built.condition(name, [mean, mean], at={"a": [-5e4, 5e4]})


def test_a_heavy_region_four_stds_from_failing_counts_in_the_mean_and_widens_it():
    model, known = unknown_constant(4.0, 1.0)
    model.function("g", lambda a, y: np.minimum(4.5 - a, y))
    estimate = sd.estimate(known(model), G, sd.SurrogateOnly())
    assert estimate.value == pytest.approx(stats.norm.sf(4) + stats.norm.sf(4.5), rel=0.4)
    assert estimate.epistemic_std > 2e-3  # the probability is 1, three times in 100,000


def test_a_step_feels_such_a_region_without_drawing_it():
    model, known = unknown_constant(3.5, 1.0)
    model.function("g", lambda a, y: np.minimum(3 - a, y))
    campaign = sd.Campaign(known(model), G, engine=sd.Engine(initial=1))
    campaign.ask()
    assert campaign.history[0]["epistemic_std"] > 5 * stats.norm.sf(3)


def test_errors_in_two_regions_do_not_cancel():
    model, known = unknown_constant(0.0, 0.1)
    model.function("g", lambda a, y: 3 - abs(a) + np.sign(a) * y)
    estimate = sd.estimate(known(model), G, sd.SurrogateOnly())
    ends = np.quantile(estimate.draws, [0.025, 0.975])
    assert ends == pytest.approx(2 * stats.norm.sf([3.196, 2.804]), rel=0.15)


def test_a_band_that_eta_steps_over_still_counts():
    model, known = unknown_constant(0.0, 1.0)
    model.function("g", lambda a, y: np.minimum(abs(y - 0.8) - 0.2, 3 - a))
    values = [sd.estimate(known(model), G, sd.SurrogateOnly(), seed=k).value for k in range(4)]
    truth = stats.norm.cdf(1) - stats.norm.cdf(0.6)
    assert np.mean(values) == pytest.approx(truth, rel=0.15)


def test_the_answer_is_no_surer_than_its_latest_change():
    a = np.arange(-2.0, 3)
    before = flat(None, "a").condition("g", 3 - a, at={"a": a})
    after = before.condition("g", 0.0, at={"a": 2.6})
    old, new = (sd.estimate(model, G, sd.SurrogateOnly()) for model in (before, after))
    assert_near(old, stats.norm.sf(3))
    assert new.value == pytest.approx(stats.norm.sf(2.6), rel=0.05)
    assert new.epistemic_std == pytest.approx(new.value - old.value, rel=0.1)


@pytest.mark.parametrize("kind", [sd.VaR, sd.CVaR])
def test_a_tail_allows_for_what_the_gp_has_not_seen(kind):
    """Where errors are independent from point to point, they add their variance to the node's."""
    model, known = unknown_constant(0.0, 1.0, length=1e-3)
    model.function("g", lambda a, y: a + y)
    estimate = sd.estimate(known(model), kind("g", 0.99), sd.SurrogateOnly(samples=8192))
    z = stats.norm.ppf(0.99)
    plug_in = z if kind is sd.VaR else stats.norm.pdf(z) / 0.01
    assert estimate.value == pytest.approx(2**0.5 * plug_in, rel=0.03)


def test_a_tail_of_a_rough_function_is_covered_by_a_useful_interval():
    def ripples(a, b):
        return np.sin(4 * a) * np.cos(3 * b) + a / 4

    values = ripples(*np.random.default_rng(0).normal(size=(2, 10**6)))
    quantity, covered = sd.VaR("g", 0.01, "lower"), 0
    for seed in range(3):
        trained = sd.train(flat(ripples), 60, seed=seed)
        low, high = sd.estimate(trained, quantity, sd.SurrogateOnly(samples=4096)).interval()
        covered += low < np.quantile(values, 0.01) < high < low + 2.5 * values.std()
    assert covered >= 2


@pytest.mark.parametrize("method", [sd.SurrogateOnly(), sd.CrossEntropy()])
def test_every_method_gives_the_same_tail_under_a_parameter(method):
    model = flat(plane, vectorized=True)
    model.parameter("p", sd.Normal(mean=0, std=1))
    model.function("y", lambda g, p: g + p)
    estimate = sd.estimate(sd.train(model, 12), sd.VaR("y", 0.999), method)
    assert estimate.value == pytest.approx(3 + 2**0.5 * stats.norm.ppf(0.999), abs=0.06)
