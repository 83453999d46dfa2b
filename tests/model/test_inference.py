"""Posteriors against quadrature on a grid."""

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from tests.helpers import standard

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
    assert not model._beliefs.warnings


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


def test_measuring_through_a_surrogate_is_refused():
    model = base()
    model.surrogate("y", inputs=["p"])
    with pytest.raises(ValueError, match="through a surrogate"):
        model.measurement("test", of="y")
