import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from benchmarks.design import true_heat_cvar
from tests.helpers import model_file, standard, warned


def bar(run=lambda area, load: 10 * area - load):
    model = sd.Model()
    model.design_variable("area", 1, 5)
    model.random("load", sd.Normal(mean=10, std=3))
    model.surrogate("margin", run, vectorized=True)
    model.function("weight", lambda area: 7e6 * area)
    return model


def safe(limit):
    return [sd.Constraint(sd.Failure("margin"), at_most=limit)]


def test_the_quadrature_reproduces_the_published_optima():
    assert true_heat_cvar({"x1": 0.2109, "x2": 0.6729}, 1e-7) == pytest.approx(0.074514, rel=1e-4)
    assert true_heat_cvar({"x1": 0.1654, "x2": 0.6187}, 1 - 1e-7) == pytest.approx(
        0.88019, rel=1e-4
    )


def test_heat_design_reaches_the_optimum_and_checks_it_afresh():
    file = model_file("heat_design")
    found = sd.minimize(file["model"], file["quantity"], method=file["method"])
    truth = true_heat_cvar(found.design, 1 - 1e-7)
    assert truth < 1.005 * 0.88019 and abs(found.estimate.value - truth) < 4 * found.estimate.std
    assert found.estimate.calls["temperature"] >= file["method"].samples
    assert found.calls["temperature"] == found.estimate.calls["temperature"] + sum(
        row["calls"]["temperature"] for row in found.history
    )


@pytest.mark.parametrize("optimizer", ["cobyqa", "bayesian"])
def test_the_lightest_bar_that_is_safe_enough(optimizer):
    found = sd.minimize(bar(), "weight", constraints=safe(1e-4), optimizer=optimizer)
    assert found.feasible and found.constraints[0].interval()[1] <= 1e-4
    assert found.design["area"] == pytest.approx(1 + 0.3 * stats.norm.isf(1e-4), rel=0.02)


def least_x(limit, model=None, **options):
    if model is None:
        model = standard("a")
        model.design_variable("x", 1, 7)
        model.function("margin", lambda x, a: x - a)
    return sd.minimize(model, "x", constraints=safe(limit), **options)


@pytest.mark.parametrize("seed", range(3))
def test_a_method_that_cannot_resolve_the_limit_says_so(seed):
    found = least_x(1e-6, method=sd.MonteCarlo(), seed=seed)
    assert not found.feasible and warned(found, "MonteCarlo cannot resolve that limit")


@pytest.mark.parametrize("seed", range(3))
def test_a_feasible_design_is_truly_inside_a_rare_limit(seed):
    found = least_x(1e-6, method=sd.CrossEntropy(), seed=seed)
    assert found.feasible and stats.norm.isf(1e-6) < found.design["x"] < 4.85


def test_a_feasible_design_allows_for_an_unknown_parameter():
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=0.3))
    model.design_variable("x", 1, 7)
    model.function("margin", lambda x, a, p: x - a - p)
    found = least_x(1e-4, model, designs=15)
    assert found.feasible
    assert found.design["x"] == pytest.approx(stats.norm.isf(1e-4) + 1.96 * 0.3, abs=0.08)


def test_a_design_is_not_feasible_while_too_much_is_unknown():
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=0.3))
    model.design_variable("x", 1, 4)
    model.function("margin", lambda x, a, p: x - a - p)
    found = least_x(1e-4, model, designs=6)
    assert found.constraints[0].value < 1e-4 and not found.feasible
    assert warned(found, "too much is unknown")


def test_no_design_is_feasible_while_too_much_lies_outside_the_bounds():
    model = standard("a")
    model.design_variable("x", 1, 7)
    model.surrogate("margin", lambda x, a: x - a, bounds={"a": (-3, 3)}, vectorized=True)
    found = least_x(1e-6, model)
    assert not found.feasible and warned(found, "cannot be run")


def test_a_limit_that_is_far_from_binding_is_met():
    model = standard("a")
    model.design_variable("x", 20, 30)
    model.function("margin", lambda x, a: x - a)
    found = least_x(1e-6, model, method=sd.CrossEntropy())
    assert found.feasible and found.design["x"] == pytest.approx(20)


def test_nothing_feasible_is_said_plainly():
    found = sd.minimize(bar(lambda area, load: 3 * area - load), "weight", constraints=safe(1e-6))
    assert not found.feasible and "No feasible design" in found.warnings[0]
    assert found.design["area"] == pytest.approx(5, abs=0.05)
    assert found.stopped_by == "stalled" and warned(found, "optimiser gave up")


def test_the_budget_covers_the_final_check():
    found = sd.minimize(bar(), sd.CVaR("margin"), method=sd.MonteCarlo(samples=1000), budget=4500)
    assert found.stopped_by == "budget" and found.calls["margin"] <= 4500


def test_designs_that_crash_are_avoided():
    model = bar(lambda area, load: np.where(area > 3.9, np.nan, (area - 2.5) ** 2 + load))
    found = sd.minimize(model, sd.CVaR("margin"), method=sd.MonteCarlo(samples=2000))
    assert (
        found.design["area"] == pytest.approx(2.5, abs=0.05)
        and "could not be run" in found.warnings[0]
    )


def test_an_unset_or_absent_design_variable_is_refused():
    with pytest.raises(ValueError, match=r"model\.fix\(area="):
        sd.estimate(bar(), sd.Failure("margin"))
    with pytest.raises(ValueError, match="no free design variable"):
        sd.minimize(bar().fix(area=2), sd.Failure("margin"))


def test_the_plate_has_the_known_stress_concentrations():
    file = model_file("plate")

    def concentration(stiffness):
        return (stiffness @ file["plate"](True).strains(stiffness))[0].max() * 25

    # Heywood's factor for a hole of a tenth of the width, and Lekhnitskii's for orthotropy.
    finite = (2 + 0.9**3) / (3 * 0.9)
    assert concentration(file["ply_stiffness"](1, 1, 0.3, 1 / 2.6)) == pytest.approx(
        3 * finite, rel=0.02
    )
    orthotropic = 1 + (2 * (2**0.5 - 0.3) + 2 / 0.4) ** 0.5
    assert concentration(file["ply_stiffness"](2, 1, 0.3, 0.4)) == pytest.approx(
        orthotropic * finite, rel=0.03
    )


def test_a_thinner_wing_is_more_stressed():
    analyse = model_file("wing")["analyse"]
    (_, thick), (_, thin) = (analyse(t, t, 4, 5, 0.38, 0.84) for t in (0.13, 0.03))
    assert 0 < thick < thin
