"""Interrupt and crowd the commands that store results, and count what is lost or run twice."""

import itertools
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks import interruptions, study
from seqdesign.campaign.store import Store

INTERRUPTIONS = 34  # for each of three signals and three ways of running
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


def main() -> None:
    study.options(__doc__, 1, ["signals"])
    with tempfile.TemporaryDirectory() as folder:
        signals(Path(folder).resolve())


if __name__ == "__main__":
    main()
