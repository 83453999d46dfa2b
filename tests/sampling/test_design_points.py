"""Design points against closed forms and OpenTURNS."""

import json

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import seqdesign as sd
from tests.helpers import cheap, flat, model_file, plane, standard

G = sd.Failure("g")
METHODS = [
    sd.MonteCarlo(samples=50_000),
    sd.FORM(),
    sd.ImportanceSampling(),
    sd.SubsetSimulation(),
    sd.CrossEntropy(),
    sd.Hybrid(samples=10_000),
    sd.MFCE(train=20),
    sd.MFIS(train=20, candidates=8192),
    sd.ActiveLearning(),
]


def tie():
    model = sd.Model()
    model.random("load", sd.Gumbel(mean=50, std=7.5))
    model.random("area", sd.Normal(mean=1, std=0.05))
    model.random("strength", sd.LogNormal(mean=90, std=7))
    model.surrogate("g", lambda load, area, strength: strength - load / area, vectorized=True)
    return model


@pytest.fixture(scope="module")
def reference():
    laws = [
        ot.GumbelMuSigma(50, 7.5).getDistribution(),
        ot.Normal(1, 0.05),
        ot.LogNormalMuSigma(90, 7).getDistribution(),
    ]
    joint = ot.JointDistribution(laws)
    g = ot.SymbolicFunction(["q", "a", "r"], ["r - q / a"])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(joint)), ot.Less(), 0.0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(joint.getMean())
    form = ot.FORM(solver, event)
    form.run()
    return form.getResult()


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_every_method_finds_the_design_point_that_openturns_does(method, reference):
    (point,) = sd.estimate(tie(), G, method).design_points
    beta = reference.getHasoferReliabilityIndex()
    alpha = -np.array(reference.getStandardSpaceDesignPoint()) / beta
    assert point.reliability_index == pytest.approx(beta, abs=0.02) and point.share == 1
    assert list(point.alpha.values()) == pytest.approx(alpha, abs=0.02)
    values = reference.getPhysicalSpaceDesignPoint()
    assert list(point.inputs.values()) == pytest.approx(list(values), rel=0.01)


def test_a_lab_campaign_has_them_with_no_function_to_call(tmp_path):
    campaign = sd.Campaign(flat(None), G, path=tmp_path / "lab.db")
    for _ in range(8):
        (request,) = campaign.ask()
        campaign.tell(request.id, plane(**request.inputs))
    estimate = campaign.estimate()
    (point,) = estimate.design_points
    assert point.inputs == pytest.approx({"a": 1.8, "b": 2.4}, abs=0.02)
    shown = f"index 3.00, 100% of the probability: b={point.inputs['b']:.4g} (-0.80)"
    assert f"design point       {shown}" in estimate.details()
    stored = json.loads(json.dumps(campaign.history[-1], allow_nan=False))
    assert stored["design_points"] == [point.to_dict()]


@pytest.mark.parametrize("method", [sd.CrossEntropy(), sd.FORM(), sd.ActiveLearning()], ids=repr)
def test_modes_come_most_important_first_with_their_shares(method):
    model = flat(lambda a, b: np.minimum(3 - a, 2 * (3.4 + b)), vectorized=True)
    first, second = sd.estimate(model, G, method).design_points
    share = stats.norm.sf(3) / (stats.norm.sf(3) + stats.norm.sf(3.4))
    assert (first.share, second.share) == pytest.approx((share, 1 - share), abs=0.04)
    assert first.alpha == pytest.approx({"a": -1, "b": 0}, abs=0.03)
    assert second.inputs == pytest.approx({"a": 0, "b": -3.4}, abs=0.1)


def test_all_four_branches_are_found():
    file = model_file("four_branch")
    points = sd.estimate(file["model"], file["quantity"], sd.CrossEntropy()).design_points
    assert [p.reliability_index for p in points] == pytest.approx([3] * 4, abs=0.03)
    quadrants = {tuple(np.sign(list(p.inputs.values()))) for p in points}
    assert len(quadrants) == 4 and sum(p.share for p in points) == pytest.approx(1)


def test_a_parallel_system_has_its_design_point_in_the_corner():
    model = cheap(lambda a, b, c: np.maximum(2 - a, 3 * (1.5 - b)) + 0 * c, "abc", "")
    (point,) = sd.estimate(model, G).design_points
    assert point.inputs == pytest.approx({"a": 2, "b": 1.5, "c": 0}, abs=0.05)


def test_samples_alone_do_not_follow_one_side_of_a_corner_out_of_the_event():
    model = flat(lambda a, b: np.maximum(2 - a, 3 * (1.5 - b)), vectorized=True)
    (point,) = sd.estimate(model, G, sd.CrossEntropy()).design_points
    assert point.inputs == pytest.approx({"a": 2, "b": 1.5}, abs=0.2)


def test_results_that_are_only_pass_or_fail_give_a_rough_one():
    model = flat(lambda a, b: np.sign(plane(a, b)), vectorized=True)
    (point,) = sd.estimate(model, G, sd.MonteCarlo(samples=200_000)).design_points
    assert point.inputs == pytest.approx({"a": 1.8, "b": 2.4}, abs=0.15)


def test_in_fifty_inputs_a_method_s_own_samples_suffice():
    weights = np.r_[0.8, -0.6, np.zeros(48)]
    model = flat(lambda *x: 4 - weights @ x, [f"x{i}" for i in range(50)], vectorized=True)
    (point,) = sd.estimate(model, G, sd.CrossEntropy()).design_points
    assert list(point.alpha.values()) == pytest.approx(-weights, abs=1e-3)


@pytest.mark.parametrize("model", [cheap, lambda g, *_: flat(g, vectorized=True)])
def test_if_the_medians_fail_the_index_is_negative_and_a_load_is_still_a_load(model):
    found = sd.estimate(model(lambda a, b: plane(a, b) - 4, "ab", ""), G, sd.MonteCarlo())
    (point,) = found.design_points
    assert point.reliability_index == pytest.approx(-1, abs=0.01)
    assert point.alpha == pytest.approx({"a": -0.6, "b": -0.8}, abs=0.01)


def test_a_weak_load_that_follows_the_strength_is_still_a_load():
    model = standard("load", "strength")
    model.correlate(["load", "strength"], 0.9)
    model.function("g", lambda load, strength: 2 + strength - 0.3 * load)
    (point,) = sd.estimate(model, G).design_points
    assert point.inputs["load"] < 0  # it is dragged down with the strength
    assert list(point.alpha.values()) == pytest.approx(np.array([-0.3, 1]) / 1.09**0.5, abs=1e-3)


def test_a_parameter_counts_by_its_posterior():
    model = cheap(lambda a, p: 4 - a - p)
    model.measurement("gauge", of="p", noise_std=1)
    (point,) = sd.estimate(model.condition("gauge", 1.0), G).design_points
    beta = 3.5 / 1.5**0.5  # p is now normal, with a mean and a variance of a half
    assert point.reliability_index == pytest.approx(beta, abs=0.01)
    assert point.alpha == pytest.approx({"a": -((2 / 3) ** 0.5), "p": -((1 / 3) ** 0.5)}, abs=0.01)
    assert point.inputs["a"] + point.inputs["p"] == pytest.approx(4, abs=0.01)


def test_a_count_takes_one_of_its_values():
    model = standard("a")
    model.random("n", sd.Discrete([0, 3], [0.98, 0.02]))
    model.function("g", lambda a, n: 5 - a - n)
    point = sd.estimate(model, G).design_points[0]
    assert point.inputs == pytest.approx({"a": 2, "n": 3}, abs=0.03) and point.alpha["n"] < 0


def test_a_field_is_one_resistance():
    model = standard("a")
    model.field("soil", sd.Normal(mean=5, std=1), at=np.linspace(0, 1, 30), length=1.0)
    model.function("g", lambda a, soil: soil.mean(-1) - a)
    (point,) = sd.estimate(model, G).design_points
    assert np.mean(point.inputs["soil"]) == pytest.approx(point.inputs["a"], abs=0.01)
    assert 0.6 < point.alpha["soil"] < 0.71 and len(point.inputs["soil"]) == 30


def test_a_tail_has_its_design_point_at_the_value_at_risk():
    (point,) = sd.estimate(cheap(plane, "ab", ""), sd.CVaR("g", 0.001, "lower")).design_points
    assert point.reliability_index == pytest.approx(stats.norm.isf(0.001), abs=0.02)


def test_an_event_that_was_not_met_has_none():
    assert sd.estimate(flat(plane), sd.Failure("g", below=-5), sd.MonteCarlo()).design_points == ()


POINT = sd.DesignPoint(
    inputs={"load": 60.0, "strength": 300.0, "suction": -12.0},
    alpha={"load": -0.6, "strength": 0.64, "suction": 0.48},
    reliability_index=3.8,
    share=1.0,
)


def test_partial_factors_are_over_one_where_the_design_value_is_the_worse():
    factors = POINT.partial_factors({"load": 40, "strength": 330, "suction": -10})
    assert factors == pytest.approx({"load": 1.5, "strength": 1.1, "suction": 1.2})


@pytest.mark.parametrize(
    ("given", "words"), [({"lode": 1}, "load"), ({"load": 0}, "same sign"), ([40], "map names")]
)
def test_a_factor_that_has_no_meaning_is_refused(given, words):
    with pytest.raises(sd.InputError, match=words):
        POINT.partial_factors(given)


def test_a_target_may_be_a_reliability_index():
    result = sd.Campaign(flat(plane), G).run(sd.Decided(reliability_index=2.5))
    assert (result.decision, result.target) == ("below", pytest.approx(stats.norm.sf(2.5)))
    assert "(reliability index 2.50)" in repr(result)
    assert sd.Constraint(G, reliability_index=3).at_most == pytest.approx(stats.norm.sf(3))


@pytest.mark.parametrize(
    "make",
    [
        sd.Decided,
        lambda: sd.Decided(1e-3, reliability_index=3),
        lambda: sd.Campaign(flat(plane), G, stop=sd.Decided(3.8)),
        lambda: sd.Campaign(flat(plane), sd.VaR("g"), stop=sd.Decided(reliability_index=3)),
        lambda: sd.Constraint(sd.VaR("g"), reliability_index=3),
        lambda: sd.Constraint(G, at_most=0.1, reliability_index=3),
    ],
)
def test_an_index_that_does_not_fit_is_refused(make):
    with pytest.raises(sd.InputError, match=r"reliability.index"):
        make()
