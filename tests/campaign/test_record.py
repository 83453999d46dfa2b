"""Formats, read-only files, and whose estimate a file holds."""

import json
import math
import shutil
import sqlite3
import subprocess
import sys
from pathlib import PureWindowsPath

import numpy as np
import pytest
import torch

import seqdesign as sd
from seqdesign.campaign.campaign import loop_of
from seqdesign.campaign.store import Revision, Store
from seqdesign.cli.bookkeeping import summary
from seqdesign.inference.checksums import model_checksum as checksum_of
from seqdesign.model.model import state_of
from seqdesign.storage import database, locks, schema
from tests.campaign.test_file import FIXTURE, fixture_model
from tests.helpers import ROOT, cheap, flat, matern, model_file, plane, standard, warned

G, MARGIN = sd.Failure("g"), sd.Failure("margin")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "c.db"


def contents(path):
    store = Store(path)
    return store.experiments(), store.history(), store.corrections(), store.setting("seed")


def tables(path):
    return sorted(sqlite3.connect(path).execute("SELECT sql FROM sqlite_master WHERE sql NOT NULL"))


def test_format_1_migrates_whole_at_its_first_change(path, tmp_path):
    shutil.copy(FIXTURE, path)
    before = contents(path)
    assert path.read_bytes() == FIXTURE.read_bytes()
    Store(path).migrate()
    assert Store(path).format == 3 and contents(path) == before
    Store(tmp_path / "new.db", create=True)
    assert tables(path) == tables(tmp_path / "new.db")


def test_a_migration_that_fails_leaves_format_1(path, monkeypatch):
    shutil.copy(FIXTURE, path)
    broken = (schema.STEPS[0], (*schema.STEPS[1], "DROP TABLE missing"))
    monkeypatch.setattr(database, "STEPS", broken)
    with pytest.raises(sd.CampaignFileError):
        sd.Campaign(fixture_model(), MARGIN, path=path).add("test", 0.1)
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_a_format_2_file_opens_whole_and_continues(path):
    shutil.copy(FIXTURE.with_name("format-2.db"), path)
    store = Store(path)
    assert store.experiments()[: len(contents(FIXTURE)[0])] == contents(FIXTURE)[0]
    assert store.recorded_runs() == {"g": 5} and store.imports()[0][0] == "week1.csv"
    assert "confirmed" in store.sources().values() and store.history()[-1]["made_by"]
    assert sd.Campaign(fixture_model(), MARGIN, path=path).ask()[0].id == store.last_id()


def test_the_format_holds_outputs_bounds_vectors_and_settings(path):
    results = {"stress": 210.0, "sag": sd.Censored(above=0.08), "factor": -math.inf}
    written = Store(path, create=True).request(
        [
            sd.Experiment(
                name="fe", inputs={"soil": (1.0, 2.5)}, cost=1, state="done", value=results
            ),
            sd.Experiment(
                name="g", inputs={"a": 1.0}, cost=1, state="done", value=sd.Censored(below=2)
            ),
            sd.Experiment(name="g", inputs={"a": 2.0}, cost=1, state="done", value=math.inf),
            sd.Experiment(name="proof", inputs={"level": 420.0}, cost=1, state="done", value=1.0),
        ]
    )
    assert Store(path).experiments() == written
    (valid,) = (
        sqlite3.connect(path).execute("SELECT json_valid(outputs) FROM experiments").fetchone()
    )
    assert valid


@pytest.mark.parametrize("name", ["format-1.db", "format-2.db"])
@pytest.mark.parametrize("protected", ["file", "folder"])
def test_a_read_only_file_is_read_and_refuses_a_run_at_once(path, name, protected):
    shutil.copy(FIXTURE.with_name(name), path)
    before, model = path.read_bytes(), fixture_model()
    (path if protected == "file" else path.parent).chmod(0o555)
    campaign = sd.Campaign(model, MARGIN, path=path)
    assert 1e-4 < campaign.estimate().value < 1e-2 and campaign.value_of_information()
    for change in (campaign.run, campaign.ask, lambda: campaign.add("test", 0.0)):
        with pytest.raises(sd.CampaignFileError, match="read-only"):
            change()
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    path.parent.chmod(0o755)


def test_addresses_of_windows_paths_have_no_host():
    assert locks.uri(PureWindowsPath(r"\\nas\lab\a b.db"), "o") == "file:////nas/lab/a%20b.db?o"
    assert locks.uri(PureWindowsPath(r"C:\c#.db"), "o") == "file:///C:/c%23.db?o"


def test_commits_are_flushed_through_the_disks_own_cache(path):
    assert Store(path, create=True)._query("PRAGMA fullfsync")[0][0] == 1


def designed(limit=0.0, std=1.0, x=0.0):
    model = standard("a")
    model.random("b", sd.Normal(mean=0, std=std))
    model.design_variable("x", -1, 1)
    model.surrogate("g", plane)
    model.function("margin", lambda g, x: g + x - limit)
    return model.fix(x=x)


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (designed(limit=1.0), MARGIN),
        (designed(std=1.5), MARGIN),
        (designed(x=-1.0), MARGIN),
        (designed(), sd.Failure("margin", below=1)),
    ],
    ids=["function", "distribution", "design", "quantity"],
)
def test_a_what_if_leaves_the_record_alone_until_it_is_run(path, model, quantity):
    own = sd.Campaign(designed(), MARGIN, path=path)
    verdict = own.run(sd.Decided(2e-3))
    own.add("g", 3.0, inputs={"a": 0.8, "b": -0.6})
    before = path.read_bytes()
    other = sd.Campaign(model, quantity, path=path, seed=5)
    assert other.estimate().value > 5 * verdict.estimate.value and path.read_bytes() == before
    sd.Campaign(designed(), MARGIN, path=path, stop=sd.Decided(2e-3)).result()
    first = summary(Store(path))
    assert first["decision"] == "below" and first["estimate"]["made_by"]["design"] == {"x": 0}
    other.run(sd.Budget(experiments=0))
    assert summary(Store(path))["estimate"]["made_by"] != first["estimate"]["made_by"]
    assert first["estimate"] in Store(path).history()


def test_a_look_under_another_stop_rule_does_not_replace_the_verdict(path):
    sd.Campaign(flat(plane), G, path=path).run(sd.Decided(1e-2))
    assert sd.Campaign(flat(plane), G, path=path).result().decision is None
    assert summary(Store(path))["decision"] == "below"


def test_a_verdict_is_out_of_date_after_a_crash(path):
    campaign = sd.Campaign(flat(plane), G, path=path)
    campaign.run()
    campaign.fail(campaign.ask()[0].id)
    assert not summary(Store(path))["estimate_is_current"]


def model_checksum(model):
    return checksum_of(state_of(model))


def checksums():
    names = ("pipeline", "rp38", "heat", "rastrigin", "decay_ode")
    torch.manual_seed(0)
    neural = flat(plane, gp=sd.GP(kernel=matern(1.0, [1.0, 2.0])))
    neural.function("margin", torch.nn.Linear(1, 1), inputs=["g"])
    models = [model_file(name)["model"] for name in names]
    return [*models, neural], [model_checksum(model) for model in (*models, neural)]


def test_a_models_checksum_is_the_same_after_use_and_in_another_process():
    models, before = checksums()
    for model in models[0], models[-1]:
        sd.Campaign(model, MARGIN).run(sd.Budget(experiments=7))
    assert [model_checksum(model) for model in models] == before and len(set(before)) == 6
    script = "import json, tests.campaign.test_record as t; print(json.dumps(t.checksums()[1]))"
    assert json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)) == before


def test_a_checksum_follows_the_values_that_a_function_refers_to():
    limits, table = {"yield": 3.0}, np.ones(3)

    def helper(a):
        return limits["yield"] - table[1] * a

    model = cheap(lambda a, p: helper(a) - p)
    seen = {model_checksum(model)}
    limits["yield"] = 3.1
    seen.add(model_checksum(model))
    table[1] = 2
    assert len(seen | {model_checksum(model)}) == 3


@pytest.mark.parametrize(("factors", "swinging"), [([1, 1.2], False), ([1, 5], True)])
def test_a_campaign_that_converges_after_swinging_says_so(factors, swinging):
    campaign = sd.Campaign(flat(plane), sd.Failure("g"))
    found = campaign.run().estimate
    loop = loop_of(campaign)
    for step, factor in enumerate(factors * 25):
        row = found.to_dict() | {"value": factor * found.value}
        loop.store.note(Revision(100 + step, 100 + step), row, loop.made_by)
    assert warned(campaign.estimate(), "has not been steady") == swinging
