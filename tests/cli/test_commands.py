import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from scipy import stats

from seqdesign.campaign.store import Store
from seqdesign.cli.main import main
from tests.helpers import ROOT

MODEL = """
import os, time
import seqdesign as sd

def g(a):
    print("noise from Python")
    os.write(1, b"noise from a library")
    {body}
    return 3 - a

model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.surrogate("g", g)
quantity = sd.Failure("g")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("m.py").write_text(MODEL.format(body=""))


@pytest.fixture
def cli(capfd):
    def call(line, code=0):
        assert main(line.split()) == code
        out, err = capfd.readouterr()
        return json.loads(out) if "--json" in line else err if code else out

    return call


def test_new_run_status_and_value(cli):
    cli("new starter.py")
    assert "converged" in cli("run starter.py c.db")
    assert cli("status c.db --json")["stopped_by"] == "converged"
    assert "Nothing was requested" in cli("ask starter.py c.db")
    assert "stress" in cli("value starter.py c.db")
    assert "exists" in cli("new starter.py", 1)


def test_json_stays_clean_whatever_the_model_prints(cli):
    result = cli("run m.py --json --budget 50 --seed 1")
    low, high = result["estimate"]["interval"]
    assert low < stats.norm.sf(3) < high and result["spent"]["g"]["calls"] < 50


def test_the_budget_flag_replaces_the_files_count(cli):
    Path("m.py").write_text(MODEL.format(body="") + "stop = sd.Budget(experiments=2)")
    assert cli("run m.py --json --budget 5")["spent"]["g"]["calls"] == 5


def test_a_campaign_by_hand(cli):
    while requests := cli("ask m.py c.db -n 2 --json"):
        for request in reversed(requests):
            cli(f"tell c.db {request['id']} {3 - request['inputs']['a']:.12e}")
        assert not cli("status c.db --json")["estimate_is_current"]
    assert cli("estimate m.py c.db --json")["value"] == pytest.approx(stats.norm.sf(3), rel=0.05)
    assert cli("estimate m.py c.db --method mfis --samples 50 --json")["calls"] == {"g": 50}


def test_minimize_and_fix(cli):
    path = ROOT / "models" / "heat_design.py"
    Path("design.py").write_text(f"import runpy\nglobals().update(runpy.run_path({str(path)!r}))")
    assert len(cli("minimize design.py --designs 4 --json")["history"]) == 4
    assert cli("estimate design.py --fix x1=0.1654 --fix x2=0.6187 --json")[
        "value"
    ] == pytest.approx(0.88019, rel=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run missing.py", "seqdesign new missing.py"),
        ("run bad.py", "bad.py, line 2: NameError"),
        ("run empty.py", "does not define model"),
        ("run m.py --budget -1", "whole number"),
        ("run m.py nowhere/c.db", "does not exist"),
        ("status c.db", "no campaign file"),
        ("tell m.py 1 2", "not a campaign file"),
        ("ask m.py c.db --out todo.pdf", ".csv or .xlsx"),
        ("estimate m.py --method mcfe", "Did you mean 'mfce'"),
        ("estimate m.py --method form --samples 5", "does not apply"),
        ("report m.py c.db", "no campaign file"),
    ],
)
def test_a_mistake_gives_one_message(cli, line, message):
    Path("bad.py").write_text("\nmodel = oops")
    Path("empty.py").touch()
    printed = cli(line, 1)
    assert message in printed and printed.count("\n") == 1
    assert not Path("c.db").exists()


def test_light_commands_import_no_numerical_library(cli):
    cli("ask m.py c.db --out todo.csv")
    script = """
import contextlib, sys
from seqdesign.cli.main import main
for line in ["tell c.db --from todo.csv", "tell c.db 1 -2e-3", "status c.db", "--help"]:
    with contextlib.suppress(SystemExit):
        assert main(line.split()) == 0
assert not {"torch", "numpy", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert Store("c.db").get(1).value == -2e-3


def start(line):
    command = [sys.executable, "-m", "seqdesign", *line.split()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_ctrl_c_says_how_to_resume(cli):
    Path("slow.py").write_text(MODEL.format(body="a and (open('started', 'w'), time.sleep(60))"))
    process = start("run slow.py c.db")
    while not Path("started").exists() and process.poll() is None:
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    message = process.communicate()[1]
    assert process.returncode == 130 and "Resume with: seqdesign run slow.py c.db" in message
    assert "Traceback" not in message and cli("status c.db --json")["states"] == {
        "done": 1,
        "pending": 1,
    }


def test_a_local_worker_that_dies_costs_a_retry():
    Path("m.py").write_text(
        MODEL.format(
            body="a > 1 and not os.path.exists('died') and (os.mkdir('died'), os._exit(1))"
        )
    )
    result = json.loads(start("run m.py --workers 2 --json").communicate()[0])
    assert result["stopped_by"] == "converged" and Path("died").exists()


def test_a_dask_scheduler(cli):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster:
        output = start(f"run m.py --json --scheduler {cluster.scheduler_address}").communicate()[0]
    assert json.loads(output)["stopped_by"] == "converged"


def test_a_what_if_is_called_one_and_leaves_the_file_as_it_was(cli, capfd):
    cli("run m.py c.db")
    before = Path("c.db").read_bytes()
    Path("other.py").write_text(MODEL.format(body="").replace("std=1", "std=2"))
    for line in ("estimate other.py c.db", "report other.py c.db"):
        assert main(line.split()) == 0 and "what-if" in capfd.readouterr().err
    assert Path("c.db").read_bytes() == before and "what-if" in Path("report.html").read_text()
    assert "m.py with checksum" in cli("status c.db")


def test_a_read_only_file_serves_every_command_that_reads(cli):
    cli("run m.py c.db")
    Path("c.db").chmod(0o444)
    for line in ("report m.py c.db", "value m.py c.db", "status c.db", "export c.db --out a.csv"):
        cli(line)
    for method in ("", "--method mfis --samples 50"):
        value = cli(f"estimate m.py c.db --json {method}")["value"]
        assert value == pytest.approx(stats.norm.sf(3), rel=0.3)
    assert "read-only" in cli("run m.py c.db", 1)


def test_estimate_and_minimize_keep_their_runs_in_a_file(cli):
    body = "print(a, file=open('log', 'a'))"
    design = 'model.design_variable("x", 0, 1)\nmodel.function("m", lambda g, x: g + x)\n'
    Path("m.py").write_text(MODEL.format(body=body) + design + 'quantity = sd.Failure("m")')
    for line in ("estimate m.py c.db --fix x=0", "minimize m.py c.db --designs 3"):
        first = cli(f"{line} --method form --json")
        log = Path("log").read_text()
        assert cli(f"{line} --method form --json") == first and Path("log").read_text() == log
    assert cli("status c.db --json")["recorded_runs"] == {"g": log.count("\n")}
