"""Every method gives the posterior mean, wherever in the parameters the event lies."""

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from tests.helpers import assert_mean_near, cheap, flat, standard, unknown, warned

G = sd.Failure("g")


def unknown_strength():
    model = sd.Model()
    model.parameter("r", sd.Normal(mean=10, std=1.5))
    model.random("s", sd.Normal(mean=4.5, std=0.3))
    model.function("g", lambda r, s: r - s)
    return model


def far_in_the_prior():
    return cheap(lambda a, p: 4.5 - 0.9 * p - 0.19**0.5 * a)


def resonance():
    model = sd.Model()
    model.random("f", sd.Normal(mean=10, std=0.05))
    model.parameter("n", sd.Normal(mean=9.2, std=1))
    model.function("g", lambda n, f: abs(n - f) - 0.2)
    return model


def ridge():
    model = cheap(lambda a, p, q: 2.5 - p * q - 0.5 * a, parameters="pq")
    model.function("product", lambda p, q: p * q)
    model.measurement("test", of="product", noise_std=0.05)
    return model.condition("test", 1.0)


def undetected_flaw():
    model = sd.Model()
    model.parameter("d", sd.Exponential(mean=1))
    model.random("f", sd.LogNormal(log_mean=np.log(1.3), log_std=0.2))
    model.function("g", lambda d, f: 8 - d * f)
    model.measurement("test", likelihood=lambda d: torch.distributions.Bernoulli(-(-d).expm1()))
    return model.condition("test", False)


TRUTHS = {
    unknown_strength: 1.619e-4,
    far_in_the_prior: 3.398e-6,
    resonance: 0.1155,
    ridge: 1.42e-3,
    undetected_flaw: 3.187e-5,
}


@pytest.mark.parametrize("case", TRUTHS)
def test_the_default_method_and_a_campaign_give_the_mean(case):
    assert_mean_near(sd.estimate(case(), G), TRUTHS[case], cov=0.03)
    assert_mean_near(sd.Campaign(case(), G).estimate(), TRUTHS[case], cov=0.03)


@pytest.mark.parametrize("case", TRUTHS)
@pytest.mark.parametrize(
    ("method", "cov"),
    [(sd.CrossEntropy(), 0.12), (sd.SubsetSimulation(), 0.3)],
    ids=["CrossEntropy", "SubsetSimulation"],
)
def test_the_samplers_agree(case, method, cov):
    assert_mean_near(sd.estimate(case(), G, method), TRUTHS[case], cov)


def simulated_ridge():
    graph = ridge().graph
    graph.nodes["g"].update(kind="surrogate", run=graph.nodes["g"].pop("f"), vectorized=True)
    return sd.Model.from_networkx(graph).condition("test", 1.0)


@pytest.mark.parametrize(
    ("method", "cov"),
    [
        (sd.MonteCarlo(samples=50_000), 0.2),
        (sd.MonteCarlo(samples=2**15, sobol=True), 0.25),
        (sd.ImportanceSampling(samples=20_000), 0.25),
        (sd.MFCE(train=30), 0.12),
        (sd.MFIS(train=30), 0.2),
        (sd.Hybrid(samples=5000), 0.1),
    ],
    ids=lambda value: type(value).__name__,
)
def test_methods_that_call_the_simulator_keep_to_a_ridge(method, cov):
    assert_mean_near(sd.estimate(simulated_ridge(), G, method), TRUTHS[ridge], cov)


def test_form_says_that_it_cannot_follow_a_ridge():
    assert warned(sd.estimate(ridge(), G, sd.FORM()), "far from normal")
    assert not warned(sd.estimate(undetected_flaw(), G, sd.FORM()), "far from normal")


@pytest.mark.parametrize("method", [None, sd.CrossEntropy()])
def test_the_spread_comes_from_the_tail_of_the_parameter(method):
    assert sd.estimate(unknown_strength(), G, method).epistemic_std == pytest.approx(
        0.0098, rel=0.2
    )


def test_a_band_of_failure_makes_the_probability_all_or_nothing():
    estimate = sd.estimate(resonance(), G)
    assert estimate.quantile(0.7) < 1e-3 and estimate.quantile(0.95) > 0.8


def test_the_interval_holds_the_mean_with_its_sampling_error():
    estimate = sd.estimate(unknown_strength(), G)
    assert estimate.quantile(0.975) < 1e-6  # the mean comes from a rarer strength than this
    assert estimate.interval()[1] > estimate.value + 1.9 * estimate.sampling_std


def test_the_sampling_error_covers_both_loops():
    model = flat(lambda a, b: 3 - a + 0.5 * np.sin(2 * b))
    trained = sd.train(model, 9)
    runs = [sd.estimate(trained, G, sd.SurrogateOnly(), seed=seed) for seed in range(12)]
    drawn = trained.sample(2_000_000)["g"]
    errors = [(run.value - np.mean(drawn <= 0)) / run.sampling_std for run in runs]
    assert np.sqrt(np.mean(np.square(errors))) < 2
    assert all(run.sampling_std < 0.4 * run.epistemic_std for run in runs)


def test_a_campaign_learns_its_surrogate_where_a_parameter_makes_it_fail():
    model = unknown(standard("a"), "p")
    model.surrogate("g", lambda a, p: 4.5 - 0.3 * a - p - 2 * np.exp(2 * (p - 4)))
    p = np.linspace(-8, 8, 3201)
    truth = stats.norm.sf((4.5 - p - 2 * np.exp(2 * (p - 4))) / 0.3) @ stats.norm.pdf(p) * 0.005
    result = sd.Campaign(model, G).run()
    assert result.stopped_by == "stalled" and result.estimate.calls["g"] < 50
    assert_mean_near(result.estimate, truth, cov=0.07)


def test_a_mean_that_rests_on_a_young_surrogate_says_so():
    model = unknown(standard("a"), "p")
    model.surrogate("g", lambda a, p: 4 - 0.3 * a - p + np.sin(2 * p))
    estimate = sd.estimate(sd.train(model, 6), G, sd.SurrogateOnly())
    assert warned(estimate, "mean itself is uncertain")


def test_a_campaign_measures_a_parameter_whose_failures_lie_in_a_band():
    model = resonance()
    model.measurement("tap", of="n", noise_std=0.02, run=lambda: 9.0)
    result = sd.Campaign(model, G).run(sd.Decided(1e-3))
    assert (result.decision, result.estimate.calls) == ("below", {"tap": 1})


def test_nan_in_the_tail_of_a_parameter_is_never_counted_as_safe():
    model = cheap(lambda a, p: 4 - a + 0 * torch.sqrt(3.3 - p))
    with pytest.raises(sd.EvaluationError, match="'g' is NaN"):
        sd.estimate(model, G)
