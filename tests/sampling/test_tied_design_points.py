"""Design points of parameters that tests tie together, against quadrature of their posterior."""

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from tests.helpers import standard, unknown, warned

G = sd.Failure("g")
GRID = np.linspace(-8, 8, 32_001)
PROOF, SCATTER = -0.5, 0.02
PROVEN = stats.norm.pdf(GRID) * stats.norm.cdf((GRID - PROOF) / SCATTER)  # the strength's posterior


def strength(p, q):
    """Standard normal under the priors."""
    return 0.6 * p + 0.8 * q


def margin(a, p, q):
    return 4 - a + 2 * strength(p, q)


def survives(p, q):
    return torch.distributions.Bernoulli(torch.special.ndtr((strength(p, q) - PROOF) / SCATTER))


def declared(g, simulated):
    model = unknown(standard("a"), "p", "q")
    if simulated:
        model.surrogate("g", g, vectorized=True)
    else:
        model.function("g", g)
    return model


def proof_loaded(g, simulated=False):
    model = declared(g, simulated)
    model.measurement("proof", likelihood=survives)
    return model.condition("proof", True)


def exact(density, loads):
    """The index and the value on GRID, if `a` fails at `loads` and the value has this density."""
    below = (np.cumsum(density) - density / 2) / density.sum()
    indices = np.hypot(loads, stats.norm.ppf(below))
    return np.nanmin(indices), GRID[np.nanargmin(indices)]


@pytest.mark.parametrize(
    ("simulated", "method"),
    [(False, sd.SurrogateOnly()), (True, sd.CrossEntropy()), (True, sd.ActiveLearning())],
    ids=["cheap", "sampled", "campaign"],
)
def test_a_strength_that_a_proof_load_rules_out_is_no_design_value(simulated, method):
    (point,) = sd.estimate(proof_loaded(margin, simulated), G, method).design_points
    index, value = exact(PROVEN, 4 + 2 * GRID)
    assert point.reliability_index == pytest.approx(index, abs=0.03)
    assert strength(point.inputs["p"], point.inputs["q"]) == pytest.approx(value, abs=0.04)
    assert margin(**point.inputs) == pytest.approx(0, abs=0.03)
    assert point.alpha["a"] < 0 < point.alpha["p"] < point.alpha["q"]


@pytest.mark.parametrize(("offset", "slope", "side"), [(10, -2, 1), (-2, 1, -1)])
def test_far_in_the_posterior_s_tail_and_where_the_medians_fail(offset, slope, side):
    model = proof_loaded(lambda a, p, q: offset - a + slope * strength(p, q))
    (point,) = sd.estimate(model, G).design_points
    index, _ = exact(PROVEN, offset + slope * GRID)
    assert point.reliability_index == pytest.approx(side * index, abs=0.03)


def test_two_modes_share_the_probability():
    points = sd.estimate(proof_loaded(lambda a, p, q: margin(abs(a), p, q)), G).design_points
    index, value = exact(PROVEN, 4 + 2 * GRID)
    assert [point.share for point in points] == pytest.approx([0.5, 0.5], abs=0.05)
    assert [point.reliability_index for point in points] == pytest.approx([index] * 2, abs=0.03)
    loads = sorted(point.inputs["a"] for point in points)
    assert loads == pytest.approx(np.array([-1, 1]) * (4 + 2 * value), abs=0.08)


def test_it_stays_on_a_ridge_whose_two_ends_fail_alike():
    model = declared(lambda a, p, q: 4 - a - 1.5 * q + 0 * p, simulated=False)
    model.function("bend", lambda p, q: q - p**2 / 2)
    model.measurement("gauge", of="bend", noise_std=0.03)
    (point,) = sd.estimate(model.condition("gauge", -0.5), G).design_points
    p, q = GRID[::10, None], GRID[::10]
    joint = stats.norm.pdf(p) * stats.norm.pdf(q) * stats.norm.pdf(q - p**2 / 2, -0.5, 0.03)
    index, _ = exact(np.interp(GRID, q, joint.sum(0)), 4 - 1.5 * GRID)
    assert point.reliability_index == pytest.approx(index, abs=0.03)
    assert point.inputs["q"] - point.inputs["p"] ** 2 / 2 == pytest.approx(-0.5, abs=0.09)


def test_form_warns_if_the_tests_rule_out_its_design_point():
    assert warned(sd.estimate(proof_loaded(margin), G, sd.FORM()), "far from normal")


def test_failures_that_the_tests_rule_out_do_not_narrow_monte_carlo_s_interval():
    truth = PROVEN @ stats.norm.sf(4 + 2 * GRID) / PROVEN.sum()
    model = proof_loaded(margin, simulated=True)
    for seed in range(5):  # about one failure is expected in each
        estimate = sd.estimate(model, G, sd.MonteCarlo(), seed=seed)
        low, high = estimate.interval()
        assert low < truth < high < 100 * truth
        assert estimate.design_points == ()


def test_a_mild_proof_load_that_rules_out_only_the_design_point_is_allowed_for():
    model = declared(lambda a, p, q: 8 - a + 2 * strength(p, q), simulated=False)
    mild = -1.5  # 93% of the structures survive it

    def passes(p, q):
        return torch.distributions.Bernoulli(torch.special.ndtr((strength(p, q) - mild) / SCATTER))

    model.measurement("proof", likelihood=passes)
    (point,) = sd.estimate(model.condition("proof", True), G).design_points
    index, _ = exact(stats.norm.pdf(GRID) * stats.norm.cdf((GRID - mild) / SCATTER), 8 + 2 * GRID)
    assert point.reliability_index == pytest.approx(index, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_flank_of_a_curved_mode_is_no_mode_after_a_test_that_says_little(seed):
    def passes(p, q):
        return torch.distributions.Bernoulli(logits=12 - strength(p, q))

    model = declared(lambda a, p, q: 3.6 - a / 2 - q - torch.exp(p / 2), simulated=False)
    model.measurement("proof", likelihood=passes)
    (point,) = sd.estimate(model.condition("proof", True), G, seed=seed).design_points
    index = np.hypot(GRID, (3.6 - np.exp(GRID / 2)) / np.hypot(0.5, 1)).min()
    assert point.reliability_index == pytest.approx(index, abs=0.03)
