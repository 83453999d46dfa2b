"""Running cases over seeds, resumably, and writing their tables into the docs."""

import argparse
import json
import multiprocessing
import os
import re
import runpy
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
PAGE = ROOT / "docs" / "benchmarks.md"
Row = dict[str, Any]


def options(
    doc: str | None, seeds: int, parts: Sequence[str], extra: Sequence[str] = ()
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--workers", type=int, default=2, help="processes, one thread each")
    parser.add_argument("--fresh", action="store_true", help="discard results that are stored")
    parser.add_argument("--parts", nargs="+", choices=[*parts, *extra], default=list(parts))
    return parser.parse_args()


def model_file(name: str) -> dict[str, Any]:
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))


def run(
    name: str,
    function: Callable[..., Row],
    cases: Iterable[tuple[Any, ...]],
    args: argparse.Namespace,
    seeds: int | None = None,
) -> dict[tuple[Any, ...], list[Row]]:
    """Return ``function(*case, seed)`` for each case and seed; each is stored as it finishes."""
    RESULTS.mkdir(exist_ok=True)
    path, cases, count = RESULTS / f"{name}.jsonl", list(cases), seeds or args.seeds
    if args.fresh:
        path.unlink(missing_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    done = {tuple(key): row for key, row in map(json.loads, lines)}
    missing = [
        (*case, seed) for seed in range(count) for case in cases if (*case, seed) not in done
    ]
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(function, *key): key for key in missing}
        for future in as_completed(futures):
            key = futures[future]
            if error := future.exception():
                pool.shutdown(wait=False, cancel_futures=True)
                raise RuntimeError(f"case {key} failed") from error
            done[key] = future.result()
            with path.open("a") as file:
                print(json.dumps([key, done[key]], default=lambda x: x.item()), file=file)
    grouped = defaultdict(list)
    for case in cases:
        grouped[case] = [done[(*case, seed)] for seed in range(count)]
    return grouped


def column(rows: Iterable[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


def sample_cvar(values: Any, level: float) -> tuple[float, float]:
    """Of the upper tail, and its standard error."""
    var = np.quantile(values, level)
    excess = np.maximum(values - var, 0) / (1 - level)
    return var + excess.mean(), excess.std() / len(values) ** 0.5


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and put it between its markers on the benchmarks page."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(table)
    if PAGE.exists():
        pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        PAGE.write_text(pattern.sub(lambda m: f"{m[1]}{table}\n{m[2]}", PAGE.read_text()))
