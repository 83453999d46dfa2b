"""Failure modes by name, and the few lines in which a result is printed."""

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.report.page import render
from tests.helpers import cheap, flat, over_seeds, plane, standard

G = sd.Failure("g")
TAIL = stats.norm.sf


def with_outputs(margin):
    model = standard("a", "b")
    outputs = ["stress", "sag", "mass"]
    model.surrogate("fe", lambda a, b: (200 + 50 * a, 0.01 * b, 7 + a / 9), outputs=outputs)
    model.function("g", margin)
    return model


def least_of_three(stress, sag, mass):
    return torch.minimum(torch.minimum(1 - stress / 350, 1 - sag.abs() / 0.033), 1 - mass / 20)


@over_seeds
def test_each_output_has_its_own_probability_and_its_design_points(seed):
    campaign = sd.Campaign(with_outputs(least_of_three), G, seed=seed)
    result = campaign.run()
    expected = {"stress": TAIL(3), "sag": 2 * TAIL(3.3), "mass": 0}
    assert result.estimate.mode_probabilities == pytest.approx(expected, rel=0.12)
    assert [point.mode for point in result.estimate.design_points] == ["stress", "sag", "sag"]
    assert "not seen to fail: mass" in str(result) and "mode 'stress'" in result.details()
    assert "in the mode stress" in render(campaign, "three")


def test_criteria_that_fail_together_each_count_in_full():
    model = standard("a", "b", "c")
    model.function("bending", lambda a, b: 3 - 0.9 * a - 0.19**0.5 * b)
    model.function("shear", lambda a, c: 3.1 - 0.9 * a - 0.19**0.5 * c)
    model.function("worst", lambda bending, shear: np.minimum(bending, shear))
    model.function("g", lambda worst: 2 * worst)
    estimate = sd.estimate(model, G, sd.ImportanceSampling(samples=20_000))
    expected = {"bending": TAIL(3), "shear": TAIL(3.1)}
    assert estimate.mode_probabilities == pytest.approx(expected, rel=0.08)
    assert sum(estimate.mode_probabilities.values()) > 1.1 * estimate.value


def test_a_strength_and_its_load_name_one_mode_together():
    model = standard("r1", "s1", "r2", "s2")
    model.function("g", lambda r1, s1, r2, s2: torch.minimum(4 + r1 - s1, 4.5 + r2 - s2))
    assert list(sd.estimate(model, G).mode_probabilities) == ["r1 & s1", "r2 & s2"]


@pytest.mark.parametrize(
    "g",
    [
        lambda a, b: 12 - a.exp() - b.exp(),
        lambda a, b: torch.maximum(2 - a, 2 - b),
        lambda a, b: 12 - a**2 - b**2,
    ],
    ids=["a sum", "a parallel system", "a ring"],
)
def test_any_other_margin_has_no_named_modes(g):
    estimate = sd.estimate(cheap(g, "ab", ""), G)
    assert not estimate.mode_probabilities and not any(p.mode for p in estimate.design_points)


def test_a_result_is_printed_in_a_few_lines_and_the_rest_is_one_call_away():
    result = sd.Campaign(flat(plane), G).run()
    assert len(str(result).splitlines()) <= 8 and "about one failure in 7" in str(result)
    assert "design point " in result.details() and "design point " not in str(result)


def test_with_parameters_the_mean_and_the_truth_are_told_apart():
    printed = str(sd.estimate(cheap(lambda a, p: 4 - a - p), G))
    assert "The mean probability is known to within" in printed
    assert "anywhere in the interval, mostly because 'p' is not known" in " ".join(printed.split())
