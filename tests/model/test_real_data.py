"""Results between two bounds, paired records, and models that are undefined in a remote corner."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.errors import EvaluationError, InputError
from tests.helpers import assert_mean_near, assert_near, fixed_data, flat, over_seeds, standard

G = sd.Failure("g")
INSPECTED = [sd.Censored(above=10, below=100)] * 4 + [sd.Censored(above=100, below=1000)] * 6


def lives():
    model = sd.Model()
    model.parameter("mu", sd.Normal(mean=5, std=2))
    cov = math.sqrt(math.e - 1)
    model.random("life", lambda mu: sd.LogNormal(mean=torch.exp(mu + 0.5), cov=cov))
    model.function("g", lambda life: life - 5)
    model.measurement("test", of="life")
    return model


def test_lives_between_two_inspections_match_quadrature(tmp_path):
    mu = np.linspace(-5, 15, 4001)
    cdf = {x: stats.norm.cdf(math.log(x) - mu) for x in (5, 10, 100, 1000)}
    weight = stats.norm.pdf(mu, 5, 2) * (cdf[100] - cdf[10]) ** 4 * (cdf[1000] - cdf[100]) ** 6
    truth = weight @ cdf[5] / weight.sum()
    assert truth == pytest.approx(1.27e-3, rel=0.01)
    assert_mean_near(sd.estimate(lives().condition("test", INSPECTED), G), truth)
    with sd.Campaign(lives(), G, path=tmp_path / "c.db") as campaign:
        for result in INSPECTED:
            campaign.add("test", result)
    reopened = sd.Campaign(lives(), G, path=tmp_path / "c.db")
    assert [e.value for e in reopened.experiments] == INSPECTED
    assert_mean_near(reopened.estimate(), truth)


def test_two_bounds_must_be_in_order():
    with pytest.raises(InputError, match="No result is above 100 and below 10"):
        sd.Censored(above=100, below=10)


@over_seeds
def test_a_simulator_that_gives_only_brackets_is_learned(seed):
    def bracket(a, b):
        low = math.floor((3 - 0.6 * a - 0.8 * b) * 50) / 50
        return sd.Censored(above=low, below=low + 0.02)

    result = sd.Campaign(flat(bracket), G, seed=seed).run(sd.Converged(0.1) | sd.Budget(40))
    assert_near(result.estimate, stats.norm.cdf(-3), cov=0.15)


def storms():
    """Only their extremes come together, which no rank correlation can say."""
    rows = fixed_data().standard_normal((5000, 2))
    rows[:40] = 3 + np.abs(rows[:40]) / 4
    return rows


@pytest.mark.parametrize("method", [sd.MonteCarlo(samples=200_000), None])
def test_paired_records_give_the_share_of_their_rows(method):
    model, rows = sd.Model(), storms()
    model.random(["wave", "surge"], sd.Empirical(rows))
    model.function("g", lambda wave, surge: 5.5 - wave - surge)
    assert_near(sd.estimate(model, G, method), np.mean(rows.sum(1) >= 5.5))
    drawn = model.sample(50)
    assert {*zip(drawn["wave"], drawn["surge"], strict=True)} <= set(map(tuple, rows))


@over_seeds
def test_so_does_a_campaign_on_them(seed):
    model, rows = sd.Model(), storms()
    model.random(["wave", "surge"], sd.Empirical(rows))
    model.surrogate("g", lambda wave, surge: 5.5 - wave - surge)
    result = sd.Campaign(model, G, seed=seed).run(sd.Converged() | sd.Budget(40))
    assert_near(result.estimate, np.mean(rows.sum(1) >= 5.5))


def test_a_table_needs_a_name_for_each_column():
    with pytest.raises(InputError, match="a name for each column"):
        sd.Model().random("wave", sd.Empirical(storms()))


def undefined_beyond(limit, kind):
    model = standard("a", "b")
    g = lambda a, b: 2.428 - a + 0 * (limit - b) ** 0.5  # noqa: E731
    if kind == "function":
        model.function("g", g)
    else:
        model.surrogate("g", lambda a, b: g(a, b) if b < limit else math.nan)
    return model


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("function", None),
        ("function", sd.ImportanceSampling()),
        ("function", sd.SubsetSimulation()),
        ("simulator", sd.ImportanceSampling()),
        ("simulator", sd.CrossEntropy()),
    ],
)
def test_a_remote_region_with_no_value_does_not_end_the_estimate(kind, method):
    assert_near(sd.estimate(undefined_beyond(5.2, kind), G, method), 7.6e-3, cov=0.15)


def test_a_sample_in_that_region_is_counted_as_unexplored():
    estimate = sd.estimate(undefined_beyond(4, "function"), G, sd.MonteCarlo(samples=10**6))
    assert_near(estimate, 7.6e-3)
    assert estimate.unexplored_parts["undefined"] == pytest.approx(stats.norm.sf(4), rel=0.8)


def test_a_likely_one_is_still_an_error():
    with pytest.raises(EvaluationError, match=r"(?i)nan"):
        sd.estimate(undefined_beyond(2, "function"), G, sd.MonteCarlo(samples=10**5))


def test_round_off_has_no_sobol_indices():
    model = standard("a", "b")
    model.function("g", lambda a, b: torch.sin(a) ** 2 + torch.cos(a) ** 2 + (b + 0.1) - b)
    with pytest.raises(InputError, match="does not vary"):
        sd.sobol_indices(model, "g")


def test_many_survivors_under_a_weibull_law_raise_no_warning():
    model = sd.Model()
    model.parameter("shape", sd.LogNormal(mean=3, cov=1))
    model.parameter("scale", sd.LogNormal(mean=5000, cov=2))
    model.random("life", lambda shape, scale: sd.Weibull(shape=shape, scale=scale))
    model.function("g", lambda life: life - 50)
    model.measurement("test", of="life")
    results = [230.0, 410.0, 620.0, 800.0, 950.0, *[sd.Censored(above=1000)] * 400]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert 0 < sd.estimate(model.condition("test", results), G).value < 1e-2
