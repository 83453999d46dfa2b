"""Workers that die, that come late, and that each get a copy of a random generator."""

import contextlib
import math
import multiprocessing
import os
import random
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import loky
import numpy as np
import psutil
import pytest
import torch
from distributed import Client, LocalCluster
from scipy import stats

import seqdesign as sd
from seqdesign.campaign.store import Store
from seqdesign.simulators import dispatch
from seqdesign.simulators.local_workers import LocalWorkers
from tests.helpers import ROOT, cheap, flat, plane

G = sd.Failure("g")
CLUSTER = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
SHARED = np.random.default_rng(0)  # every worker imports this module, and so starts with seed 0
# The first run ends its whole job, as SLURM does at the walltime.
LEAVING = """
import os, pathlib, signal
import seqdesign as sd

def g(a, mark=pathlib.Path("ended").resolve()):
    if not mark.exists():
        mark.touch()
        os.kill(os.getppid(), signal.SIGKILL)
        os._exit(1)
    return 3 - a

model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.surrogate("g", g, inputs=["a"])
quantity, stop = sd.Failure("g"), sd.Budget(experiments=2)
"""


def imported_test():
    return SHARED.normal()


class Lab:
    def __init__(self):
        self.rng = np.random.RandomState(0)

    def test(self):
        return self.rng.normal()


def lab_tests():
    rng, plain, ours = np.random.default_rng(0), random.Random(0), torch.Generator().manual_seed(0)
    return [
        lambda: rng.normal(),
        rng.normal,
        Lab().test,
        partial(plain.gauss, 0, 1),
        stats.norm().rvs,
        lambda: torch.randn(1, generator=ours, dtype=torch.float64),
        imported_test,
    ]


def results_of(run, count=6, **options):
    model = cheap(lambda a, p: 3 - a - p)
    model.measurement("test", of="p", noise_std=1, run=run)
    campaign = sd.Campaign(model, G, path=options.pop("path", None))
    campaign.run(sd.Budget(experiments=count), **options)
    return [e.value for e in campaign.experiments]


def test_every_copy_of_a_generator_draws_afresh():
    with contextlib.closing(LocalWorkers(2)) as workers:
        for run in lab_tests():
            assert len(set(results_of(run, executor=workers))) == 6, run


def test_so_does_one_on_dask():
    with (
        LocalCluster(n_workers=1, processes=False, **CLUSTER) as cluster,
        Client(cluster) as client,
    ):
        assert len(set(results_of(lab_tests()[0], executor=client))) == 6


def test_a_resumed_campaign_does_not_replay_its_lab(tmp_path):
    for count in (3, 6, 9):
        results = results_of(lab_tests()[0], count, path=tmp_path / "c.db")
    assert results[:3] == list(np.random.default_rng(0).normal(size=3)) and len(set(results)) == 9


def deadly(folder, a, b):
    """The centre kills its worker, once another run has begun. Every start is logged."""
    with Path(folder, "log").open("a") as log:
        print(a, b, file=log)
    if a == b == 0:
        while len(Path(folder, "log").read_text().splitlines()) < 2:
            time.sleep(0.01)
        os._exit(1)
    time.sleep(0.5)
    return plane(a, b)


def outcome_beside_a_deadly_point(folder, executor):
    campaign = sd.Campaign(flat(partial(deadly, folder)), G)
    campaign.run(sd.Budget(experiments=4), executor=executor)
    return [(e.state, e.attempts) for e in campaign.experiments]


UNHARMED = [("failed", 2), *[("done", 0)] * 3]


def test_a_point_that_kills_its_worker_harms_no_other(tmp_path):
    with contextlib.closing(LocalWorkers(2)) as workers:
        assert outcome_beside_a_deadly_point(tmp_path, workers) == UNHARMED
    assert len((tmp_path / "log").read_text().splitlines()) == 5


def test_nor_is_another_charged_when_it_breaks_the_users_pool(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert outcome_beside_a_deadly_point(tmp_path, pool) == UNHARMED


def starts_and_attempts_on_dask(folder, threads):
    options = {"threads_per_worker": threads, **CLUSTER}
    with LocalCluster(n_workers=2 // threads, **options) as cluster, Client(cluster) as client:
        campaign = sd.Campaign(flat(partial(deadly, folder)), G)
        result = campaign.run(sd.Budget(experiments=2), executor=client)
    assert [e.state for e in campaign.experiments] == ["failed", "done"]
    return len((folder / "log").read_text().splitlines()), result.estimate.calls["g"]


def test_dask_at_its_defaults_starts_a_deadly_run_only_as_often_as_it_is_charged(tmp_path):
    assert starts_and_attempts_on_dask(tmp_path, threads=1) == (3, 3)


def test_a_run_that_shared_its_dask_worker_is_charged_and_repeated(tmp_path):
    starts, charged = starts_and_attempts_on_dask(tmp_path, threads=2)
    assert starts == charged >= 4


def test_a_wait_for_workers_is_shown(monkeypatch):
    monkeypatch.setattr(dispatch, "_PATIENCE", 0.0)
    with (
        LocalCluster(n_workers=0, processes=False, **CLUSTER) as cluster,
        Client(cluster) as client,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "The cluster has no worker")
        warnings.showwarning = lambda *_: cluster.scale(1)  # No worker comes until it is said.
        sd.Campaign(flat(plane), G).run(sd.Budget(experiments=1), executor=client)
        assert len(cluster.workers) == 1


def test_the_slurm_recipe_works_as_a_script_and_replaces_a_job_that_ends(tmp_path):
    recipe = re.search(
        r"```text\n(import subp.*?)```", (ROOT / "docs/running.md").read_text(), re.S
    )
    local = "from dask_jobqueue.local import LocalCluster as SLURMCluster"
    script = recipe[1].replace("from dask_jobqueue import SLURMCluster", local)
    private = 'scheduler_options={"host": "127.0.0.1", "dashboard_address": None},'
    script = script.replace('walltime="12:00:00",', private).replace("_jobs=8", "_jobs=1")
    (tmp_path / "submit.py").write_text(script)
    (tmp_path / "model.py").write_text(LEAVING)
    subprocess.run([sys.executable, "submit.py"], cwd=tmp_path, check=True, timeout=240)
    experiments = Store(tmp_path / "campaign.db").experiments()
    assert [(e.state, e.attempts) for e in experiments] == [("done", 1), ("done", 0)]


def test_an_interrupt_reaches_a_worker_that_loky_has_replaced(tmp_path):
    def run(a, b):
        (tmp_path / str(os.getpid())).touch()
        if len(os.listdir(tmp_path)) == 1:  # This makes loky take the worker for one that leaks.
            loky.process_executor._MEMORY_LEAK_CHECK_DELAY = 0.0
            loky.process_executor._MAX_MEMORY_LEAK_SIZE = -math.inf
            return plane(a, b)
        os.kill(parent, signal.SIGINT)
        try:
            time.sleep(60)
        except KeyboardInterrupt:
            (tmp_path / "interrupted").touch()
            raise

    parent = os.getpid()
    with contextlib.closing(LocalWorkers(1)) as workers, pytest.raises(KeyboardInterrupt):
        sd.Campaign(flat(run), G).run(executor=workers)
    assert (tmp_path / "interrupted").exists()


def test_what_a_dead_worker_started_is_ended(tmp_path):
    def run(a, b):
        (tmp_path / "pid").write_text(str(subprocess.Popen(["sleep", "60"]).pid))
        os._exit(1)

    with contextlib.closing(LocalWorkers(2)) as workers:
        sd.Campaign(flat(run), G).run(sd.Budget(experiments=1), executor=workers, retries=0)
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int((tmp_path / "pid").read_text()))
        assert psutil.wait_procs([child], 2)[0] or child.status() == psutil.STATUS_ZOMBIE


def meeting(folder, a, b):
    """Returns once three runs have begun, which takes three workers."""
    Path(folder, f"{a} {b}").touch()
    deadline = time.monotonic() + 60
    while len(os.listdir(folder)) < 3 and time.monotonic() < deadline:
        time.sleep(0.05)
    return plane(a, b) if time.monotonic() < deadline else np.nan


@pytest.mark.parametrize("growth", ["adaptive", "adaptive, by address", "late"])
def test_a_cluster_that_starts_empty_is_used_in_full(tmp_path, growth):
    with LocalCluster(n_workers=0, processes=False, threads_per_worker=1, **CLUSTER) as cluster:
        if growth == "late":
            threading.Timer(0.5, cluster.scale, [1]).start()
            threading.Timer(1.5, cluster.scale, [3]).start()
        else:
            cluster.adapt(minimum=0, maximum=3, interval="100ms", target_duration="100ms")
        with Client(cluster.scheduler_address if "address" in growth else cluster) as client:
            campaign = sd.Campaign(flat(partial(meeting, tmp_path)), G)
            campaign.run(sd.Budget(experiments=4), executor=client, retries=0)
    assert [e.state for e in campaign.experiments] == ["done"] * 4
