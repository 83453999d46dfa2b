"""Calls, error, coverage and false stops of default campaigns, beside pystra and other criteria."""

import json
import os
import subprocess
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks import generator, study
from benchmarks.problems import SUITE
from benchmarks.study import Row, column

NAMES = ["one_dimensional", "rp38", *list(SUITE)[1:]]
GENERATED = {generator.name(i): i for i in range(generator.COUNT)}
OTHERS = ["U", "EFF", "space-filling"]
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
        "width": (high - low) / 2 / truth,
    }


def campaign(name: str, criterion: str, seed: int) -> Row:
    import seqdesign as sd

    if name == "rp38":
        file = study.model_file(name)
        model, quantity, truth = file["model"], file["quantity"], SUITE["rp38_flat"].truth
    else:
        problem = SUITE[name] if name in SUITE else generator.generate(GENERATED[name])
        (model, quantity), truth = problem.model(), problem.truth
    run = sd.Campaign(model, quantity, seed=seed, criterion=criterion)
    row = scored(run, truth)
    return row | {"trace": [[r["experiments"], r["value"] / truth - 1] for r in run.history]}


def pystra(name: str, seed: int) -> Row:
    command = [os.environ["PYSTRA_PYTHON"], "-m", "benchmarks.pystra_peer", name, str(seed)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=study.ROOT, check=True)
    return json.loads(done.stdout)


def summary(rows: Sequence[Row]) -> list[str]:
    errors, stopped = np.abs(column(rows, "error")), np.array(column(rows, "converged"))
    interval = "covered" in rows[0]
    return [
        f"{np.median(column(rows, 'calls')):g}",
        f"{stopped.sum()}/{len(rows)}",
        f"{np.median(errors):.1%}",
        f"{errors[stopped].max():.1%}" if stopped.any() else "-",
        f"{np.mean(column(rows, 'covered')):.0%}" if interval else "-",
        f"{np.median(column(rows, 'width')):.1%}" if interval else "-",
        str((stopped & (errors > 0.15)).sum()),
        f"{np.median(column(rows, 'cpu')):.1f}",
    ]


def by_problem(table: str, results: dict[tuple, list[Row]]) -> None:
    rows = [[case[0], *summary(runs)] for case, runs in results.items()]
    total = ["**all**", *summary([run for runs in results.values() for run in runs])]
    study.publish(table, ["problem", *HEADER], [*rows, total])


def plot(results: dict[tuple, list[Row]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 8), layout="constrained")
    panels = dict(zip(NAMES, figure.subplots(3, 4, sharey=True).flat, strict=True))
    colours = dict(zip(["H3", *OTHERS, "pystra"], ["C0", "C1", "C2", "0.6", "C3"], strict=True))
    for (name, method), runs in results.items():
        ax, style = panels[name], {"color": colours[method], "label": method}
        if method == "pystra":
            errors = np.abs(column(runs, "error")).clip(2e-3, 5)
            ax.plot(column(runs, "calls"), errors, "x", **style)
            continue
        traces = [np.abs(np.transpose(run["trace"])) for run in runs]
        calls = np.arange(traces[0][0, 0], np.median(column(runs, "calls")) + 1)
        median = np.median([np.interp(calls, *trace) for trace in traces], axis=0).clip(2e-3, 5)
        ax.plot(calls, median, marker="o", markevery=[-1], zorder=3 + (method == "H3"), **style)
    for name, ax in panels.items():
        ax.axhline(0.15, color="k", linewidth=0.5, linestyle=":")
        ax.set(title=name, xscale="log", yscale="log", xlim=(2.5, 300), ylim=(1.5e-3, 6))
        ax.set_xticks([3, 10, 30, 100], ["3", "10", "30", "100"])
    figure.supxlabel("simulator calls (a line ends at the median stop; a cross is one pystra run)")
    figure.supylabel("median relative error (dotted: 15%)")
    figure.legend(*panels["wavy"].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(study.ROOT / "docs" / "images" / "error-against-calls.png", dpi=80)


def main() -> None:
    args = study.options(__doc__, 10, ["suite", "reported", "others", "pystra"], ["tuning"])
    results = {}
    if "suite" in args.parts:
        results = study.run("suite", campaign, [(name, "H3") for name in NAMES], args)
        by_problem("suite", results)
    for half, second in (("reported", 1), ("tuning", 0)):
        if half in args.parts:
            cases = [
                (name, "H3")
                for name, index in GENERATED.items()
                if 2 * index // generator.COUNT == second
            ]
            by_problem(half, study.run(half, campaign, cases, args))
    if "others" in args.parts:
        cases = [(name, criterion) for name in NAMES for criterion in OTHERS]
        results |= study.run("others", campaign, cases, args, seeds=min(args.seeds, 3))
    if "pystra" in args.parts and "PYSTRA_PYTHON" in os.environ:
        # pystra draws 10,000 candidates, and spends a minute finding nothing that is rarer.
        rare = [(name,) for name in SUITE if SUITE[name].truth < 1e-4]
        peer = study.run("pystra", pystra, [(name,) for name in SUITE if (name,) not in rare], args)
        peer |= study.run("pystra-rare", pystra, rare, args, seeds=2)
        by_problem("pystra", peer)
        results |= {(name, "pystra"): runs for (name,), runs in peer.items()}
    if methods := [m for m in ["H3", *OTHERS, "pystra"] if {"suite", "others"} <= {*args.parts}]:
        pooled = {m: [r for c, runs in results.items() if c[1] == m for r in runs] for m in methods}
        study.publish(
            "criteria", ["method", *HEADER], [[m, *summary(r)] for m, r in pooled.items() if r]
        )
        plot(results)


if __name__ == "__main__":
    main()
