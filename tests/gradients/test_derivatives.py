"""The derivatives of an answer, against closed forms."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from seqdesign.report.page import render
from tests.helpers import standard

FAILURE = sd.Failure("g")


def assert_derivatives(found, truths, within=0.05):
    for name, truth in truths.items():
        derivative = found[name]
        assert derivative.value == pytest.approx(truth, rel=within), name
        assert abs(derivative.value - truth) < 4 * derivative.std + 0.003 * abs(truth), name


def differences(function, **at):
    def shifted(name, step):
        return function(**(at | {name: at[name] + step}))

    return {k.replace("_", "."): (shifted(k, 1e-5) - shifted(k, -1e-5)) / 2e-5 for k in at}


def resisting(kind="function", **options):
    model = sd.Model()
    model.design_variable("d", 1, 4)
    model.random("r", sd.LogNormal(mean=5, std=0.6))
    model.random("s", sd.LogNormal(mean=4, std=0.8))
    getattr(model, kind)("g", lambda d, r, s: d * r - s, **options)
    return model


def probability(d, r_mean=5, r_std=0.6, s_mean=4, s_std=0.8):
    r, s = math.log1p((r_std / r_mean) ** 2), math.log1p((s_std / s_mean) ** 2)
    return ndtr(-(math.log(d * r_mean / s_mean) + (s - r) / 2) / math.sqrt(r + s))


TRUTHS = differences(probability, d=1.8, r_mean=5, r_std=0.6, s_mean=4, s_std=0.8)


def test_a_probability_by_a_design_variable_and_by_each_moment():
    model = resisting()
    model.random("idle", sd.Normal(mean=0, std=1))
    found = sd.derivatives(model.fix(d=1.8), FAILURE)
    assert list(found) == [*TRUTHS, "idle.mean", "idle.std"]
    assert_derivatives(found, TRUTHS)
    assert (found["idle.std"].value, found["idle.std"].std) == (0, 0)
    assert "effect of 1% more" in repr(found)
    assert json.loads(json.dumps(found.to_dict()))["derivatives"]["d"]["at"] == 1.8


@pytest.mark.parametrize("d", [1, 4])
def test_at_the_end_of_a_range_the_difference_is_one_sided(d):
    found = sd.derivatives(resisting().fix(d=d), FAILURE, by=["d"])
    assert_derivatives(found, differences(probability, d=d), within=0.08)


@pytest.mark.parametrize("kind", [sd.VaR, sd.CVaR])
@pytest.mark.parametrize("side", [1, -1])
def test_a_tail(kind, side):
    model = sd.Model()
    model.design_variable("d", 0, 3)
    model.random("a", sd.Normal(mean=2, std=0.5))
    model.random("b", sd.Normal(mean=0, std=1))
    model.function("y", lambda d, a, b: d * a + b)
    score = stats.norm.ppf(0.99)
    depth = side * (score if kind is sd.VaR else stats.norm.pdf(score) / 0.01)

    def tail(d, a_mean, a_std):
        return d * a_mean + depth * math.hypot(d * a_std, 1)

    quantity = kind("y", 0.99) if side > 0 else kind("y", 0.01, tail="lower")
    found = sd.derivatives(model.fix(d=2), quantity)
    assert_derivatives(found, differences(tail, d=2, a_mean=2, a_std=0.5))


def test_a_jump_and_a_bound_that_move_have_derivatives_too():
    model = sd.Model()
    model.design_variable("d", 0, 2)
    model.random("a", sd.Uniform(low=0, high=1))
    model.function("g", lambda d, a: torch.where(a > d, -1.0, 1.0))

    def beyond(d, a_mean, a_std):
        return 0.5 + (a_mean - d) / (a_std * 12**0.5)

    truths = differences(beyond, d=0.9, a_mean=0.5, a_std=12**-0.5)
    assert_derivatives(sd.derivatives(model.fix(d=0.9), FAILURE), truths)


def test_with_a_parameter_it_is_the_derivative_of_the_mean_probability():
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=1))
    model.measurement("test", of="p", noise_std=1)
    model.function("g", lambda a, p: 4 - a - p)
    found = sd.derivatives(model.condition("test", 1.0), FAILURE)
    truths = differences(
        lambda a_mean, a_std: ndtr((a_mean - 3.5) / (a_std**2 + 0.5) ** 0.5), a_mean=0, a_std=1
    )
    assert_derivatives(found, truths, within=0.07)


def test_a_life_with_a_fresh_load():
    model = sd.Model()
    model.time("year", range(1, 6))
    model.design_variable("d", 2, 5)
    model.random("load", sd.Normal(mean=0, std=1), each="year")
    model.function("g", lambda d, load: d - load)
    truths = differences(lambda d, load_mean: 1 - ndtr(d - load_mean) ** 5, d=3.5, load_mean=0)
    assert_derivatives(sd.derivatives(model.fix(d=3.5), FAILURE, by=truths), truths)


def test_the_moments_of_a_field():
    at = np.linspace(0, 1, 40)
    model = sd.Model()
    model.field("f", sd.Normal(mean=1, std=0.2), at=at, length=0.5)
    model.function("g", lambda f: 1.5 - f.mean(-1))
    share = np.exp(-(((at[:, None] - at) / 0.5) ** 2)).mean() ** 0.5
    truths = differences(
        lambda f_mean, f_std: ndtr((f_mean - 1.5) / (f_std * share)), f_mean=1, f_std=0.2
    )
    assert_derivatives(sd.derivatives(model, FAILURE), truths)


def test_a_design_variable_that_the_runs_never_varied_says_so_and_makes_no_run():
    calls = []
    model = resisting()
    model.surrogate("h", lambda d, r, s: calls.append(d) or d * r - s)
    trained = sd.train(model.fix(d=1.8), 24)
    found = sd.derivatives(trained, sd.Failure("h"), by=["d", "s.mean"])
    assert len(calls) == 24
    assert math.isnan(found["d"].value) and found["d"].std == math.inf
    assert "never varied" in found["d"].note and "never varied" in repr(found)
    assert_derivatives(found, {"s.mean": TRUTHS["s.mean"]}, within=0.15)
    d = torch.tensor(1.8, requires_grad=True)
    with pytest.raises(sd.SeqdesignError, match="never varied"):
        sd.differentiable(trained, sd.Failure("h"))(d=d).backward()


def test_one_that_they_hardly_varied_has_a_wide_error():
    trained = sd.train(resisting("surrogate", noise_std=0.01).fix(d=1.8), 24)
    known = trained.condition("g", 1.8001 * 5 - 4, at={"d": 1.8001, "r": 5, "s": 4})
    derivative = sd.derivatives(known, FAILURE, by=["d"])["d"]
    assert abs(derivative.value - TRUTHS["d"]) < 3 * derivative.std < math.inf


def test_a_simulators_own_gradient_gives_it_and_the_report_shows_it():
    campaign = sd.Campaign(resisting("surrogate", gradients=True).fix(d=1.8), FAILURE)
    campaign.run(sd.Converged() | sd.Budget(14))
    assert_derivatives(sd.derivatives(campaign.model, FAILURE), TRUTHS, within=0.1)
    page = render(campaign, "a bar")
    assert "What would change the answer" in page and ">s.std</td>" in page


def test_bad_names_are_refused():
    with pytest.raises(sd.InputError, match=r"'r\.mean'"):
        sd.derivatives(resisting().fix(d=2), FAILURE, by=["r.maen"])
    with pytest.raises(sd.InputError, match="has no value"):
        sd.derivatives(resisting(), FAILURE)
    with pytest.raises(sd.InputError, match="must lie from 1 to 4"):
        sd.differentiable(resisting(), FAILURE)(d=5)


def test_a_loss_of_ones_own_goes_backward_through_the_probability():
    function = sd.differentiable(resisting(), FAILURE)
    raw = torch.tensor([1.5, 1.8]).log().requires_grad_()
    found = function(d=raw.exp())
    found.log().sum().backward()
    truths = [d * differences(probability, d=d)["d"] / probability(d) for d in (1.5, 1.8)]
    assert found.tolist() == pytest.approx([probability(1.5), probability(1.8)], rel=0.06)
    assert raw.grad.tolist() == pytest.approx(truths, rel=0.08)
    assert function.estimate.value == found[1]


def test_it_warns_at_a_design_far_from_the_runs():
    trained = sd.train(resisting("surrogate", gradients=True).fix(d=1.2), 8)
    with pytest.warns(UserWarning) as caught:
        sd.differentiable(trained, FAILURE)(d=3)
    assert any("only roughly at this design" in str(each.message) for each in caught)
