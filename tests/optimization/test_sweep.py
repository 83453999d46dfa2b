"""Curves against closed forms."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import seqdesign as sd
from seqdesign.cli.main import main
from tests.helpers import over_seeds, standard, unknown, warned

G = sd.Failure("g")


def loaded(g, inputs="a", parameters=""):
    model = unknown(standard(*inputs), *parameters)
    model.design_variable("load", 0, 10, unit="k$N$")
    model.surrogate("g", g, inputs=["load", *inputs, *parameters], vectorized=True)
    return model


def linear(load, a):
    return 10 - load - a


def assert_follows(curve, truths, rel=0.1):
    assert [estimate.value for estimate in curve] == pytest.approx(truths, rel=rel)
    assert all(
        abs(e.value - truth) < 4 * e.std < 0.25 * truth
        for e, truth in zip(curve, truths, strict=True)
    )


def test_a_fragility_curve_costs_half_as_much_as_a_campaign_at_each_value():
    model = loaded(lambda load, a, b: np.log(10 / load) - 0.3 * a - 0.4 * b, "ab")
    values = np.geomspace(1, 10, 9)
    curve = sd.sweep(model, G, over="load", values=values)
    assert_follows(curve, stats.norm.sf(2 * np.log(10 / values)))
    assert curve.stopped_by == "converged" and not curve.warnings
    assert curve.calls["g"] <= 45  # One value alone takes 10 to 12 runs.
    assert (
        "chance of being found" in curve[0].guarantee
        and "only between those values" in curve[1].guarantee
    )


def test_a_steep_mode_that_matters_only_at_the_rare_end_is_found():
    model = loaded(lambda load, a: np.minimum(linear(load, a), 40 * (a + 5 - load / 4)))
    values = np.array([5.5, 7, 9])
    curve = sd.sweep(model, G, "load", values)
    assert_follows(curve, stats.norm.sf(10 - values) + stats.norm.sf(5 - values / 4))


def test_a_probability_that_is_nil_is_only_bounded():
    curve = sd.sweep(loaded(linear), G, "load", [0, 7])
    assert curve.stopped_by == "converged" and curve.calls["g"] < 25
    assert curve[0].interval()[1] + curve[0].unexplored < 1e-9
    assert_follows(curve[1:], [stats.norm.sf(3)])


def test_the_band_over_a_parameter_that_only_a_lab_measures(tmp_path):
    model = loaded(lambda load, a, p: linear(load, a) - 0.2 * p, parameters="p")
    model.measurement("gauge", of="p", noise_std=0.1, cost=0.01)
    with sd.Campaign(model.fix(load=7), G, path=tmp_path / "c.db") as campaign:
        while (request := campaign.ask()[0]).name == "g":
            load, a, p = request.inputs.values()
            campaign.tell(request.id, linear(load, a) - 0.2 * p)
        curve = sd.sweep(model, G, "load", [7, 8], path=tmp_path / "c.db")
        assert [e for e in campaign.experiments if e.name == "gauge"] == [request]
    assert (
        curve.stopped_by == "stalled" and curve.calls["g"] < 40 and not warned(curve, "not passed")
    )
    for estimate, beta in zip(curve, (3, 2), strict=True):
        assert estimate.value == pytest.approx(stats.norm.sf(beta / 1.04**0.5), rel=0.06)
        ends = stats.norm.sf([beta + 0.392, beta - 0.392])
        assert estimate.interval() == pytest.approx(ends, rel=0.15)


def test_a_decision_at_each_value():
    method = sd.ActiveLearning(stop=sd.Decided(1e-3) | sd.Budget(40))
    curve = sd.sweep(loaded(linear), G, "load", [5, 6, 8, 9], method=method)
    assert curve.stopped_by == "decided"
    assert [e.quantile(0.99) + e.unexplored < 1e-3 for e in curve] == [True, True, False, False]


def test_values_between_are_not_vouched_for_until_the_ends_are_searched(tmp_path):
    calls = []

    def g(load, a):
        calls.extend(load)
        return linear(load, a)

    values, path = [7.2, 7.4, 7, 7.2], tmp_path / "c.db"
    early = sd.sweep(loaded(g), G, "load", values, path=path, budget=6)
    assert early.stopped_by == "budget" and all(warned(e, "not passed") for e in early)
    curve = sd.sweep(loaded(g), G, "load", values, path=path)
    assert_follows(curve, stats.norm.sf(10 - np.array(values)))
    assert len(calls) == curve.calls["g"] and not curve.warnings


def test_a_budget_that_ends_before_any_estimate_gives_none():
    curve = sd.sweep(loaded(linear), G, "load", [6, 7, 8], budget=0)
    assert np.isnan([estimate.value for estimate in curve]).all() and "unknown" in str(curve)


def test_any_other_method_and_a_tail():
    curve = sd.sweep(
        loaded(linear), sd.VaR("g", 0.01, "lower"), "load", [1, 2], method=sd.CrossEntropy()
    )
    assert_follows(curve, np.array([9, 8]) - stats.norm.isf(0.01), rel=0.01)
    assert curve.stopped_by is None and curve.calls["g"] == sum(e.calls["g"] for e in curve)
    ax = sd.plot.sweep(curve, ax=Figure().subplots())
    assert ax.lines[0].get_ydata().tolist() == [e.value for e in curve]
    assert ax.get_xlabel() == r"load (k\$N\$)" and "k$N$" in curve._repr_html_()


@pytest.mark.parametrize(
    ("over", "values", "message"),
    [
        ("lode", [1], "load"),
        ("a", [1], "design"),
        ("load", [11], "must lie from 0 to 10"),
        ("load", [], "count of values"),
        ("load", 3, "list of numbers"),
        ("other", [1], "does not depend on 'other'"),
    ],
)
def test_bad_calls(over, values, message):
    model = loaded(linear)
    model.design_variable("other", 0, 1)
    with pytest.raises(sd.InputError, match=message):
        sd.sweep(model, G, over, values)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = "from tests.optimization.test_sweep import *\nmodel, quantity = loaded(linear), G"
    (tmp_path / "m.py").write_text(source)
    line = ["sweep", "m.py", "c.db", "--values", "7", "8", "--json"]
    assert main([*line, "--plot", "curve.bmp"]) == 1 and not (tmp_path / "c.db").exists()
    printed = []
    for _ in range(2):
        capsys.readouterr()
        assert main([*line, "--plot", "curve.svg"]) == 0
        printed.append(json.loads(capsys.readouterr().out))
    assert printed[0] == printed[1] and "<svg" in (tmp_path / "curve.svg").read_text()
    found = [estimate["value"] for estimate in printed[0]["estimates"]]
    assert found == pytest.approx(stats.norm.sf([3, 2]), rel=0.05)


@over_seeds
def test_an_intensity_that_acts_by_its_logarithm_is_learned_as_a_plane(seed):
    model = standard("a")
    model.design_variable("pga", 0.01, 1)
    model.surrogate("g", lambda pga, a: -np.log(pga) - a)
    values = np.geomspace(0.01, 1, 5)
    curve = sd.sweep(model, G, "pga", values, budget=20, seed=seed)  # Six of these fill gaps.
    assert_follows(curve, stats.norm.cdf(np.log(values)), rel=0.04)
    assert curve.stopped_by == "converged"
