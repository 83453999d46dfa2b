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
