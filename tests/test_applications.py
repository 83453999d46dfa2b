"""The solvers of the combustor and the T-joint, against their equations and a closed form."""

import numpy as np
import pytest

import seqdesign as sd
from benchmarks.applications import combustor_probability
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


def test_the_combustors_ladder_leads_to_its_rare_event():
    file = model_file("combustor")
    truth = combustor_probability(2, file["quantity"].below)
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
