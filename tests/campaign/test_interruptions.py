"""Signals, and several runners on one file, with real processes."""

import json
import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import seqdesign as sd
from benchmarks import interruptions
from benchmarks.interruptions import CAMPAIGN, ESTIMATE, Bench
from seqdesign.campaign.store import Store
from seqdesign.cli.bookkeeping import summary
from tests.helpers import flat, plane

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs sh, signals and fork")
G = sd.Failure("g")
# It waits for the test's word, so that nothing depends on how fast the machine is.
GATED = """echo "start $2 $3" >>"$1"
until [ -e "$1.go" ]; do sleep 0.05; done
awk -v a="$2" -v b="$3" 'BEGIN { printf "%.17g\\n", 3 - 0.6 * a - 0.8 * b }'
echo "end $2 $3" >>"$1"
"""
IN_PYTHON = """
import subprocess
model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("g", lambda a, b: float(subprocess.check_output([*{command}, str(a), str(b)])))
"""


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(interruptions, "SOLVER", tmp_path / "gated.sh")
    interruptions.SOLVER.write_text(GATED)
    yield Bench(tmp_path / "bench")
    (tmp_path / "bench" / "solver.log.go").touch()


def let_go(bench):
    (bench.folder / "solver.log.go").touch()


def signalled(bench, argv, number, runs=1):
    process = bench.start(argv)
    until(lambda: bench.logged("start").total() >= runs)
    os.kill(process.pid, number)
    bench.finish(process, [-number if number == signal.SIGKILL else 128 + number])


def states(bench):
    records = sorted(bench.folder.glob("runs/*/seqdesign.json"))
    return [json.loads(path.read_text())["state"] for path in records]


@pytest.mark.parametrize(
    ("number", "way"),
    [(signal.SIGHUP, "serial"), (signal.SIGTERM, "workers"), (signal.SIGINT, "Dask")],
)
def test_a_signal_ends_the_solvers_and_says_how_to_resume(bench, number, way):
    with interruptions.options_for(way) as options:
        argv, runs = [*CAMPAIGN, "--budget", "2", *options], 1 if way == "serial" else 2
        signalled(bench, argv, number, runs)
        assert states(bench) == ["interrupted"] * runs and bench.strays() == []
        assert "Resume with: seqdesign run" in (bench.folder / "output.txt").read_text()
        let_go(bench)
        bench.finish(bench.start(argv))
    assert [(e.state, e.attempts) for e in Store(bench.folder / "c.db").experiments()] == [
        ("done", 0)
    ] * 2


@pytest.mark.parametrize(
    "command", [[*CAMPAIGN, "--budget", "2"], ESTIMATE], ids=["run", "estimate"]
)
@pytest.mark.parametrize("finished", [True, False], ids=["finished", "still going"])
def test_the_run_of_a_killed_process_is_taken_up(bench, command, finished):
    signalled(bench, command, signal.SIGKILL)
    (folder,) = bench.folder.glob("runs/*")
    assert folder.name.startswith("0001-g-")
    if finished:
        let_go(bench)
        until(lambda: states(bench) == ["ended"])
    resumed = bench.start(command)
    time.sleep(0 if finished else 1.5)
    let_go(bench)
    bench.finish(resumed)
    assert max(bench.logged("start").values()) == 1 and +bench.faults({}) == {
        "finished": len(bench.stored())
    }
    assert not list(bench.folder.glob("c.db-*"))


def test_with_no_file_a_killed_process_leaves_nothing_running(bench):
    signalled(bench, ["run", "model.py", "--workers", "2"], signal.SIGKILL, 2)
    until(lambda: not bench.strays())
    assert states(bench) == ["interrupted"] * 2


def test_a_solver_whose_supervisor_was_killed_too_is_ended_and_run_again(bench):
    argv = [*CAMPAIGN, "--budget", "1"]
    signalled(bench, argv, signal.SIGKILL)
    until(lambda: states(bench))
    (record,) = bench.folder.glob("runs/*/seqdesign.json")
    psutil.Process(json.loads(record.read_text())["pid"]).parent().kill()
    resumed = bench.start(argv)
    until(lambda: bench.logged("start").total() == 2)
    let_go(bench)
    bench.finish(resumed)
    assert +bench.faults({}) == {"finished": 1}


def test_a_function_that_dask_is_still_running_is_taken_up(bench):
    command = ["sh", str(interruptions.SOLVER), str(bench.folder / "solver.log")]
    with (bench.folder / "model.py").open("a") as file:
        file.write(IN_PYTHON.format(command=command))
    with interruptions.options_for("Dask") as options:
        argv = [*CAMPAIGN, "--budget", "2", *options]
        signalled(bench, argv, signal.SIGINT, 2)
        let_go(bench)
        until(lambda: bench.logged("end").total() == 2)
        bench.finish(bench.start(argv))
    assert bench.logged("start").total() == len(bench.stored()) == 2


def test_a_claim_shows_while_its_process_lives_and_lapses_when_it_dies(bench):
    process = bench.start([*CAMPAIGN, "--budget", "1"])
    until(lambda: bench.logged("start"))
    assert f"process {process.pid} " in summary(Store(bench.folder / "c.db"))["running"][1]
    process.kill()
    process.join()
    assert summary(Store(bench.folder / "c.db"))["running"] == {}


def test_four_commands_on_one_file_run_each_request_once(tmp_path):
    counts = interruptions.side_by_side(tmp_path, 4)
    assert counts["started"] == counts["stored"] == counts["finished"] >= 8


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_random_interruptions_lose_and_repeat_nothing(tmp_path, number):
    argv = [*CAMPAIGN, "--workers", "2"]
    counts = interruptions.interrupted(tmp_path, argv, number, 2, random.Random(1))
    assert counts["interruptions"] and (+counts).keys() == {"interruptions", "finished"}


class Slow:
    """Its second run presses Ctrl-C, and all wait to be let go."""

    def __init__(self):
        self.started, self.go = [], threading.Event()

    def __call__(self, a, b):
        self.started.append((a, b))
        if len(self.started) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert self.go.wait(60)
        return plane(a, b)


def in_own_process(scenario, *arguments):
    """Signals go to the main thread, on which a parallel test does not run."""
    process = interruptions.FORKS.Process(target=scenario, args=arguments)
    process.start()
    process.join(120)
    return process.exitcode


def leave_both_blocks(path):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    slow = Slow()
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as pool:
        try:
            with sd.Campaign(flat(slow), G, path=path) as campaign:
                campaign.run(executor=pool)
        finally:
            slow.go.set()
    assert [e.state for e in Store(path).experiments()] == ["done"] * 2


def run_again(path):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    slow = Slow()
    campaign = sd.Campaign(flat(slow), G, path=path)
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            campaign.run(executor=pool)
        threading.Timer(1, slow.go.set).start()
        campaign.run(sd.Budget(experiments=4), executor=pool)
    assert len(slow.started) == len(set(slow.started)) == 4
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_results_that_arrive_after_the_campaign_is_closed_are_stored(tmp_path):
    assert in_own_process(leave_both_blocks, tmp_path / "c.db") == 0


@pytest.mark.parametrize("stored", [True, False])
def test_running_again_waits_for_the_runs_that_are_still_going(tmp_path, stored):
    assert in_own_process(run_again, Path(tmp_path, "c.db") if stored else None) == 0
