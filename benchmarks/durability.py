"""Kill a process that is storing results, at random moments, and count what is lost."""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import study
from seqdesign.campaign.store import Store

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


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = [
            ["the writer killed at 100 random moments", *killed(Path(folder, "killed.db"), 100)],
            ["8 processes telling at once", *crowded(Path(folder, "crowded.db"), 100)],
        ]
    study.publish("durability", ["case", "results acknowledged", "lost"], table)


if __name__ == "__main__":
    main()
