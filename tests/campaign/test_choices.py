"""Experiments that are valued in money, against quadrature."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks import lives
from benchmarks.lives import CHOICE, FAILURE, WORTHS
from seqdesign.cli.main import main
from seqdesign.report.page import render
from tests.helpers import flat, over_seeds, warned


def worth_by_quadrature(noise_std):
    variance = 1 / (1.5**-2 + noise_std**-2)
    z = np.linspace(-8, 8, 3201)
    risks = 1e5 * ndtr((5.5 - 10 - (1.5**2 - variance) ** 0.5 * z) / (1 + variance) ** 0.5)
    return 500 - np.minimum(risks, 500) @ stats.norm.pdf(z) * 0.005


@pytest.mark.parametrize(("noise_std", "worth"), WORTHS.items())
def test_the_worth_of_a_test(noise_std, worth):
    (row,) = sd.Campaign(lives.tested_strength(noise_std), CHOICE).value_of_information()
    assert row["worth"] == pytest.approx(worth, rel=0.05)


def test_a_test_that_costs_more_than_it_is_worth_is_not_bought():
    result = sd.Campaign(lives.tested_strength(0.5, 430, lambda: 11), CHOICE).run()
    assert (result.stopped_by, result.decision, result.spent) == ("decided", "repair", {})
    assert result.expected_costs == pytest.approx({"leave": 627.7, "repair": 500}, rel=0.04)


def test_tests_that_pay_only_together_are_bought():
    """While a repair is far the better action, one weak test cannot change that."""
    choice = sd.Choice(leave=CHOICE.actions["leave"], repair=sd.Action(cost=100))
    campaign = sd.Campaign(lives.tested_strength(4.0, 4.0, lambda: 12), choice)
    assert campaign.value_of_information()[0]["worth"] < 4
    assert campaign.run().decision == "leave" and "further ones" in campaign.experiments[0].purpose


def test_a_pending_test_lowers_the_worth_of_the_next():
    campaign = sd.Campaign(lives.tested_strength(3.0), CHOICE)
    campaign.ask()
    second = worth_by_quadrature(3 / 2**0.5) - worth_by_quadrature(3.0)
    assert campaign.value_of_information()[0]["worth"] == pytest.approx(second, abs=20)


def test_a_test_that_is_no_longer_available_is_not_bought():
    model = lives.tested_strength(3.0, 400, lambda: 11)
    model.measurement("old", of="strength", noise_std=0.1, available=False)
    assert not sd.Campaign(model, CHOICE).run().spent


def test_each_action_may_have_a_failure_of_its_own():
    model = lives.tested_strength(0.5, 1000)
    model.function("braced", lambda margin: margin + 1.5)
    brace = sd.Action(cost=200, failure=sd.Failure("braced"), failure_cost=1e5)
    result = sd.Campaign(model, sd.Choice(**CHOICE.actions, brace=brace)).result()
    assert result.decision == "brace"
    assert result.expected_costs["brace"] == pytest.approx(
        200 + 1e5 * ndtr(-6 / 3.25**0.5), rel=0.02
    )


def simulated(g, cost):
    model = flat(g, cost=cost)
    model.function("margin", lambda g: g)
    return model


@over_seeds
def test_a_hidden_mode_is_sought_before_a_risk_is_accepted(seed):
    model = simulated(lambda a, b: min(4 - a, 30 * (2.0 + 0.3 * a + 0.954 * b)), cost=0.5)
    result = sd.Campaign(model, CHOICE, seed=seed).run()
    assert (result.stopped_by, result.decision) == ("decided", "repair")


def test_runs_that_cost_more_than_the_repair_are_not_made():
    result = sd.Campaign(simulated(lambda a, b: 4 - a, cost=200), CHOICE).run()
    assert result.decision == "repair" and not result.spent
    assert warned(result.estimate, "cost too much") and json.dumps(
        result.to_dict(), allow_nan=False
    )


def test_a_choice_goes_through_the_file_and_the_report(tmp_path, capsys):
    path = tmp_path / "c.db"
    campaign = sd.Campaign(lives.tested_strength(0.5, 50, lambda: 11), CHOICE, path=path)
    assert campaign.run().decision == "leave" and campaign.history
    assert "The best action is leave." in render(campaign, "beam")
    assert main(["status", str(path)]) == 0
    assert "repair: 500" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: sd.Choice(leave=sd.Action()), "two or more"),
        (lambda: sd.Choice(a=sd.Action(), b=sd.Action(cost=1)), "nothing to learn"),
        (lambda: sd.Action(failure=FAILURE), "together"),
        (lambda: sd.Action(failure=sd.CVaR("g"), failure_cost=1), "must be a Failure"),
        (lambda: sd.Campaign(lives.tested_strength(1), CHOICE, stop=sd.Converged()), "a Budget"),
    ],
)
def test_bad_input_names_its_cure(act, message):
    with pytest.raises(sd.InputError, match=message):
        act()
