"""Calls, error, coverage and false stops of default campaigns, beside those of two peers."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks import generator, hidden_modes, study, yielding
from benchmarks.problems import SUITE
from benchmarks.published import PUBLISHED
from benchmarks.study import Row, column

NAMES = ["one_dimensional", "rp38", *list(SUITE)[1:]]
GENERATED = {generator.name(i): i for i in range(generator.COUNT)}
# These sizes keep this command within about ninety minutes of CPU time.
HIDDEN, YIELDING = 96, 30  # problems, each of which is run once
GENERATED_SEEDS, PUBLISHED_SEEDS, PEER_SEEDS = 2, 5, 3
RARE = 1e-4  # The Monte Carlo samples of the peers do not reach a probability below this.
TUNED_FAMILY, REPORTED_FAMILY = 1, 2  # of the hidden modes
SLOW = ("frame", "rastrigin", "rp63", "rp77")  # a run of these takes minutes
SLOWEST_SEEDS = {"frame": 3, "rastrigin": 2, "rp63": 2, "rp77": 3}
BUDGETS = {"rastrigin": 400}
HEADER = [
    "calls",
    "converged",
    "error",
    "worst error",
    "coverage",
    "half-width",
    "false stops",
    "CPU s",
]


def scored(run: Any, truth: float, stop: Any = None) -> Row:
    start = time.process_time()
    result = run.run(stop)
    low, high = result.estimate.interval()
    return {
        "cpu": time.process_time() - start,
        "calls": sum(result.estimate.calls.values()),
        "converged": result.stopped_by == "converged",
        "error": result.estimate.value / truth - 1,
        "covered": low <= truth <= high,
        "stated": result.estimate.cov,
        "width": (high - low) / 2 / truth,
    }


def campaign(name: str, seed: int) -> Row:
    import seqdesign as sd

    if name == "rp38":
        file = study.model_file(name)
        model, quantity, truth = file["model"], file["quantity"], SUITE["rp38_flat"].truth
    else:
        problem = SUITE[name] if name in SUITE else generator.generate(GENERATED[name])
        (model, quantity), truth = problem.model(), problem.truth
    return scored(sd.Campaign(model, quantity, seed=seed), truth)


def published(name: str, seed: int) -> Row:
    import seqdesign as sd

    stop = sd.Converged() | sd.Budget(BUDGETS.get(name, 200))
    return scored(sd.Campaign(*PUBLISHED[name].model(), seed=seed), PUBLISHED[name].truth, stop)


def hidden(index: int, family: int, seed: int) -> Row:
    import seqdesign as sd

    problem = hidden_modes.hidden(index, family)
    return scored(sd.Campaign(*problem.model(), seed=index), problem.truth)


def yields(index: int, seed: int) -> Row:
    import seqdesign as sd

    problem = yielding.yielding(index)
    return scored(sd.Campaign(*problem.model(), seed=index), problem.truth)


def peer(name: str, library: str, settings: str, seed: int) -> Row:
    program = [os.environ["PEERS_PYTHON"], "-m", f"benchmarks.{library}_peer"]
    command = [*program, name, settings, str(seed)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=study.ROOT, check=True)
    return json.loads(done.stdout)


def summary(rows: Sequence[Row]) -> list[str]:
    errors, stopped = np.abs(column(rows, "error")), np.array(column(rows, "converged"))
    interval = "covered" in rows[0]
    return [
        f"{np.median(column(rows, 'calls')):g}",
        f"{stopped.sum()}/{len(rows)}",
        f"{np.median(errors):.1%}" if np.isfinite(np.median(errors)) else "no answer",
        f"{errors[stopped].max():.1%}" if stopped.any() else "-",
        f"{np.mean(column(rows, 'covered')):.0%}" if interval else "-",
        f"{np.median(column(rows, 'width')):.1%}" if interval else "-",
        str((stopped & (errors > 0.15)).sum()),
        f"{np.median(column(rows, 'cpu')):.1f}",
    ]


def calibration(rows: Sequence[Row]) -> list[object]:
    """Of the converged runs whose stated error is not mostly that of sampling."""
    ratios = [r["error"] / r["stated"] for r in rows if r["converged"] and r["stated"] > 0.03]
    return [len(ratios), f"{np.sqrt(np.mean(np.square(ratios))):.2f}" if ratios else "-"]


def by_problem(table: str, results: dict[tuple, list[Row]]) -> None:
    rows = [[case[0], *summary(runs)] for case, runs in results.items()]
    total = ["**all**", *summary(_pooled(results))]
    study.publish(table, ["problem", *HEADER], [*rows, total])


def _pooled(results: dict[tuple, list[Row]]) -> list[Row]:
    return [run for runs in results.values() for run in runs]


def _generated(half: str, args: Any) -> dict[tuple, list[Row]]:
    second = half == "reported"
    names = [name for name, i in GENERATED.items() if 2 * i // generator.COUNT == second]
    return study.run(half, campaign, zip(names), args, min(args.seeds, GENERATED_SEEDS))


def _grouped(runs: dict[tuple, list[Row]], label: Callable[[int], str]) -> dict[tuple, list[Row]]:
    """The runs of generated problems, pooled by the label of each one's index."""
    grouped: dict[tuple, list[Row]] = {}
    for (index, *_), rows in runs.items():
        grouped.setdefault((label(index),), []).extend(rows)
    return grouped


def _hidden(args: Any) -> dict[tuple, list[Row]]:
    def label(index: int) -> str:
        shape = "curved" if hidden_modes.is_curved(index) else "planes"
        return f"{shape}, {hidden_modes.dimension(index)} inputs"

    family = TUNED_FAMILY if "tuning" in args.parts else REPORTED_FAMILY
    cases = [(i, family) for i in range(HIDDEN)]
    return _grouped(study.run("hidden", hidden, cases, args, seeds=1), label)


def _yielding(args: Any) -> dict[tuple, list[Row]]:
    first = 0 if "tuning" in args.parts else yielding.REPORTED
    cases = [(first + i,) for i in range(YIELDING)]
    runs = study.run("yielding", yields, cases, args, seeds=1)
    by_dimension = sorted(runs.items(), key=lambda item: yielding.dimension(*item[0]))
    return _grouped(dict(by_dimension), lambda index: f"{yielding.dimension(index)} inputs")


def _published(part: str, args: Any) -> dict[tuple, list[Row]]:
    names = [name for name in PUBLISHED if (name in SLOW) == (part == "slow")]
    results: dict[tuple, list[Row]] = {}
    for name in names:
        seeds = min(args.seeds, SLOWEST_SEEDS.get(name, PUBLISHED_SEEDS))
        results |= study.run(f"published-{name}", published, [(name,)], args, seeds)
    return results


def _peers(args: Any) -> None:
    """Run each peer by Monte Carlo where that reaches the event, and by a rare-event sampler."""
    common = [name for name in SUITE if SUITE[name].truth >= RARE]
    rare = [name for name in SUITE if name not in common]
    studies = {
        "pystra": ([(name, "pystra", "defaults") for name in common], args.seeds),
        "pystra-best": ([(name, "pystra", "best") for name in SUITE], PEER_SEEDS),
        "openturns": (
            [(name, "openturns", "common") for name in common]
            + [(name, "openturns", "rare") for name in rare],
            PEER_SEEDS,
        ),
    }
    for table, (cases, seeds) in studies.items():
        by_problem(table, study.run(table, peer, cases, args, min(args.seeds, seeds)))


def main() -> None:
    parts = ["suite", "reported", "hidden", "yielding", "published", "slow", "peers"]
    args = study.options(__doc__, 10, parts, ["tuning"])
    studies = {
        "suite": lambda: study.run("suite", campaign, zip(NAMES), args),
        "reported": lambda: _generated("reported", args),
        "tuning": lambda: _generated("tuning", args),
        "hidden": lambda: _hidden(args),
        "yielding": lambda: _yielding(args),
        "published": lambda: _published("published", args),
        "slow": lambda: _published("slow", args),
    }
    done = {}
    for part in filter(args.parts.__contains__, studies):
        done[part] = studies[part]()
        by_problem(part, done[part])
    if len(done) > 1:
        table = [[part, *calibration(_pooled(results))] for part, results in done.items()]
        study.publish("calibration", ["problems", "runs", "error over stated error"], table)
    if "peers" in args.parts and "PEERS_PYTHON" in os.environ:
        _peers(args)


if __name__ == "__main__":
    main()
