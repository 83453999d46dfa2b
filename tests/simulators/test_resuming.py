"""train, estimate and minimize retry, keep their runs, and resume without repeating one."""

import re
import sqlite3
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import seqdesign as sd
from seqdesign.evaluation import ledger
from seqdesign.storage.batches import EarlierRuns, Stored
from tests.helpers import assert_near, flat, plane, standard

G = sd.Failure("g")


class Solver:
    """Logs each finished run. ``troubles`` maps the number of a call to what it raises."""

    def __init__(self, function=plane, **troubles):
        self.function, self.calls, self.finished = function, [], []
        self.troubles = {int(key[1:]): error for key, error in troubles.items()}

    def __call__(self, *point):
        self.calls.append(threading.current_thread())
        if error := self.troubles.get(len(self.calls)):
            raise error
        self.finished.append(point)
        return self.function(*point)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


def design_problem(run):
    model = standard("a")
    model.design_variable("x", 1, 7)
    model.surrogate("g", run, inputs=["x", "a"])
    model.function("weight", lambda x: x)
    return model


def least_x(run, **options):
    limit = sd.Constraint(G, at_most=1e-3)
    return sd.minimize(
        design_problem(run), "weight", constraints=[limit], method=sd.FORM(), **options
    )


def test_a_passing_error_costs_one_more_call():
    solver = Solver(_99=OSError("licence"))
    estimate = sd.estimate(flat(solver), G, sd.MonteCarlo(samples=100))
    assert len(set(solver.finished)) == 100 and estimate.calls == {"g": 101}
    with pytest.raises(sd.SimulationError, match="licence"):
        sd.train(flat(Solver(_99=OSError("licence"))), 100, retries=0)


def test_a_retry_never_passes_the_budget():
    solver = Solver(_5=OSError("licence"))
    with pytest.raises(sd.SimulationError, match="licence"):
        sd.estimate(flat(solver), G, sd.MonteCarlo(samples=100), budget=100)
    assert len(solver.calls) <= 100


def test_only_the_points_that_a_vectorised_simulator_missed_are_tried_again():
    sizes = []

    def run(a, b):
        sizes.append(len(a))
        return np.where((a > 1) & (len(sizes) == 1), np.nan, plane(a, b))

    sd.estimate(flat(run, vectorized=True), G, sd.MonteCarlo(samples=1000))
    assert sizes[0] == 1000 and sizes[1:] == [pytest.approx(159, abs=40)]


@pytest.mark.parametrize("threads", [0, 3])
def test_training_resumes_after_an_error(path, threads):
    broken = {f"_{call}": OSError("disk") for call in range(99, 120)}
    solver = Solver(**broken)
    with ThreadPoolExecutor(threads or 1) as pool:
        options = {"path": path, "executor": pool if threads else None}
        with pytest.raises(sd.SimulationError, match="disk"):
            sd.train(flat(solver), 100, **options)
        solver.troubles.clear()
        model = sd.train(flat(solver), 100, **options)
    assert len(solver.finished) == len(set(solver.finished)) == 100
    assert float(model.predict("g", at={"a": 1, "b": 1})[0]) == pytest.approx(1.6, abs=1e-3)


@pytest.mark.parametrize(
    "method",
    [
        sd.CrossEntropy(samples=300, level_samples=200),
        sd.SubsetSimulation(samples=200),
        sd.MFIS(train=12, samples=60, candidates=4096),
        sd.FORM(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_an_interrupted_estimate_resumes_to_the_same_answer(path, method):
    straight = Solver()
    expected = sd.estimate(flat(straight), G, method)
    solver = Solver(**{f"_{len(straight.calls) // 2}": KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt):
        sd.estimate(flat(solver), G, method, path=path)
    assert sd.estimate(flat(solver), G, method, path=path) == expected
    assert Counter(solver.finished) == Counter(straight.finished)


def test_an_interrupted_design_search_resumes(path):
    straight = Solver(lambda x, a: x - a)
    expected = least_x(straight)
    solver = Solver(straight.function, _200=KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        least_x(solver, path=path)
    assert least_x(solver, path=path).design == expected.design
    assert Counter(solver.finished) == Counter(straight.finished)


def test_runs_that_outlast_an_interrupt_are_awaited_and_not_made_again(path):
    solver = Solver(lambda a, b: time.sleep(0.5) or plane(a, b), _3=KeyboardInterrupt())
    with ThreadPoolExecutor(3) as pool:
        with pytest.raises(KeyboardInterrupt):
            sd.train(flat(solver), 6, path=path, executor=pool)
        sd.train(flat(solver), 6, path=path, executor=pool)
    assert len(solver.finished) == len(set(solver.finished)) == 6


def test_a_cheap_vectorised_function_is_recorded_in_a_few_batches(path):
    method = sd.MonteCarlo(samples=100_000)
    solver = Solver()
    first = sd.estimate(flat(solver, vectorized=True), G, method, path=path)
    calls = len(solver.calls)
    assert sd.estimate(flat(solver, vectorized=True), G, method, path=path) == first
    ((batches, runs),) = sqlite3.connect(path).execute("SELECT count(*), sum(runs) FROM batches")
    assert runs == 100_000 and batches == calls == len(solver.calls) < 10


def test_runs_of_other_code_are_pointed_out_and_those_of_other_inputs_not_used(path):
    sd.train(flat(lambda a, b: 3 - a), 10, path=path)
    with pytest.warns(UserWarning, match="10 runs of 'g' .* its code has changed"):
        sd.train(flat(lambda a, b: 4 - a), 10, path=path)
    solver = Solver()
    sd.train(flat(solver, "cd"), 10, path=path)
    assert len(solver.calls) == 10


def test_a_read_only_file_serves_its_runs_and_refuses_before_a_new_one(path):
    solver = Solver()
    sd.train(flat(solver), 10, path=path)
    path.chmod(0o444)
    sd.train(flat(solver), 10, path=path)
    with pytest.raises(sd.CampaignFileError, match="read-only"):
        sd.train(flat(solver), 10, path=path, seed=1)
    assert len(solver.calls) == 10


def test_slow_runs_are_rescued_when_no_file_was_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(ledger, "WORTH_RESCUING", 0.01)
    solver = Solver(lambda a, b: time.sleep(0.005) or plane(a, b), _9=KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt) as caught:
        sd.train(flat(solver), 10)
    rescued = re.search(r"8 finished runs were saved in (\S+)\. To", caught.value.__notes__[0])
    sd.train(flat(solver), 10, path=rescued[1])
    assert len(solver.finished) == 10


@given(st.lists(st.integers(0, 4)), st.lists(st.lists(st.integers(0, 5)), max_size=3))
def test_each_stored_run_stands_in_for_one_new_run_in_order(stored, requests):
    x = np.array(stored, float).reshape(-1, 1)
    earlier = EarlierRuns(
        x, Stored(x, np.zeros(x.shape, np.int8), None, None), np.zeros(len(x), bool)
    )
    left = {point: [i for i, p in enumerate(stored) if p == point] for point in range(6)}
    for points in requests:
        expected = [left[point].pop(0) if left[point] else np.nan for point in points]
        found = np.full(len(points), np.nan)
        known, rows = earlier.take(np.array(points, float).reshape(-1, 1))
        found[known] = rows
        np.testing.assert_equal(found, expected)


def test_single_points_go_to_the_executor_too():
    solver = Solver(lambda x, a: x - a)
    with ThreadPoolExecutor(2) as pool:
        least_x(solver, executor=pool, designs=3)
    assert solver.calls and threading.main_thread() not in solver.calls


def test_a_simulator_may_use_autograd():
    def slope(a, b):
        x = torch.tensor(a, requires_grad=True)
        (3 * x - x**2 / 2).backward()
        return x.grad

    assert sd.estimate(flat(slope), G, sd.FORM()).value == pytest.approx(stats.norm.sf(3), rel=0.02)


def test_a_simulator_that_calls_exit_has_failed():
    with pytest.raises(sd.SimulationError, match="SystemExit"):
        sd.train(flat(lambda a, b: sys.exit(0)), 5)
    campaign = sd.Campaign(flat(lambda a, b: sys.exit(0) if a < -2 else plane(a, b)), G)
    assert_near(campaign.run().estimate, stats.norm.sf(3))
    assert any("SystemExit" in e.message for e in campaign.experiments)


def test_a_simulator_may_itself_call_the_optimiser():
    def run(x, a):
        optimize.minimize(lambda y: y[0] ** 2, [1.0], method="COBYQA", options={"maxfev": 3})
        return x - a

    found = []
    search = threading.Thread(target=lambda: found.append(least_x(run, designs=5)), daemon=True)
    search.start()
    search.join(120)
    assert len(found[0].history) == 5
