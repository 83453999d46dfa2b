"""A result that looks wrong is stored, and named wherever the user looks next."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seqdesign as sd
from benchmarks.problems import four_branch
from seqdesign.campaign.campaign import loop_of
from seqdesign.campaign.flags import _borne_out, flags
from tests.helpers import cheap, flat, plane, warned

G = sd.Failure("g")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def flagged(campaign):
    return [flag.experiment.id for flag in flags(loop_of(campaign).store)]


def lab(run=None):
    model = cheap(lambda a, p: 3 - a - p)
    model.measurement("test", of="p", noise_std=0.5, run=run)
    return sd.Campaign(model, G)


@pytest.fixture
def campaign():
    campaign = sd.Campaign(flat(plane, bounds={"b": (-7, 7)}), G)
    campaign.run(sd.Budget(experiments=8))
    return campaign


@pytest.mark.parametrize(
    ("error", "inputs", "words"),
    [
        (3000, None, "far from the other results"),
        (-6, None, "was predicted as"),
        (0, {"b": 78}, "b=78, outside the bounds -7 to 7"),
        (0, {"a": 215}, "a=215, which is usually"),
    ],
)
def test_a_slip_is_stored_and_flagged_until_it_is_corrected(campaign, error, inputs, words):
    (request,) = campaign.ask()
    right = plane(**request.inputs)
    with pytest.warns(UserWarning, match=rf"experiment 9: .*{words}.*campaign.correct\(9, "):
        campaign.tell(9, right + error, inputs=inputs)
    assert campaign.experiments[8].state == "done" and flagged(campaign) == [9]
    assert warned(campaign.estimate(), "Check experiment 9")
    with pytest.warns(UserWarning, match="experiment 9"):
        campaign.ask()
    campaign.correct(9, right, inputs=request.inputs)
    assert not warned(campaign.estimate(), "Check experiment")


def test_a_true_surprise_can_be_confirmed(campaign):
    with pytest.warns(UserWarning):
        added = campaign.add("g", 500, inputs={"a": -2, "b": 1})
    campaign.correct(added.id, 500)
    assert flagged(campaign) == [] and loop_of(campaign).store.corrections() == []


def test_two_slips_do_not_hide_each_other(campaign):
    with pytest.warns(UserWarning):
        ids = [campaign.add("g", y, inputs={"a": y / 1e4, "b": 0}).id for y in (2700, 2900)]
    assert flagged(campaign) == ids


def test_a_solvers_error_code_is_flagged_and_a_steep_failure_mode_is_not():
    for far_out, expected in ((1e10, True), (-100, False)):
        once = [far_out]  # A value that comes twice is taken for a marker, with another warning.

        def g(a, b, once=once):
            return once.pop() if a < -2 and once else plane(a, b)

        campaign = sd.Campaign(flat(g), G)
        result = campaign.run(sd.Budget(experiments=8))
        assert far_out in [e.value for e in campaign.experiments]
        assert warned(result.estimate, "Check experiment") == expected


def test_results_that_gather_at_the_limit_do_not_make_the_others_wild():
    campaign = sd.Campaign(flat(None), G)
    for step in range(80):
        gathered = sum(abs(e.value) < 0.1 for e in campaign.experiments)
        if step >= 45 and gathered > 10:
            break
        with warnings.catch_warnings():
            # A probe that finds another of the four branches is a surprise, and rightly flagged.
            warnings.filterwarnings("ignore", ".* was predicted as", UserWarning)
            if step < 6:  # Two early results can agree by symmetry, which flags the third for now.
                warnings.simplefilter("ignore", UserWarning)
            (request,) = campaign.ask()
            campaign.tell(request.id, four_branch(**request.inputs))
    assert gathered > 10 and not warned(campaign.estimate(), "far from the other results")


def test_the_first_test_is_judged_by_the_model():
    with pytest.warns(UserWarning, match="far from what the model expects"):
        lab().add("test", 102)


@pytest.mark.parametrize("result", [np.pi / 10, 0.25])
def test_copies_of_one_draw_are_flagged(result):
    estimate = lab(lambda: result).run(sd.Budget(experiments=6)).estimate
    assert warned(estimate, "repeats experiment 1 exactly")


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(0, 2))
def test_ordinary_readings_are_left_alone(seed, count, decimals):
    campaign = lab()
    for reading in np.random.default_rng(seed).normal(0.4, 0.5, count).round(decimals):
        campaign.add("test", reading)
    assert flagged(campaign) == []


def test_a_wild_probe_is_judged_although_a_discrete_input_has_no_usual_range():
    probe = sd.Experiment(name="g", cost=1, reason="probe", predicted=5.0, state="done")
    one = replace(probe, id=1, value=-300.0, inputs={"a": 4.0, "k": 1.0})
    other = replace(probe, id=2, value=-310.0, inputs={"a": 4.1, "k": 1.0})
    assert _borne_out(one, [one, other], {"usual_inputs": {"k": None, "a": [-3, 3]}})
