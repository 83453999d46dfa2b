"""Posteriors against quadrature on a grid."""

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.model.model import state_of
from tests.helpers import assert_mean_near, cheap, standard, warned
from tests.sampling.test_posterior_mean import ridge, undetected_flaw

td = torch.distributions
DATA = np.array([9.1, 11.8, 10.4, 8.2, 10.9, 12.5])
Z = np.linspace(-6, 6, 401)
P, Q = sd.Normal(mean=10, std=2), sd.LogNormal(mean=3, cov=0.6)


def scatter(model):
    model.random("x", lambda p, q: sd.Normal(mean=p, std=q))
    model.measurement("test", of="x")
    return list(DATA), lambda p, q: sum(stats.norm.logpdf(y, p, q) for y in DATA)


def noisy_draw(model):
    model.random("x", lambda p, q: sd.Normal(mean=p, std=q))
    model.measurement("test", of="x", noise_std=0.8)
    return list(DATA), lambda p, q: sum(stats.norm.logpdf(y, p, np.hypot(q, 0.8)) for y in DATA)


def function_of_a_draw(model):
    model.function("x", lambda a, p, q: p + q * a)
    model.measurement("test", of="x")
    return list(DATA[:3]), lambda p, q: sum(stats.norm.logpdf(y, p, q) for y in DATA[:3])


def weibull_with_survivors(model):
    model.random("x", lambda p, q: sd.Weibull(shape=q, scale=p))
    model.measurement("test", of="x")

    def log_likelihood(p, q):
        law = stats.weibull_min(q, scale=p.clip(1e-3))
        return law.logpdf(9.1) + law.logpdf(8.2) + 3 * law.logsf(10) + law.logcdf(7)

    return [9.1, 8.2, *[sd.Censored(above=10)] * 3, sd.Censored(below=7)], log_likelihood


def tied(model):
    model.function("x", lambda p, q: p * q)
    model.measurement("test", of="x", noise_std=1.5)
    return [22.0], lambda p, q: stats.norm.logpdf(22, p * q, 1.5)


def proof_test(model):
    model.measurement("test", likelihood=lambda p, q: td.Bernoulli(logits=(p - 11) / q))
    return [True] * 5 + [
        False
    ], lambda p, q: -5 * np.logaddexp(0, (11 - p) / q) - np.logaddexp(0, (p - 11) / q)


def counts(model):
    model.measurement("test", of="q", likelihood=td.Poisson)
    return [7, 5], lambda p, q: stats.poisson.logpmf(7, q) + stats.poisson.logpmf(5, q)


def base():
    model = standard("a")
    model.parameter("p", P)
    model.parameter("q", Q)
    return model


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # SciPy, at the grid's far corners
@pytest.mark.parametrize(
    "case",
    [scatter, noisy_draw, function_of_a_draw, weibull_with_survivors, tied, proof_test, counts],
)
def test_posterior_matches_quadrature(case):
    model = base()
    results, log_likelihood = case(model)
    model = model.condition("test", results)
    grid = np.meshgrid(P.from_normal(Z).numpy(), Q.from_normal(Z).numpy(), indexing="ij")
    weights = np.exp(
        np.nan_to_num(log_likelihood(*grid), nan=-np.inf) - 0.5 * (Z[:, None] ** 2 + Z**2)
    ).ravel()
    points = np.reshape([grid[0], np.log(grid[1])], (2, -1))
    mean, covariance = points @ weights / weights.sum(), np.cov(points, aweights=weights, ddof=0)
    drawn = model.sample(20_000)
    drawn = np.array([drawn["p"], np.log(drawn["q"])])
    error, std = (
        4 / 1500**0.5,
        np.sqrt(covariance.diagonal()),
    )  # particles worth 1,500 independent ones
    assert np.abs((drawn.mean(1) - mean) / std).max() < error
    assert np.abs((np.cov(drawn) - covariance) / np.outer(std, std)).max() < error * 2**0.5
    assert model.posterior("p").mean == pytest.approx(mean[0], abs=error * std[0])
    assert not state_of(model).posterior.warnings


def test_dependence_reaches_the_sigma_points():
    model = base()
    tied(model)
    products = model.condition("test", 22.0).evaluate(
        np.zeros(1), 1.56 * np.vstack([np.eye(2), -np.eye(2)])
    )["x"]
    assert (products - 22).abs().max() < 3  # without it they would be 7 away


def test_a_linear_tie_stays_exact():
    model = sd.Model()
    for name in "pq":
        model.parameter(name, sd.Normal(mean=0, std=1))
    model.function("total", lambda p, q: p + q)
    model.measurement("test", of="total", noise_std=1)
    posterior = model.condition("test", 3.0).posterior("p")
    assert [posterior.mean, posterior.std] == pytest.approx([1, (2 / 3) ** 0.5], abs=1e-9)


def test_an_exact_measurement_pins_any_prior_and_contradictions_are_reported():
    model = base()
    model.measurement("test", of="q")
    assert model.condition("test", 2.5).sample(3)["q"] == pytest.approx(2.5)
    for results in ([2.5, 2.6], [-1.0]):
        with pytest.raises(ValueError, match="contradicts"):
            model.condition("test", results).posterior("q")


def test_impossible_and_surprising_results_are_reported():
    model = base()
    proof_test(model)
    model.measurement("gauge", of="p", noise_std=0.1)
    model.function("g", lambda a, p: p - 17 - a)
    with pytest.raises(ValueError, match="'test' cannot have the result 2"):
        model.condition("test", 2).posterior("p")
    assert (
        "from its prior" in sd.estimate(model.condition("gauge", 20), sd.Failure("g")).warnings[0]
    )


def test_the_far_tail_of_one_parameter_is_exact():
    posterior = undetected_flaw().posterior("d")  # exponential, with rate 2
    levels = np.array([1e-8, 0.5, 1 - 1e-5, 1 - 1e-9])
    assert posterior.quantile(levels) == pytest.approx(-np.log1p(-levels) / 2, rel=2e-3)
    assert posterior.pdf([0.1, 3.0]) == pytest.approx(2 * np.exp([-0.2, -6.0]), rel=0.01)


def test_two_narrow_peaks_keep_their_weights_and_the_gap_between_them():
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0.5, std=1))
    model.function("square", lambda p: p**2)
    model.measurement("test", of="square", noise_std=1e-4)
    cdf = model.condition("test", 4.0).posterior("p").cdf([-1.99, 1.99])
    assert cdf == pytest.approx([1 / (1 + np.exp(2))] * 2, rel=2e-3)


def one_factor(model):
    model.function("x", lambda p, a: p * torch.exp(0.1 * a))


def two_factors(model):
    model.random("b", sd.Normal(mean=0, std=1))
    model.function("x", lambda p, a, b: p * torch.exp(0.08 * a + 0.06 * b))


def batch_and_specimen(model):
    model.random("x", lambda p, a: sd.LogNormal(log_mean=p.log() + 0.096 * a, log_std=0.028))


@pytest.mark.parametrize("case", [one_factor, two_factors, batch_and_specimen])
def test_a_scatter_that_is_averaged_out_keeps_its_tails(case):
    model = standard("a")
    model.parameter("p", sd.LogNormal(log_mean=0, log_std=1))
    case(model)
    model.measurement("test", of="x")
    scores = np.array([-4.5, -2, 0, 2, 4.5])
    found = model.condition("test", 1.0).posterior("p").from_normal(scores).log()
    assert found == pytest.approx(scores * 0.1 / 1.01**0.5, abs=0.005)


def test_a_ridge_is_kept_wherever_the_posterior_is_used():
    model = ridge()
    drawn = model.sample(50_000)["product"]
    assert (drawn.mean(), drawn.std()) == pytest.approx((0.997, 0.05), abs=0.002)

    e = np.random.default_rng(0).normal(size=(200_000, 2))
    weights, products = model.log_weight(e).exp(), model.evaluate([0.0], e)["product"]
    assert float(weights.mean()) == pytest.approx(1, abs=0.03)
    assert float(weights @ (products - 1) ** 2 / weights.sum()) == pytest.approx(0.05**2, rel=0.1)

    margin = sd.as_botorch(model, "g").posterior(torch.zeros(1, 1, dtype=torch.float64))
    assert float(margin.mean) == pytest.approx(1.5, abs=0.02)
    assert float(margin.variance) == pytest.approx(0.05**2, rel=0.4)


def test_a_small_far_branch_of_a_ridge_is_found():
    model = standard("a")
    for name in "pq":
        model.parameter(name, sd.Normal(mean=1.5, std=1))
    model.function("product", lambda p, q: p * q)
    model.function("g", lambda a, p: p + 0.5 + 0.1 * a)
    model.measurement("test", of="product", noise_std=0.1)
    model = model.condition("test", 4.0)
    p = np.linspace(-8, 10, 36_000)
    density = stats.norm.pdf(p, 1.5) * stats.norm.pdf(4, 1.5 * p, np.hypot(p, 0.1))
    truth = density @ stats.norm.cdf(-(p + 0.5) / 0.1) / density.sum()
    assert truth < 1e-5
    assert float(model.posterior("p").cdf(0)) == pytest.approx(truth, rel=0.2)
    assert_mean_near(sd.estimate(model, sd.Failure("g")), truth, cov=0.05)
    assert_mean_near(sd.estimate(model, sd.Failure("g"), sd.CrossEntropy()), truth, cov=0.15)


def test_a_ridge_too_thin_to_sample_is_reported():
    model = cheap(lambda a, p, q: 2.5 - p * q - 0.5 * a, parameters="pq")
    model.function("product", lambda p, q: p * q)
    model.measurement("test", of="product", noise_std=3e-4)
    estimate = sd.estimate(model.condition("test", 1.0), sd.Failure("g"), sd.FORM())
    assert warned(estimate, "too thin")


def test_particles_that_cannot_mix_are_reported():
    model = cheap(lambda a, p, q: 3 - a + p, parameters="pq")
    model.function("rough", lambda p, q: torch.sin(40 * p) + torch.sin(40 * q))
    model.measurement("test", of="rough", noise_std=1e-4)
    estimate = sd.estimate(model.condition("test", 0.5), sd.Failure("g"), sd.FORM())
    assert warned(estimate, "mixed poorly")
