import numpy as np
import openturns as ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import seqdesign as sd
from seqdesign.model.model import state_of
from seqdesign.probability.dependence import copula_correlation
from seqdesign.probability.foreign import as_distribution
from seqdesign.probability.sigma_points import SigmaPoints
from tests.helpers import standard

td = torch.distributions
FAMILIES = [sd.Normal, sd.LogNormal, sd.Gumbel, sd.Weibull, sd.Gamma, sd.Exponential, sd.Uniform]
MARGINALS = [
    *(family(mean=5, std=2) for family in FAMILIES),
    sd.Exponential(rate=3),
    sd.Beta(alpha=2, beta=5),
    sd.Uniform(low=-1, high=0),
    sd.Truncated(sd.Normal(mean=0, std=1), low=10, high=39),
    sd.Truncated(sd.Gumbel(loc=1, scale=1), low=0),
    sd.Mixture([sd.Normal(mean=0, std=1), sd.Normal(mean=9, std=0.1)], weights=[3, 1]),
    sd.Mixture([sd.LogNormal(mean=1, std=1), stats.gamma(3)]),
    stats.t(5, loc=2),
    stats.Normal(mu=1, sigma=2),
    td.Normal(1.0, 2.0),
    td.Gamma(2.0, 3.0),
    td.StudentT(4.0),
]


def test_known_parameters():
    lognormal, gumbel = sd.LogNormal(mean=500, std=270), sd.Gumbel(loc=10, scale=2)
    assert [lognormal.log_mean, lognormal.log_std] == pytest.approx([6.08667, 0.505848], rel=2e-6)
    assert [gumbel.mean, gumbel.std] == pytest.approx([11.15443, 2.56510], rel=2e-6)
    assert sd.Normal(mean=-1, cov=0.1).std == pytest.approx(0.1)
    cut = sd.Truncated(sd.Normal(mean=0, std=1), low=10, high=39)
    assert float(cut.pdf(10.1)) == pytest.approx(3.696353, rel=1e-6)


@pytest.mark.parametrize("source", MARGINALS, ids=lambda source: type(source).__name__)
def test_far_tails_are_finite_and_map_back(source):
    marginal = as_distribution(source)
    u = np.array([-20, -9, -2, 0.3, 2, 9, 20])
    x = marginal.from_normal(u).numpy()
    assert np.isfinite(x).all() and (np.diff(x) >= 0).all()
    resolved = np.abs(marginal.from_normal(u * 1.001).numpy() - x) > 1e-9 * np.abs(x)
    assert resolved[2:5].all()
    assert marginal.to_normal(x).numpy()[resolved] == pytest.approx(u[resolved], abs=1e-6)


@pytest.mark.parametrize("source", MARGINALS, ids=lambda source: type(source).__name__)
def test_gradient_agrees_with_density(source):
    marginal, u = as_distribution(source), torch.tensor([-1.5, 0.2, 2.0], dtype=torch.float64)
    x = marginal.from_normal(u.requires_grad_())
    (slope,) = torch.autograd.grad(x.sum(), u)
    expected = stats.norm.pdf(u.detach()) / marginal.pdf(x.detach()).numpy()
    assert slope.numpy() == pytest.approx(expected, rel=1e-4)


@given(st.sampled_from(FAMILIES), st.floats(1e-9, 1e9), st.floats(0.01, 0.9))
def test_moments_are_those_asked_for(family, mean, cov):
    u = np.linspace(-10, 10, 2001)
    x, density = family(mean=mean, cov=cov).from_normal(u).numpy() / mean, stats.norm.pdf(u)
    assert integrate.trapezoid(x * density, u) == pytest.approx(1, rel=1e-6)
    assert integrate.trapezoid((x - 1) ** 2 * density, u) == pytest.approx(cov**2, rel=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (sd.Weibull(mean=3, std=1), ot.WeibullMinMuSigma(3, 1, 0)),
        (sd.Gumbel(mean=3, std=1), ot.GumbelMuSigma(3, 1)),
        (sd.Beta(mean=3, std=1, low=1, high=8), ot.BetaMuSigma(3, 1, 1, 8)),
    ],
)
def test_quantiles_match_openturns(ours, theirs):
    for level in (1e-6, 0.3, 0.999):
        expected = theirs.getDistribution().computeQuantile(level)[0]
        assert float(ours.quantile(level)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.Normal(mean=0, std=-1), "std must be positive"),
        (lambda: sd.Normal(mean=0, cov=0.1), "cov times the mean"),
        (lambda: sd.Normal(mean=1, std=1, cov=1), "one of std= and cov="),
        (lambda: sd.LogNormal(mean=-1, std=1), "mean must be positive"),
        (lambda: sd.Uniform(low=1, high=1), "high - low"),
        (lambda: sd.Beta(mean=0.5, std=0.6), "std must be below"),
        (lambda: sd.Truncated(sd.LogNormal(mean=1, std=1), high=-1), "no probability"),
        (lambda: as_distribution(stats.norm), "not a distribution"),
        (lambda: as_distribution(stats.norm(0, -1)), "impossible"),
        (lambda: as_distribution(td.VonMises(0.0, 1.0)), "no inverse CDF"),
    ],
)
def test_impossible_distributions_are_refused(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()


def test_nataf_for_two_lognormals():
    pair = [sd.LogNormal(log_mean=0, log_std=1)] * 2
    assert copula_correlation("ab", pair, 0.5, "pearson")[0, 1] == pytest.approx(0.620115, abs=1e-6)
    with pytest.raises(ValueError, match=r"-0\.367879"):
        copula_correlation("ab", pair, -0.5, "pearson")


@pytest.mark.parametrize("kind", ["pearson", "spearman"])
def test_samples_have_the_correlation(kind):
    model, count = sd.Model(), 100_000
    model.random("a", sd.Gumbel(mean=1, std=1))
    model.random("b", sd.Uniform(low=0, high=1))
    model.correlate(["a", "b"], 0.7, kind=kind)
    drawn = model.sample(count)
    measured = getattr(stats, f"{kind}r")(drawn["a"], drawn["b"]).statistic
    assert measured == pytest.approx(0.7, abs=5 * (1 - 0.7**2) / count**0.5)


def test_correlations_that_cannot_hold_together_change_nothing():
    model = standard("a", "b", "c")
    model.correlate(["a", "b"], 0.9)
    with pytest.raises(ValueError, match="positive definite"):
        model.correlate(["b", "c"], 0.9)
    assert state_of(model).graph.correlation(["b", "c"])[0, 1] == 0


@pytest.mark.parametrize("dimension", [1, 2, 6])
def test_sigma_points_are_exact_for_a_linear_function(dimension):
    sigma, slopes = SigmaPoints(dimension), np.arange(1, dimension + 1)
    assert sigma.moments(2 + sigma.points @ slopes) == pytest.approx((2, slopes @ slopes))
