"""Commands on a real external program, interrupted or side by side, and what its log then shows."""

import contextlib
import json
import multiprocessing
import os
import random
import signal
import sqlite3
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from seqdesign.cli.main import main

SOLVER = Path(__file__).with_name("solver.sh").absolute()
MODEL = """
import seqdesign as sd

solver = sd.Command(["sh", {solver!r}, {log!r}, "{{{{a}}}}", "{{{{b}}}}"], inputs=["a", "b"])
model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("g", solver)
quantity = sd.Failure("g")
"""
CAMPAIGN = ["run", "model.py", "c.db"]
ESTIMATE = ["estimate", "model.py", "c.db", "--method", "monte-carlo", "--samples", "24"]
LATEST = 2.0  # seconds after a command's start, by which it is interrupted
PATIENCE = 120  # seconds for a command to end

# A forked command starts at once, so that the moments fall on its work and not on its imports.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "seqdesign.cli.computing",
        "seqdesign.campaign.campaign",
        "torch.fx.experimental.symbolic_shapes",  # torch imports it during the first fit
    ]
)


def _command(folder: Path, argv: Sequence[str]) -> None:
    os.chdir(folder)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with open("output.txt", "a") as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
    sys.exit(main(argv))


class Bench:
    """A folder with a model file, in which commands are run."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._log = folder, folder / "solver.log"
        folder.mkdir(exist_ok=True)
        self._log.touch()
        (folder / "model.py").write_text(MODEL.format(solver=str(SOLVER), log=str(self._log)))

    def start(self, argv: Sequence[str]) -> Any:
        process = FORKS.Process(target=_command, args=(self.folder, argv))
        process.start()
        return process

    def finish(self, process: Any, codes: Sequence[int] = (0,)) -> None:
        process.join(PATIENCE)
        if process.exitcode not in codes:
            process.kill()
            output = (self.folder / "output.txt").read_text()
            raise RuntimeError(f"status {process.exitcode} in {self.folder}:\n{output[-3000:]}")

    def logged(self, event: str) -> Counter[tuple[float, ...]]:
        lines = map(str.split, self._log.read_text().splitlines())
        return Counter(tuple(map(float, point)) for word, *point in lines if word == event)

    def stored(self) -> dict[tuple[float, ...], float]:
        """Every result in the file, read by the documented format."""
        if not (path := self.folder / "c.db").exists():
            return {}
        with contextlib.closing(sqlite3.connect(path, timeout=PATIENCE)) as file:
            if not file.execute("PRAGMA user_version").fetchone()[0]:
                return {}
            rows = file.execute("SELECT inputs, value FROM experiments WHERE state = 'done'")
            found = {tuple(json.loads(inputs).values()): value for inputs, value in rows}
            for x, y in file.execute("SELECT x, y FROM batches"):
                points = map(tuple, np.frombuffer(x, "<f8").reshape(-1, 2).tolist())
                found.update(zip(points, np.frombuffer(y, "<f8").tolist(), strict=True))
        return found

    def strays(self) -> list[str]:
        """The processes that still work in this folder, a second later."""
        deadline = time.monotonic() + 1
        while True:
            found = [
                " ".join(process.info["cmdline"] or ())
                for process in psutil.process_iter(["cwd", "cmdline"])
                if Path(process.info["cwd"] or "/").is_relative_to(self.folder)
            ]
            if not found or time.monotonic() > deadline:
                return found
            time.sleep(0.1)

    def faults(self, acknowledged: dict[tuple[float, ...], float]) -> Counter[str]:
        stored, ended = self.stored(), self.logged("end")
        wrong = [abs(y - (3 - 0.6 * a - 0.8 * b)) > 1e-12 for (a, b), y in stored.items()]
        return Counter(
            finished=len(ended),
            lost=len(acknowledged.items() - stored.items()) + sum(wrong),
            unstored=len(ended.keys() - stored.keys()),
            repeated=ended.total() - len(ended),
            strays=len(self.strays()),
        )


def interrupted(
    folder: Path, argv: Sequence[str], number: int, most: int, rng: random.Random
) -> Counter[str]:
    """Signal a command at a random moment and resume it, up to ``most`` times, then let it end."""
    bench, acknowledged, counts = Bench(folder), {}, Counter[str]()
    while counts["interruptions"] < most:
        process = bench.start(argv)
        process.join(rng.uniform(0, LATEST))
        acknowledged |= bench.stored()
        if process.is_alive():
            os.kill(process.pid, number)
        # A signal in the first or last instant meets no handler of ours.
        bench.finish(process, (0, 1 * (number == signal.SIGINT), 128 + number, -number))
        if not process.exitcode:
            break
        counts["interruptions"] += 1
        if number != signal.SIGKILL:
            counts["strays"] += len(bench.strays())
    bench.finish(bench.start(argv))
    counts.update(bench.faults(acknowledged))
    return counts


def side_by_side(folder: Path, commands: int) -> Counter[str]:
    bench = Bench(folder)
    for process in [bench.start(CAMPAIGN) for _ in range(commands)]:
        bench.finish(process)
    counts = bench.faults({})
    counts.update(started=bench.logged("start").total(), stored=len(bench.stored()))
    return counts


@contextlib.contextmanager
def options_for(way: str) -> Iterator[list[str]]:
    if way != "Dask":
        yield ["--workers", "3"] if way == "workers" else []
        return
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        yield ["--scheduler", cluster.scheduler_address]
