import json
import shutil
import sys
import time
from pathlib import Path

import pytest

import seqdesign as sd
from tests.helpers import model_file, standard


def python(code, folder, **options):
    return sd.Command([sys.executable, "-c", code, "{{a}}"], inputs=["a"], folder=folder, **options)


def test_a_template_is_filled_and_the_output_read(tmp_path):
    code = "print('step', 1); print('STRESS =', 2 * float(open('in.txt').read()))"
    solver = python(code, tmp_path, templates={"in.txt": "{{ a:.3f }}"}, read=r"STRESS = (\S+)")
    model = standard("a")
    model.surrogate("g", solver)
    assert solver(1.23456) == 2.47 and model.graph.nodes["g"]["inputs"] == ["a"]
    assert "step 1" in next(tmp_path.glob("*/run.log")).read_text()


@pytest.mark.parametrize(
    ("printed", "value"), [("1.5D+03", 1500), ("-2.5-100", -2.5e-100), (" .5\\r", 0.5)]
)
def test_numbers_as_solvers_print_them(tmp_path, printed, value):
    assert python(f"print('{printed}')", tmp_path)(0) == value


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("raise SystemExit(3)", "status 3. See .*run.log"),
        ("print('1,5')", "'1,5' is not a number"),
        ("pass", "no match"),
    ],
)
def test_failures_say_where_to_look(tmp_path, code, message):
    with pytest.raises(sd.SimulationError, match=message):
        python(code, tmp_path)(0)


def test_no_shell_sees_the_arguments(tmp_path):
    arguments = [sys.executable, "-c", "import sys; print(len(sys.argv[1]))", "$(touch x); {{a}}"]
    assert sd.Command(arguments, inputs=["a"], folder=tmp_path)(1) == len("$(touch x); 1.0")
    with pytest.raises(ValueError, match="no shell"):
        sd.Command("solver {{a}}", inputs=["a"])


def test_a_misspelt_or_missing_placeholder_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'load'"):
        sd.Command(["solver", "{{laod}}"], inputs=["load"])
    with pytest.raises(ValueError, match="cannot be used"):
        sd.Command(["solver"], inputs=["load"])


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_time_out_ends_the_children_too(tmp_path):
    code = "import subprocess as s; c = s.Popen(['sleep', '60']); print(c.pid, flush=1); c.wait()"
    with pytest.raises(sd.SimulationError, match="ended after 2 s"):
        python(code, tmp_path, timeout=2)(0)
    time.sleep(0.3)
    status = Path("/proc", next(tmp_path.glob("*/run.log")).read_text().strip(), "stat")
    assert not status.exists() or status.read_text().split()[2] == "Z"


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_a_campaign_on_calculix_matches_the_closed_form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = model_file("notched_bar")
    # The stretch is proportional to load / (modulus * thickness), so it is lognormal.
    laws = [file["model"].graph.nodes[k]["distribution"] for k in ("modulus", "thickness", "load")]
    median = file["solver"](*(float(law.quantile(0.5)) for law in laws))
    spread = sum(law.log_std**2 for law in laws) ** 0.5
    assert 1 < median / (10e3 * 60 / (210e3 * 5 * 20)) < 1.3  # a little softer than with no notch
    truth = float(sd.LogNormal(log_mean=0, log_std=spread).cdf(median / 0.065))
    estimate = sd.Campaign(file["model"], file["quantity"]).run().estimate
    assert abs(estimate.value - truth) < 4 * estimate.std


def test_a_template_that_the_program_never_wrote_to_is_no_result(tmp_path):
    options = {"templates": {"io.txt": "{{a}}"}, "output": "./io.txt"}
    with pytest.raises(sd.SimulationError, match="still holds its input"):
        python("pass", tmp_path, **options)(1.5)
    assert python("open('io.txt', 'w').write('1.5')", tmp_path, **options)(1.5) == 1.5


def test_each_attempt_has_a_folder_that_names_its_experiment_and_its_end(tmp_path):
    code = "import os; assert os.getcwd().endswith('-2'); print(1)"
    model = standard("a")
    model.surrogate("von Mises/peak", python(code, tmp_path))
    campaign = sd.Campaign(model, sd.Failure("von Mises/peak"))
    campaign.run(sd.Budget(experiments=1))
    records = sorted(tmp_path.glob("0001-von_Mises_peak-*/seqdesign.json"), key=lambda p: p.parent)
    assert [json.loads(path.read_text())["code"] for path in records] == [1, 0]
    assert [(e.value, e.attempts) for e in campaign.experiments] == [(1, 1)]


def test_a_new_file_takes_up_no_run_of_an_earlier_one(tmp_path):
    model = standard("a")
    model.surrogate("g", python("print(1)", tmp_path / "runs"))
    for _ in range(2):
        sd.train(model, 1, path=tmp_path / "c.db")
        (tmp_path / "c.db").unlink()
    assert len(list(tmp_path.glob("runs/*"))) == 2


def test_a_failure_on_disk_does_not_stop_a_mended_call(tmp_path):
    licence = tmp_path / "licence"
    model = standard("a")
    model.surrogate("g", python(f"print(open({str(licence)!r}).read())", tmp_path / "runs"))
    with pytest.raises(sd.SimulationError, match="status 1"):
        sd.train(model, 1, path=tmp_path / "c.db")
    licence.write_text("7")
    trained = sd.train(model, 1, path=tmp_path / "c.db")
    assert float(trained.predict("g", at={"a": 0})[0]) == pytest.approx(7)


def test_a_missing_program_is_named(tmp_path):
    with pytest.raises(sd.SimulationError, match="no-such-solver could not be started"):
        sd.Command(["no-such-solver", "{{a}}"], inputs=["a"], folder=tmp_path)(0)
