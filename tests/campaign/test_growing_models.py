"""A campaign file under the changes that users make to their models."""

import sqlite3
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.cli.main import main
from seqdesign.errors import CampaignFileError
from tests.helpers import assert_near, cheap, over_seeds, standard, warned

G = sd.Failure("g")


def with_outputs(*names, margin=lambda stress: 3 - stress):
    def solver(a, b):
        results = {"stress": 0.6 * a + 0.8 * b, "sag": 1.2 * a, "mass": 7.0 + b}
        return {name: results[name] for name in names} if len(names) > 1 else results["stress"]

    model = standard("a", "b")
    if len(names) > 1:
        model.surrogate("fe", solver, outputs=names)
    else:
        model.surrogate("stress", solver)
    model.function("g", margin)
    return model


def dump(path):
    with sqlite3.connect(path) as file:
        return list(file.iterdump())


@pytest.mark.parametrize("before", [("stress",), ("stress", "mass")])
def test_a_finished_campaign_stays_finished_with_one_more_output(tmp_path, before):
    first = sd.Campaign(with_outputs(*before), G, path=(path := tmp_path / "c.db")).run()
    contents = dump(path)
    grown = sd.Campaign(with_outputs("stress", "mass", "sag"), G, path=path)
    assert grown.estimate().value == pytest.approx(first.estimate.value, rel=0.05)
    assert dump(path) == contents  # A look changes nothing.
    grown.tell(1, {"sag": 0.0})
    assert grown.experiments[0].value.keys() == {*before, "sag"}
    again = grown.run()
    assert again.stopped_by == "converged"
    assert sum(again.estimate.calls.values()) == sum(first.estimate.calls.values())


@over_seeds
def test_a_quantity_of_the_new_output_is_learned_and_checked_afresh(tmp_path, seed):
    path = tmp_path / f"{seed}.db"
    sd.Campaign(with_outputs("stress"), G, path=path, seed=seed).run()
    both = with_outputs("stress", "sag", margin=lambda stress, sag: 3 - torch.maximum(stress, sag))
    campaign = sd.Campaign(both, G, path=path)
    old = len(campaign.experiments)
    result = campaign.run()
    truth = 1 - stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).cdf([3, 2.5])
    assert result.stopped_by == "converged"
    assert_near(result.estimate, truth)
    assert any(e.check == "corner" for e in campaign.experiments[old:])


def test_the_command_line_says_how_to_tell_a_new_output(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    sd.Campaign(with_outputs("stress"), G, path="c.db").run(sd.Budget(experiments=2))
    source = "from tests.campaign.test_growing_models import *\nquantity = G\n"
    Path("m.py").write_text(source + "model = with_outputs('stress', 'sag')")
    tell = ["tell", "c.db", "1", "--output", "sag=0.5"]
    assert main(tell) == 1 and "--model" in capfd.readouterr().err
    assert main([*tell, "--model", "m.py"]) == 0
    assert main(["tell", "c.db", "2", "--output", "sag=0.7"]) == 0


def sized(run, inputs, **variable):
    model = standard("a", "b")
    if "t" in inputs:
        model.design_variable("t", 2, 4, **variable)
    model.surrogate("g", run, inputs=list(inputs))
    return model.fix(t=3.0) if "t" in inputs else model


def margin(a, b, t=3.0):
    return t - 0.6 * a - 0.8 * b


@pytest.mark.parametrize(
    ("run", "variable"), [(margin, {}), (lambda a, b: margin(a, b), {"was": 3.0})]
)
def test_a_constant_becomes_a_design_variable(tmp_path, run, variable):
    sd.Campaign(sized(run, "ab"), G, path=(path := tmp_path / "c.db")).run()
    campaign = sd.Campaign(sized(margin, "abt", **variable), G, path=path)
    old = campaign.experiments
    assert {e.inputs["t"] for e in old} == {3.0}
    assert_near(campaign.run().estimate, stats.norm.cdf(-3))
    assert len(campaign.experiments) < 1.5 * len(old)
    thinner = sd.Campaign(sized(margin, "abt").fix(t=2.5), G, path=path)
    assert_near(thinner.run().estimate, stats.norm.cdf(-2.5))


def test_its_earlier_value_is_never_guessed(tmp_path):
    first = sd.Campaign(sized(lambda a, b: margin(a, b), "ab"), G, path=tmp_path / "c.db")
    first.run(sd.Budget(experiments=2))
    with pytest.raises(CampaignFileError, match="was="):
        sd.Campaign(sized(margin, "abt"), G, path=tmp_path / "c.db")


def with_coupon(**options):
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=0.3))
    model.surrogate("load", lambda a: a + a**2 / 20)
    model.function("g", lambda load, p: 3 - load - p)
    model.measurement("coupon", of="p", noise_std=0.2, **options)
    return model


def test_a_test_that_can_no_longer_be_bought_keeps_its_results(tmp_path):
    sd.Campaign(with_coupon(), G, path=(path := tmp_path / "c.db")).add("coupon", 0.4)
    with pytest.raises(CampaignFileError, match="available=False"):
        sd.Campaign(cheap(lambda a, p: 3 - a - p), G, path=path)
    campaign = sd.Campaign(with_coupon(available=False), G, path=path)
    campaign.run(sd.Budget(experiments=25))
    assert [e.value for e in campaign.experiments if e.name == "coupon"] == [0.4]
    assert all(e.name == "load" for e in campaign.ask(3))


def test_run_goes_on_without_a_test_that_has_no_function_and_says_that_it_would_help():
    campaign = sd.Campaign(with_coupon().condition("coupon", [0.1]), G)
    result = campaign.run(sd.Budget(experiments=40) | sd.Converged())
    assert result.stopped_by == "stalled" and result.estimate.value > 0
    assert warned(result.estimate, "'coupon' has no function to call, so it was left out")
    assert not warned(result.estimate, "Add a measurement")
    (request,) = campaign.ask()
    assert request.name == "coupon"
    campaign.run(sd.Budget(experiments=40) | sd.Converged())
    assert campaign.experiments[request.id - 1].state == "pending"


@over_seeds
def test_the_forecast_is_within_a_factor_of_two(seed):
    campaign = sd.Campaign(sized(margin, "ab"), G, seed=seed)
    at_first = campaign.experiments_needed()
    campaign.run(sd.Budget(experiments=6))
    midway = campaign.experiments_needed()
    campaign.run()
    total = len(campaign.experiments)
    assert total / 2 <= at_first <= 2 * total and (total - 6) / 2 <= midway <= 2 * (total - 6)
    assert campaign.experiments_needed() == 0


def test_an_estimate_that_happens_to_lie_on_its_target_does_not_forecast_endless_tests():
    model = cheap(lambda a, p: 3 - a - 0.3 * p)
    model.measurement("coupon", of="p", noise_std=0.5)
    mean = stats.norm.sf(3 / np.hypot(1, 0.3))
    campaign = sd.Campaign(model, G)
    campaign.run(sd.Decided(target=mean))
    assert 1 <= campaign.experiments_needed() <= 100
