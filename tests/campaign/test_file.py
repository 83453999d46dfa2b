import os
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from benchmarks import durability
from benchmarks.problems import four_branch
from seqdesign.campaign.store import Store
from tests.helpers import assert_near, flat, plane, standard

G = sd.Failure("g")
FIXTURE = Path(__file__).with_name("format-1.db")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a campaign?#%.db"


def fixture_model():
    model = flat(plane, cheaper=[sd.Fidelity(lambda a, b: plane(a, b) + 1)])
    model.parameter("bias", sd.Normal(mean=0, std=0.1))
    model.function("margin", lambda g, bias: g + bias)
    model.measurement("test", of="bias", noise_std=0.05, cost=5)
    return model


def test_a_format_1_file_opens_whole_and_continues(path):
    shutil.copy(FIXTURE, path)
    campaign = sd.Campaign(fixture_model(), sd.Failure("margin"), path=path)
    found = campaign.experiments
    assert campaign.seed == 7 and len(campaign.history) >= 1
    assert {e.state for e in found} == {"done", "pending", "failed", "cancelled"}
    assert {e.label for e in found} == {"g", "g[0]", "test"}
    assert all(e.value == plane(**e.inputs) for e in found if e.label == "g" and e.state == "done")
    assert [e.value for e in found if e.reason == "given"] == [0.02, sd.Censored(above=-0.1)]
    assert [old.value for _, old in Store(path).corrections()] == [0.2]
    assert campaign.ask()[0].id == found[-1].id + 1


def test_resuming_repeats_an_uninterrupted_run(path):
    straight = sd.Campaign(flat(four_branch), G, seed=3)
    straight.run(sd.Budget(experiments=10))
    sd.Campaign(flat(four_branch), G, seed=3, path=path).run(sd.Budget(experiments=5))
    resumed = sd.Campaign(flat(four_branch), G, path=path)
    resumed.run(sd.Budget(experiments=10))
    assert resumed.experiments == straight.experiments


def test_an_interrupted_run_is_taken_up_first(path):
    def interrupted(a, b):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sd.Campaign(flat(interrupted), G, path=path).run()
    campaign = sd.Campaign(flat(plane), G, path=path)
    campaign.run(sd.Budget(experiments=1))
    assert [(e.id, e.value) for e in campaign.experiments] == [(1, 3.0)]


def test_a_killed_writer_loses_nothing(path):
    acknowledged, lost = durability.killed(path, 6)
    assert acknowledged >= 6 and lost == 0


def test_eight_writers_lose_nothing(path):
    assert durability.crowded(path, 10) == (80, 0)


def test_a_changed_structure_is_refused_and_a_changed_prior_or_cost_is_not(path):
    sd.Campaign(flat(plane), G, path=path).run(sd.Budget(experiments=3))
    before = path.read_bytes()
    with pytest.raises(
        sd.CampaignFileError, match=r"'g' had the inputs \['a', 'b'\] and now has \['b', 'a'\]"
    ):
        sd.Campaign(flat(plane, "ba"), G, path=path)
    assert path.read_bytes() == before
    model = standard("a")
    model.random("b", sd.Gumbel(mean=0, std=2))
    model.surrogate("g", plane, cost=9)
    assert sd.Campaign(model, G, path=path).run(sd.Budget(experiments=4)).estimate.cost == 12


def newer(path):
    shutil.copy(FIXTURE, path)
    sqlite3.connect(path).execute("PRAGMA user_version = 4").connection.close()


def foreign(path):
    sqlite3.connect(path).executescript(
        "PRAGMA journal_mode = WAL; CREATE TABLE t (x)"
    ).connection.close()


def tampered(path):
    shutil.copy(FIXTURE, path)
    sqlite3.connect(path).executescript(
        "UPDATE experiments SET inputs = '[' WHERE id = 2"
    ).connection.close()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format 4.*Upgrade"),
        (foreign, "not a campaign file"),
        (tampered, "damaged"),
        (lambda path: path.write_text("id,result\n" * 50), "not a campaign file"),
        (lambda path: path.write_text("x"), "not a campaign file"),
        (lambda path: path.write_bytes(FIXTURE.read_bytes()[:9000]), "damaged"),
    ],
)
def test_an_unusable_file_is_refused_and_left_untouched(path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(sd.CampaignFileError, match=message):
        sd.Campaign(fixture_model(), sd.Failure("margin"), path=path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_results_out_of_order_at_other_inputs_corrected_and_cancelled(path):
    campaign = sd.Campaign(flat(None), G, path=path)
    first, second, third = campaign.ask(3)
    campaign.tell(third.id, 1.0, inputs={"a": 10.0})
    campaign.tell(first.id, np.float32(30))
    campaign.tell(first.id, 30)
    with pytest.raises(ValueError, match="already has the result 30"):
        campaign.tell(first.id, 3)
    campaign.correct(first.id, 3)
    campaign.cancel(second.id)
    campaign.add("g", 2.4, inputs={"b": 0, "a": 1})
    assert [(e.state, e.value) for e in campaign.experiments] == [
        ("done", 3),
        ("cancelled", None),
        ("done", 1),
        ("done", 2.4),
    ]
    assert campaign.experiments[2].inputs == {"a": 10.0, "b": third.inputs["b"]}
    assert Store(path).corrections()[0][1].value == 30
    assert float(campaign.model.predict("g", at=first.inputs)[0]) == pytest.approx(3, abs=1e-4)
    assert campaign.estimate().calls == {"g": 2}


def test_a_result_is_stored_even_if_the_model_cannot_take_it():
    campaign = sd.Campaign(flat(None), G)
    first, second = campaign.ask(2)
    campaign.tell(first.id, 1.0)
    campaign.tell(second.id, 2.0, inputs=first.inputs)
    with pytest.raises(ValueError, match="two different results"):
        campaign.ask()
    assert campaign.experiments[1].value == 2.0
    campaign.cancel(second.id)
    assert campaign.ask()[0].id == 3


@pytest.mark.parametrize(
    "arguments", [(9, 1.0), (1, "1.0"), (1, [1, 2]), (1, None), (1, {"g": 1.0})]
)
def test_a_bad_tell_changes_nothing(arguments):
    campaign = sd.Campaign(flat(None), G)
    before = campaign.ask()
    with pytest.raises(sd.InputError):
        campaign.tell(*arguments)
    assert campaign.experiments == before


def test_a_run_made_somewhere_else_is_no_surprise():
    campaign = sd.Campaign(flat(plane), G)
    campaign.run()
    asked, moved = campaign.ask(2)
    campaign.tell(asked.id, plane(**asked.inputs))
    campaign.tell(moved.id, plane(-1, 0.5), inputs={"a": -1, "b": 0.5})
    assert [e.surprise is None for e in campaign.experiments[-2:]] == [False, True]


@pytest.mark.parametrize("crash", [lambda: 1 / 0, lambda: np.nan])
def test_a_region_that_crashes_is_recorded_avoided_and_reported(crash):
    campaign = sd.Campaign(flat(lambda a, b: crash() if a < -2 else plane(a, b)), G)
    estimate = campaign.run().estimate
    failed = [e for e in campaign.experiments if e.state == "failed"]
    assert 1 <= len(failed) <= 4 and all(e.attempts == 2 and e.inputs["a"] < -2 for e in failed)
    assert len({tuple(e.inputs.values()) for e in failed}) == len(failed)
    assert "probability of about" in estimate.warnings[0]
    assert_near(estimate, stats.norm.sf(3))


def test_a_crash_region_over_the_failure_region_is_never_converged():
    result = sd.Campaign(flat(lambda a, b: plane(a, b) if plane(a, b) > 1 else np.nan), G).run()
    assert result.stopped_by != "converged" and result.estimate.warnings


def test_a_broken_simulator_ends_the_run_with_its_error_and_can_be_mended(path):
    with pytest.raises(sd.SimulationError, match="KeyError: 'licence'"):
        sd.Campaign(flat(lambda a, b: {}["licence"]), G, path=path).run()
    result = sd.Campaign(flat(plane), G, path=path).run()
    assert result.stopped_by == "converged" and not result.estimate.warnings


def test_an_executor_keeps_several_runs_going():
    active, peak = [], []

    def slow(a, b):
        active.append(a)
        time.sleep(0.3)
        peak.append(len(active))
        active.remove(a)
        return four_branch(a, b)

    with ThreadPoolExecutor(4) as pool:
        campaign = sd.Campaign(flat(slow), G)
        result = campaign.run(executor=pool)
    assert max(peak) == 4 and {e.state for e in campaign.experiments} == {"done"}
    assert result.stopped_by == "converged"
    assert_near(result.estimate, 4.45733e-3)


def test_a_dask_worker_that_dies_costs_a_retry(tmp_path):
    from distributed import Client, LocalCluster

    marker = tmp_path / "died"

    def run(a, b):
        if a > 1 and not marker.exists():
            marker.touch()
            os._exit(1)
        return 3 - 0.6 * a - 0.8 * b

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        result = sd.Campaign(flat(run), G).run(executor=client.get_executor())
        check = sd.estimate(flat(run), G, sd.CrossEntropy(), executor=client)
    assert marker.exists() and result.stopped_by == "converged"
    assert_near(result.estimate, stats.norm.sf(3))
    assert_near(check, stats.norm.sf(3))


def test_an_error_waits_for_the_runs_that_are_under_way():
    def run(a, b):
        time.sleep(0.5)
        return plane(a, b)

    model = flat(run)
    model.surrogate("manual", inputs=["a"])
    model.function("margin", lambda g, manual: g + manual)
    campaign = sd.Campaign(model, sd.Failure("margin"))
    with ThreadPoolExecutor(8) as pool:
        with pytest.raises(sd.InputError, match="waiting: 5 manual"):
            campaign.run(executor=pool)
        assert [e.state for e in campaign.experiments] == ["done"] * 4 + ["pending"]
