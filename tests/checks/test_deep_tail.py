"""A CVaR is supported by runs deep in its tail, and says how much of it is not."""

import math

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from tests.helpers import assert_near, fixed_data, flat, over_seeds, warned

TAIL = sd.CVaR("g", 0.99)


def excess_over(edge):
    """Return the mean excess of a standard normal over an edge."""
    return stats.norm.pdf(edge) - edge * stats.norm.sf(edge)


PLAIN = stats.norm.pdf(stats.norm.isf(0.01)) / 0.01  # the CVaR of a standard normal


@pytest.mark.parametrize("sign", [1, -1], ids=["upper", "lower"])
@over_seeds
def test_a_tail_that_steepens_past_its_var_is_not_called_safe(sign, seed):
    model = flat(lambda a: sign * (a + 30 * max(a - 3.3, 0)), "a")
    quantity = TAIL if sign > 0 else sd.CVaR("g", 0.01, "lower")
    truth = sign * (PLAIN + 30 * excess_over(3.3) / 0.01)
    result = sd.Campaign(model, quantity, seed=seed).run(sd.Decided(sign * 2.8) | sd.Budget(40))
    assert result.decision == ("above" if sign > 0 else "below")
    assert_near(result.estimate, truth)


@over_seeds
def test_a_converged_tail_has_hardly_any_extrapolation(seed):
    campaign = sd.Campaign(flat(lambda a: a, "a"), TAIL, seed=seed)
    result = campaign.run()
    assert result.stopped_by == "converged" and max(e.value for e in campaign.experiments) > 4
    assert result.estimate.extrapolated < 2e-4 and "worse than any run" in result.details()
    assert_near(result.estimate, PLAIN, cov=0.01)


@over_seeds
def test_each_side_of_a_tail_is_run_deeply(seed):
    model = flat(lambda a: abs(a) + 30 * max(-a - 3.6, 0), "a")
    result = sd.Campaign(model, sd.CVaR("g", 0.98), seed=seed).run(
        sd.Converged(0.01) | sd.Budget(40)
    )
    assert_near(result.estimate, PLAIN + 30 * excess_over(3.6) / 0.02, cov=0.02)


def test_a_tail_that_is_infinite_is_refused_and_its_runs_are_kept():
    campaign = sd.Campaign(flat(lambda a: math.inf if a > 3.5 else a, "a"), TAIL)
    with pytest.raises(sd.InputError, match="can be infinite"):
        campaign.run()
    assert math.inf in [e.value for e in campaign.experiments]


def test_a_tail_that_is_censored_does_not_converge():
    model = flat(lambda a: sd.Censored(above=3) if a > 3 else a, "a")
    result = sd.Campaign(model, TAIL).run(sd.Converged() | sd.Budget(20))
    assert result.stopped_by != "converged" and result.estimate.interval()[1] > PLAIN + 1


def test_the_extrapolated_share_of_a_table_is_that_of_the_closed_form():
    a = np.r_[fixed_data().uniform(-2, 2, 10), 2.6]
    model = flat(lambda a: a, "a").condition("g", a, at={"a": a})
    estimate = sd.estimate(model, TAIL, sd.SurrogateOnly())
    part = excess_over(2.6) / 0.01
    assert estimate.extrapolated == pytest.approx(part / PLAIN, rel=0.1)
    low, high = estimate.interval()
    assert PLAIN - 1.5 * part < low < PLAIN and high > PLAIN + 20 * part
    assert warned(estimate, "worse than any run")
    assert sd.estimate(model, sd.VaR("g", 0.99), sd.SurrogateOnly()).extrapolated is None


@over_seeds
def test_a_knee_between_the_var_and_the_deepest_run_is_found(seed):
    def loss(*x):
        return sum(x) / 2 + 8 * max(sum(x) / 2 - 2.65, 0)

    def excess(start):
        return stats.norm.pdf(start) - start * stats.norm.sf(start)

    var = stats.norm.ppf(0.99)
    straight, tail = var + excess(var) / 0.01, sd.CVaR("g", 0.99)
    truth = straight + 8 * excess(2.65) / 0.01
    campaign = sd.Campaign(flat(loss, "abcd"), tail, seed=seed)
    assert campaign.run(sd.Decided((straight + truth) / 2) | sd.Budget(60)).decision == "above"
    assert campaign.run().estimate.value == pytest.approx(truth, rel=0.04)
    assert any(e.check == "tail" for e in campaign.experiments)
