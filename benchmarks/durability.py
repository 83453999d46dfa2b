"""Interrupt and crowd the commands that store results, and count what is lost or run twice."""

import itertools
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import seqdesign as sd
from benchmarks import interruptions, study
from seqdesign.campaign.store import Store

INTERRUPTIONS = 34  # for each of three signals and three ways of running
DYING_RUNS = 16
FAULTS = ["lost", "unstored", "repeated", "strays"]
WRITER = """
import sys
from seqdesign.campaign.store import Store
from seqdesign.experiment import Experiment

store = Store(sys.argv[1])
for _ in range(int(sys.argv[2])):
    (request,) = store.request([Experiment(name="test", cost=1.0)])
    store.tell(request.id, request.id / 7)
    print(request.id, flush=True)
"""


def writer(path: Path, results: int) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", WRITER, path, str(results)], stdout=subprocess.PIPE, text=True
    )


def lost(path: Path, acknowledged: list[int]) -> int:
    store = Store(path)
    return sum(store.get(id).value != id / 7 for id in acknowledged)


def killed(path: Path, rounds: int) -> tuple[int, int]:
    """Return the counts of results acknowledged and lost."""
    Store(path, create=True).close()
    rng, acknowledged, missing = random.Random(0), 0, 0
    for _ in range(rounds):
        with writer(path, 10**5) as process:
            first = process.stdout.readline()
            time.sleep(rng.uniform(0, 0.05))
            process.kill()
            ids = [int(line) for line in [first, *process.stdout] if line.endswith("\n")]
        acknowledged, missing = acknowledged + len(ids), missing + lost(path, ids)
    return acknowledged, missing


def crowded(path: Path, each: int) -> tuple[int, int]:
    Store(path, create=True).close()
    processes = [writer(path, each) for _ in range(8)]
    ids = {int(id) for process in processes for id in process.communicate()[0].split()}
    return len(ids), 8 * each - len(ids) + lost(path, list(ids))


def signals(folder: Path) -> None:
    """Two commands in three are campaigns, and the third is an estimate."""
    table, rng, total = [], random.Random(0), Counter[str]()
    commands = [interruptions.CAMPAIGN, interruptions.ESTIMATE, interruptions.CAMPAIGN]
    keys = ["interruptions", "finished", *FAULTS]
    for way in ("serial", "workers", "Dask"):
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
            counts = Counter[str]()
            with interruptions.options_for(way) as options:
                for seed, command in enumerate(itertools.cycle(commands)):
                    if (left := INTERRUPTIONS - counts["interruptions"]) <= 0:
                        break
                    argv = [*command, *options, "--seed", str(seed)]
                    own = folder / f"{way}-{number.name}-{seed}"
                    counts.update(interruptions.interrupted(own, argv, number, left, rng))
            table.append([way, number.name, *(counts[key] for key in keys)])
            total.update(counts)
    table.append(["**all**", "", *(total[key] for key in keys)])
    header = ["run", "signal", "interruptions", "runs finished", "lost", "not stored", "repeated"]
    study.publish("interruptions", [*header, "stray processes"], table)


def deadly(log: Path, a: float, b: float) -> float:
    """A plane that kills its worker in one corner of the inputs. It logs each start."""
    with log.open("a") as file:
        print(a, b, file=file)
    time.sleep(0.2)
    return os._exit(1) if a < 0 and b < 0 else 3 - 0.6 * a - 0.8 * b


def dying_workers(folder: Path) -> None:
    """Dask's settings are its defaults, under which it starts a lost task three more times."""
    from distributed import Client, LocalCluster

    table = []
    for workers, threads in ((2, 1), (1, 2)):
        model, log = sd.Model(), folder / f"starts-{threads}"
        for name in "ab":
            model.random(name, sd.Normal(mean=0, std=1))
        model.surrogate("g", partial(deadly, log), inputs=["a", "b"])
        campaign = sd.Campaign(model, sd.Failure("g"), path=folder / f"dying-{threads}.db")
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": threads}
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            result = campaign.run(sd.Budget(experiments=DYING_RUNS), executor=client)
        states = Counter(e.state for e in campaign.experiments)
        starts, charged = len(log.read_text().splitlines()), result.estimate.calls["g"]
        table.append([workers, threads, states["done"], states["failed"], starts, charged])
    header = ["workers", "threads each", "runs done", "runs failed", "starts", "attempts charged"]
    study.publish("dying-workers", header, table)


def main() -> None:
    parts = {"signals": signals, "dying-workers": dying_workers}
    options = study.options(__doc__, 1, list(parts))
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts:
            parts[name](Path(folder).resolve())


if __name__ == "__main__":
    main()
