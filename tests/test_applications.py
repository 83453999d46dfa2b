"""The solvers of the example models, against their equations and closed forms."""

import os
import sys

import numpy as np
import pytest
from scipy import optimize, stats

import seqdesign as sd
from tests.helpers import assert_near, model_file


def test_the_flame_satisfies_each_species_equation_on_the_whole_chamber():
    solver = model_file("combustor_solver")
    z1, z2, wall, inlet, fuel = 0.8, 1.1, 310.0, 940.0, 1.02
    half = np.reshape(
        [solver["water_field"](z1, z2, wall, inlet, fuel), solver["INFLOW"]], (2, 54, 14)
    )
    water, inflow = np.concatenate([half, half[..., -2::-1]], axis=2)
    hydrogen = fuel * 0.0282 * inflow - 2.016 * water
    oxygen = 0.2259 * inflow - 31.9 * water / 2
    heat = wall + (inlet - wall) * inflow + 9800 * 18 * water
    rho, h, opening = 1.39e-3, 1 / 30, np.arange(27) // 9 == 1
    rate = (rho * hydrogen / 2.016) ** 2 * rho * oxygen / 31.9 * 7.775e12 * z1
    rate *= np.exp(-5500 * z2 / 8.314 / heat)
    for field, edge, gain in [
        (hydrogen, fuel * 0.0282 * opening, -2 * 2.016 / rho),
        (oxygen, 0.2259 * opening, -31.9 / rho),
        (heat, np.where(opening, inlet, wall), 9800 * 2 * 18 / rho),
    ]:
        padded = np.pad(field, 1, mode="edge")
        padded[0, 1:-1] = 2 * edge - field[0]
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        carried = 50 * np.diff(np.vstack([edge, field]), axis=0) / h
        balance = 2 * (around - 4 * field) / h**2 - carried + gain * rate
        assert np.abs(balance).max() < 1e-6 * np.abs(gain * rate).max()


def combustor_probability(file):
    """The peak rises with z1. So find where it crosses the limit, and integrate over z2."""
    first, second = list(file["INPUTS"].values())[:2]
    scores, step = np.linspace(-3, 7, 21, retstep=True)  # Failure lies in this range of z2.

    def excess(z1, z2):
        inputs = float(first.from_normal(z1)), float(second.from_normal(z2))
        return file["peak_temperature"](*inputs) - file["quantity"].below

    crossings = [optimize.brentq(excess, -11, 11, args=(z2,), xtol=1e-4) for z2 in scores]
    return stats.norm.cdf(crossings) @ stats.norm.pdf(scores) * step


def test_the_combustors_ladder_leads_to_its_rare_event():
    file = model_file("combustor")
    truth = combustor_probability(file)
    found = sd.estimate(file["model"], file["quantity"], sd.MFCE(samples=400))
    assert 1.9e-6 < truth < 2.2e-6 and found.calls["peak"] == 400
    assert_near(found, truth, cov=0.2)


def test_the_reduced_flame_follows_all_five_inputs():
    file = model_file("combustor")
    x = np.random.default_rng(0).normal([0.8, 1.1, 300, 950, 1], [0.1, 0.1, 9, 9, 0.02], (10, 5)).T
    fine = file["peak_temperature"](*x)
    assert np.abs(file["reduced"](*x) - fine).max() < 0.1 * fine.std()


def joint_inputs(**changes):
    file = model_file("t_joint")
    inputs = file["SUBSTRATE"] | file["LAYER"] | dict.fromkeys(file["ANGLES"], 0.0) | changes
    return file, inputs


@pytest.mark.parametrize(
    "changes",
    [{}, {"energy1": 0.1, "e22": 70e3}, {"upper_angle": 90, "lower_angle": 90, "e11": 60e3}],
)
def test_equal_strips_peel_as_a_double_cantilever_beam(changes):
    file, inputs = joint_inputs(**changes)
    _, force = file["solve"](*inputs.values(), elements=file["FINE"], thicknesses=(1.0, 1.0))
    rigidity = inputs["e11" if inputs["upper_angle"] else "e22"] / 12
    exact = np.sqrt(2 * inputs["energy1"] ** 1.5 * rigidity**0.5 / (3 * 2.5))
    assert force == pytest.approx(exact, rel=0.01)  # the closed form has no shear, and no mesh


def test_the_joints_fine_mesh_has_converged():
    file, inputs = joint_inputs(upper_angle=8, lower_angle=-6)
    fine, finer = (file["peak_stress"](*inputs.values(), elements=k * file["FINE"]) for k in (1, 2))
    assert fine == pytest.approx(finer, rel=0.005)


@pytest.fixture
def frame():
    try:
        return model_file("portal_frame")
    except ImportError as error:
        if os.environ.get("SEQDESIGN_TESTS_NEED_OPENSEES"):  # CI has installed all that it needs.
            raise
        pytest.skip(str(error))


def inertia(depth, width, flange, web):
    return (width * depth**3 - (width - web) * (depth - 2 * flange) ** 3) / 12


def test_the_portal_frame_sways_as_elastic_theory_says_and_collapses_in_a_storm(frame):
    column, beam = inertia(*frame["COLUMN"]), inertia(*frame["BEAM"])
    ratio = beam / frame["SPAN"] / (column / frame["HEIGHT"])
    rigid = 10e3 * frame["HEIGHT"] ** 3 / (24 * 205e9 * column)
    sway = frame["solve"](wind=10, gravity=0, strength=300, modulus=205)["sway"]
    assert sway == pytest.approx(rigid * (4 + 6 * ratio) / (1 + 6 * ratio), rel=0.03)
    with pytest.raises(RuntimeError, match="collapsed"):
        frame["solve"](wind=171, gravity=81, strength=299, modulus=202)


def test_a_campaign_runs_the_portal_frame(frame):
    result = sd.Campaign(frame["model"], frame["quantity"]).run(sd.Budget(12))
    assert result.spent["frame"]["calls"] >= 12 and 0 < result.estimate.value < 0.5


def test_the_portal_frame_names_the_libraries_that_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "openseespy.opensees", None)
    with pytest.raises(ImportError, match="apt install libblas3"):
        model_file("portal_frame")
