"""``Decided``: its confidence, its two directions, and what it must have looked at."""

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from tests.helpers import assert_near, cheap, flat, plane, standard, warned
from tests.sampling.test_posterior_mean import resonance, unknown_strength

G = sd.Failure("g")


def decide(model, *arguments, seed=0, **options):
    stop = sd.Decided(*arguments, **options) | sd.Budget(experiments=200)
    return sd.Campaign(model, G, seed=seed).run(stop)


def test_a_mean_above_the_target_is_never_below_it():
    assert decide(unknown_strength(), 1e-5).decision is None
    assert decide(resonance(), 1e-3).decision is None


def test_a_parameter_is_tested_even_if_only_its_far_tail_can_fail():
    model, nature = cheap(lambda a, p: 5.2 - p - 0.1 * a), np.random.default_rng(0)
    model.measurement("test", of="p", noise_std=2, run=lambda: nature.normal(0, 2))
    result = decide(model, 1e-10)
    assert result.decision == "below" and 0 < result.estimate.calls["test"] < 60


def test_the_confidence_is_the_posterior_probability_of_the_side():
    model = cheap(lambda a, p: 3.75 - a + 3 * torch.sigmoid(30 * (1.8 - p)))
    result = decide(model, 8e-5)
    # It passes the target once the sigmoid is under 0.008, at p = 1.96.
    assert result.decision is None and result.confidence == pytest.approx(0.975, abs=0.012)
    assert warned(result.estimate, "short of the 99%") and "confidence" in str(result)
    assert decide(model, 8e-5, confidence=0.9).decision == "below"


def test_above_needs_confidence_and_no_sigmas():
    model = cheap(lambda a, p: 1.5 - 0.4 * p - 0.84**0.5 * a)
    result = decide(model, 1e-9)
    assert (result.stopped_by, result.decision) == ("decided", "above")
    assert result.confidence > 0.999 and result.to_dict()["confidence"] == result.confidence
    doubtful = stats.norm.sf((1.5 + 0.4 * stats.norm.ppf(0.95)) / 0.84**0.5)
    assert decide(model, doubtful).confidence == pytest.approx(0.95, abs=0.015)
    assert decide(model, doubtful).decision is None
    assert decide(model, doubtful, confidence=0.9).decision == "above"


def test_below_still_needs_its_sigmas():
    model = cheap(lambda a, p: 3 - a + 0.1 * p)
    estimate = sd.estimate(model, G)
    target = estimate.value + 3.6 * estimate.std
    assert decide(model, target, confidence=0.9).decision is None
    assert decide(model, target, sigmas=3, confidence=0.9).decision == "below"


@pytest.mark.parametrize("confidence", [0.5, 1, 99, "high"])
def test_a_confidence_is_a_probability_above_a_half(confidence):
    with pytest.raises(sd.InputError, match="confidence"):
        sd.Decided(1e-3, confidence=confidence)


@pytest.mark.parametrize("seed", range(2))
def test_the_probes_go_as_far_as_the_room_under_the_target_needs(seed):
    result = decide(flat(lambda a, b: min(3.195 - a, 40 * (3.320 + b))), 1e-3, seed=seed)
    assert result.decision == "above"


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_mode_among_eight_inputs_is_never_decided_below(seed):
    first, second = np.linalg.qr(np.random.default_rng(seed).normal(size=(8, 2)))[0].T
    model = flat(lambda *x: min(3.7 - first @ x, 30 * (3 - second @ x)), "abcdefhi")
    stop = sd.Decided(5e-4) | sd.Budget(experiments=60)
    assert sd.Campaign(model, G, seed=seed).run(stop).decision != "below"


def test_a_run_that_may_also_converge_does_not_stop_short_of_its_decision():
    assert sd.Campaign(flat(plane), G).run(sd.Converged() | sd.Decided(1e-2)).decision == "below"


def test_below_leaves_room_for_what_lies_beyond_the_runs():
    result = decide(flat(plane), 2e-3)
    assert result.decision == "below"
    assert 0 < result.estimate.unexplored < 2e-3 - result.estimate.value


def test_a_structure_that_never_fails_is_decided_by_its_runs():
    campaign = sd.Campaign(flat(lambda a, b: 30 + 0.1 * b), G)
    result = campaign.run(sd.Decided(1e-7))
    furthest = max(np.hypot(*e.inputs.values()) for e in campaign.experiments)
    assert result.decision == "below" and result.estimate.calls["g"] < 30
    assert stats.norm.sf(furthest) < result.estimate.interval()[1] < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_probes_for_one_goal_do_not_count_for_the_next(seed):
    campaign = sd.Campaign(flat(lambda a, b, c: min(5 - a, 6 * (4.6 + b)), "abc"), G, seed=seed)
    assert campaign.run(sd.Decided(1e-2)).decision == "below"
    assert_near(campaign.run().estimate, 2.399e-6)


def test_probes_do_not_count_once_the_inputs_have_moved(tmp_path):
    def model(centre):
        built = standard("a", "c")
        built.random("b", sd.Normal(mean=centre, std=1))
        built.surrogate("g", lambda a, b, c: min(4 - a, 6 * (3.6 + b)))
        return built

    assert sd.Campaign(model(6), G, path=tmp_path / "c.db").run().stopped_by == "converged"
    result = sd.Campaign(model(0), G, path=tmp_path / "c.db").run()
    assert_near(result.estimate, stats.norm.sf(4) + stats.norm.sf(3.6))


def test_a_probe_that_gave_no_result_does_not_count():
    model = flat(lambda *x: 4 - sum(x) / 6**0.5, "abcdef")
    campaign = sd.Campaign(model, G)
    failures = 0
    while not campaign.result().stopped_by and len(campaign.experiments) < 22:
        (request,) = campaign.ask()
        failures += request.reason == "probe"
        value = 4 - sum(request.inputs.values()) / 6**0.5
        campaign.tell(request.id, np.nan if request.reason == "probe" else value)
    assert failures >= 6 and campaign.result().stopped_by != "converged"


@pytest.mark.parametrize(
    ("quantity", "target", "side"),
    [(sd.VaR("g", 0.01, "lower"), 0.4, "above"), (sd.VaR("g", 0.99), 5.6, "below")],
)
def test_a_tail_is_decided_on_either_side(quantity, target, side):
    result = sd.Campaign(flat(plane), quantity).run(sd.Decided(target))
    assert result.decision == side and result.confidence >= 0.99


def test_without_the_guards_above_has_to_clear_the_target_as_in_the_paper():
    """The prior's mean is 36 times the target, and the truth a sixth of it."""
    model = cheap(lambda a, p: 2.2 - a - 0.7 * p)
    model.measurement("test", of="p", noise_std=0.1, run=lambda: -2.0)
    campaign = sd.Campaign(model, G, engine=sd.Engine(guards=False))
    assert campaign.run(sd.Decided(1e-3) | sd.Budget(20)).decision == "below"
