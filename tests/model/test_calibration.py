"""Measurements through a surrogate, and tests with a setting, against quadrature."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks import real_inputs as cases
from seqdesign.cli.main import main
from tests.helpers import assert_mean_near, matern, model_file, standard, unknown, warned

G = sd.Failure("g")


def vague(error, **options):
    """A reading of p + h, where the GP knows only that h is about zero, give or take ``error``."""
    model = unknown(standard("a"), "p")
    gp = sd.GP(kernel=matern(error**2, [100.0]), fit="fixed")
    model.surrogate("h", lambda p: 0.0, gp=gp)
    model.function("seen", lambda p, h: p + h)
    model.function("g", lambda a, p: 4 - a - p)
    model.measurement("gauge", **(options or {"of": "seen", "noise_std": 0.05}))
    return model.condition("h", 0.0, at={"p": 1e4})


@pytest.mark.parametrize("error", [0.01, 0.5, 2.0])
@pytest.mark.parametrize("readings", [1, 25])
def test_the_gps_error_is_allowed_for_and_repeats_do_not_shrink_it(error, readings):
    posterior = vague(error).condition("gauge", [1.0] * readings).posterior("p")
    variance = error**2 + 0.05**2 / readings
    expected = 1 / (1 + variance), (variance / (1 + variance)) ** 0.5
    assert (posterior.mean, posterior.std) == pytest.approx(expected, rel=0.02)


def test_a_survived_proof_load_through_a_surrogate():
    z = np.linspace(-8, 8, 4001)
    weights = stats.norm.pdf(z) * ndtr((1 - z) / np.hypot(0.5, 0.3))
    survives = {
        "likelihood": lambda seen: torch.distributions.Bernoulli(
            torch.special.ndtr((1 - seen) / 0.3)
        )
    }
    for known in (
        vague(0.5, **survives).condition("gauge", True),
        vague(0.5, of="seen", noise_std=0.3).condition("gauge", sd.Censored(below=1)),
    ):
        estimate = sd.estimate(known, G)
        assert estimate.value == pytest.approx(weights @ ndtr(z - 4) / weights.sum(), rel=0.05)
        assert warned(estimate, "The mean itself is uncertain")
        assert known.posterior("p").mean == pytest.approx(weights @ z / weights.sum(), abs=0.01)


def test_a_reading_with_random_scatter_through_a_surrogate():
    model = unknown(standard("a"), "p")
    model.surrogate("g", lambda a, p: 4 - p - 0.5 * a)
    model.measurement("specimen", of="g")
    posterior = sd.train(model, 12).condition("specimen", [3.0, 3.4]).posterior("p")
    assert (posterior.mean, posterior.std) == pytest.approx((0.8 * 8 / 9, 1 / 3), abs=0.02)


def test_readings_wait_for_runs_and_say_so():
    known = cases.gauged(1.1).condition("gauge", [0.85, 0.6], at={"place": [0.5, 0.25]})
    for ask in (lambda: known.posterior("stiffness"), lambda: sd.estimate(known, G)):
        with pytest.raises(sd.InputError, match="'at gauge', which has too few runs"):
            ask()
    truth = cases.gauged_truth([0.5, 0.25], [0.85, 0.6])
    assert_mean_near(sd.estimate(sd.train(known, 50), G, sd.SurrogateOnly()), truth, cov=0.15)
    assert warned(sd.estimate(sd.train(known, 4), G, sd.CrossEntropy()), "read through a surrogate")


def test_readings_that_no_run_explains_are_left_out_with_a_warning():
    model = vague(0.01, likelihood=lambda seen: sd.Uniform(low=seen - 1, high=seen + 1))
    assert warned(sd.estimate(model.condition("gauge", 100.0), G), "are left out")


@pytest.mark.slow
def test_a_campaign_weighs_runs_against_readings_and_places_the_gauge():
    runs_first = {}
    for cost in (0.05, 20):
        campaign = sd.Campaign(cases.gauged(1.1, cost=cost), G)
        estimate = campaign.run(sd.Budget(26)).estimate
        tests = [e for e in campaign.experiments if e.name == "gauge"]
        runs_first[cost] = tests[3].id
        places = [e.inputs["place"] for e in tests]
        assert np.median(places) == pytest.approx(0.5, abs=0.13)  # where the beam moves most
    assert runs_first[20] >= runs_first[0.05] + 3  # dear readings wait until runs have paid off
    assert_mean_near(estimate, cases.gauged_truth(places, [e.value for e in tests]), cov=0.15)


def test_the_crack_before_its_measurements():
    file = model_file("crack")
    assert_mean_near(sd.estimate(file["prior"], file["quantity"]), 0.108, cov=0.04)


def test_the_crack_after_them_by_its_formula():
    file, model = model_file("crack"), sd.Model()
    for name, attributes in file["prior"].graph.nodes(data=True):
        if attributes["kind"] == "parameter":
            model.parameter(name, attributes["prior"])
    model.correlate(["log_c", "m"], -0.9)
    for name in file["CYCLES"]:
        depth = lambda *x, name=name: file["depths"](*map(np.asarray, x))[name]  # noqa: E731
        model.function(name, depth, inputs=["a0", "stress", "log_c", "m"])
    for name, reading in (("early", 0.5), ("late", 3.0)):
        model.measurement(f"at {name}", of=name, noise_std=1)
        model = model.condition(f"at {name}", reading)
    assert_mean_near(sd.estimate(model, file["quantity"]), 0.159, cov=0.02)


# Settings


def test_a_proof_load_is_chosen_just_high_enough_to_decide():
    model, safe = cases.proof_load(0)
    campaign = sd.Campaign(model, G)
    result = campaign.run(sd.Decided(cases.PROOF_TARGET) | sd.Budget(10))
    assert safe and result.decision == "below"
    assert [7.9 < e.inputs["level"] < 8.8 for e in campaign.experiments] == [True]
    low, _ = cases.proof_load(0, level=7)
    assert sd.Campaign(low, G).run(sd.Decided(cases.PROOF_TARGET) | sd.Budget(10)).decision is None


def test_proof_loads_that_are_asked_for_together_differ():
    campaign = sd.Campaign(cases.proof_load(0)[0], G, stop=sd.Decided(cases.PROOF_TARGET))
    assert np.ptp([e.inputs["level"] for e in campaign.ask(3)]) > 0.2


def test_a_result_keeps_the_design_at_which_it_was_taken():
    model = unknown(standard("a"), "p")
    model.design_variable("size", 1, 3)
    model.design_variable("gain", 1, 4)
    model.function("g", lambda a, p, size: 2 * size - p - a)
    model.function("seen", lambda p, size, gain: gain * p + size)
    model.measurement("test", of="seen", noise_std=1, run=lambda gain: gain * 0.5 + 2)
    campaign = sd.Campaign(model.fix(size=2), G)
    campaign.run(sd.Budget(1))
    assert campaign.experiments[0].inputs == {"size": 2, "gain": 4}
    assert campaign.model.fix(size=3).posterior("p").mean == pytest.approx(8 / 17)
    with pytest.raises(sd.InputError, match="these settings: size, gain"):
        model.condition("test", 1.0, at={"gain": 2})
    with pytest.raises(sd.InputError, match="function of its settings"):
        model.measurement("other", of="seen", noise_std=1, run=lambda x: 0)


MODEL = """
from benchmarks.real_inputs import G as quantity, proof_load
model, _ = proof_load(0)
"""


def test_a_setting_goes_through_a_sheet_and_the_file(tmp_path):
    model, file, sheet = (str(tmp_path / name) for name in ("m.py", "c.db", "todo.csv"))
    (tmp_path / "m.py").write_text(MODEL)
    assert not main(["ask", model, file, "--out", sheet])
    assert (tmp_path / "todo.csv").read_text("utf-8-sig").startswith("id,experiment,level,result")
    (tmp_path / "todo.csv").write_text(
        "id,experiment,level,result\n1,proof,9,pass\n,proof,11,fail\n"
    )
    assert not main(["tell", file, "--from", sheet])
    assert not main(["add", file, "proof", "pass", "--input", "level=10.5"])
    with sd.Campaign(cases.proof_load(0)[0], G, path=file) as campaign:
        assert [e.inputs["level"] for e in campaign.experiments] == [9, 11, 10.5]
        assert campaign.model.posterior("strength").mean == pytest.approx(10.73, abs=0.05)


def test_with_nothing_random_the_error_of_the_value_is_printed_beside_the_spread():
    model = sd.Model()
    model.parameter("p", sd.Normal(mean=0, std=1))
    model.function("g", lambda p: 1 - p)
    estimate = sd.estimate(model, G)
    error = estimate.to_dict()["value_std"]
    assert abs(estimate.value - 0.158655) < 4 * error < 0.2 * estimate.epistemic_std
    assert "The mean probability is known to within" in str(estimate)
