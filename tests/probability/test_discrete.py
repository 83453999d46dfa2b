"""Discrete distributions, point masses, shifts and tables, against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from seqdesign.probability.foreign import as_distribution
from seqdesign.probability.tabulated import tabulated
from tests.helpers import fixed_data

U = fixed_data().uniform(-5, 5, 400)
TD = torch.distributions


def double(x):
    return torch.tensor(x, dtype=torch.float64)


@pytest.mark.parametrize(
    ("source", "same"),
    [
        (stats.poisson(3), stats.poisson(3)),
        (stats.nbinom(3, 0.2, loc=-10), stats.nbinom(3, 0.2, loc=-10)),
        (stats.Binomial(n=10, p=0.2), stats.binom(10, 0.2)),
        (TD.Poisson(double(40.0)), stats.poisson(40)),
        (TD.Binomial(8, double(0.3)), stats.binom(8, 0.3)),
        (TD.Bernoulli(double(0.3)), stats.bernoulli(0.3)),
        (TD.Geometric(double(0.3)), stats.geom(0.3, loc=-1)),
        (TD.NegativeBinomial(3, double(0.25)), stats.nbinom(3, 0.75)),
        (TD.Categorical(double([0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
        (stats.rv_discrete(values=([0, 1, 2], [0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
        (sd.Discrete([2, 0, 1, 1], [0.25] * 4), stats.binom(2, 0.5)),
        (sd.Empirical([1, 0, 2, 1]), stats.binom(2, 0.5)),
        (sd.Mixture([0, 1, 2], weights=[1, 2, 1]), stats.binom(2, 0.5)),
        (sd.Truncated(stats.geom(0.3), low=2.5), stats.geom(0.3, loc=2)),
        (sd.Truncated(stats.geom(0.3), low=3), stats.geom(0.3, loc=2)),
    ],
)
def test_a_count_agrees_with_scipy(source, same):
    law, values = as_distribution(source), same.ppf(ndtr(U))
    assert not law.continuous
    assert law.from_normal(U).tolist() == tabulated(law).from_normal(U).tolist() == values.tolist()
    assert law.cdf(values + 0.5).numpy() == pytest.approx(same.cdf(values))
    assert law.pdf(values).numpy() == pytest.approx(same.pmf(values))
    assert (law.mean, law.std) == pytest.approx((same.mean(), same.std()), rel=2e-3)


def test_a_count_is_exact_where_scipy_gives_up():
    k = float(as_distribution(stats.poisson(3)).from_normal(12.0))
    assert stats.poisson(3).sf(k) <= ndtr(-12) < stats.poisson(3).sf(k - 1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.floats(1e-4, 0.9999))
def test_a_point_mass_is_hit_exactly_and_as_often_as_it_should_be(at, weight):
    law = sd.Mixture([at, sd.Normal(mean=0, std=1)], weights=[weight, 1 - weight])
    start, p = (1 - weight) * ndtr(at), ndtr(U)
    below, above = p < start, p > start + weight
    expected = np.full(len(U), at)
    expected[below] = stats.norm.ppf(p[below] / (1 - weight))
    expected[above] = stats.norm.isf(ndtr(-U[above]) / (1 - weight))
    x = law.from_normal(U).numpy()
    assert x == pytest.approx(expected, abs=1e-7)
    assert (x[~(below | above)] == at).all()


@pytest.mark.parametrize(
    "source",
    [
        stats.truncnorm(-3, np.inf, 3, 1),
        stats.triang(0.3, 295, 10),
        stats.t(3),
        sd.Gamma(mean=2, cov=2),
        sd.Mixture([0, sd.Gumbel(mean=50, cov=0.2)], weights=[0.999, 0.001]),
        sd.Mixture([sd.Truncated(stats.norm(), low=-1, high=2), sd.LogNormal(mean=8, cov=0.2)]),
    ],
)
def test_a_table_is_exact_into_the_tails_and_asks_the_distribution_no_more(source, monkeypatch):
    law, u = as_distribution(source), np.r_[U, -11.3, 11.3, 20.0]
    table = tabulated(law)
    assert table.from_normal(u).numpy() == pytest.approx(law.from_normal(u), rel=1e-7, abs=1e-12)
    monkeypatch.setattr(law, "from_normal", None)
    assert table.from_normal(U.clip(-4, 4)).isfinite().all()


@pytest.mark.parametrize("family", [sd.LogNormal, sd.Weibull, sd.Gamma])
@pytest.mark.parametrize("shift", [-4, 7])
def test_a_shift_is_the_least_value_and_part_of_the_mean(family, shift):
    law, plain = family(mean=10, std=1.5, shift=shift), family(mean=10 - shift, std=1.5)
    assert (law.mean, law.std) == pytest.approx((10, 1.5))
    assert law.from_normal(U).numpy() == pytest.approx(plain.from_normal(U).numpy() + shift)
    assert law.to_normal(law.from_normal(U)).numpy() == pytest.approx(U, abs=1e-6)
    with pytest.raises(sd.InputError, match="mean - shift"):
        family(mean=10, std=1, shift=10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.Discrete([1, 2], [0.5, 0.6]), "sum to 1"),
        (lambda: sd.Discrete([1, 2], [1.0]), "one probability for each"),
        (lambda: sd.Discrete(["low", "high"]), "list of numbers"),
        (lambda: sd.Empirical([1.0, np.nan, 2.0]), "1 samples are not finite"),
        (lambda: sd.Empirical(np.ones((3, 2, 2))), "one column"),
    ],
)
def test_bad_ones_are_refused(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()
