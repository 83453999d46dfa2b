"""Running cases over seeds, resumably, and writing their tables into the docs."""

import argparse
import functools
import json
import multiprocessing
import os
import re
import runpy
import subprocess
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
PAGE = ROOT / "docs" / "benchmarks.md"
Row = dict[str, Any]
Key = tuple[Any, ...]

_TABLE = re.compile(r"<!-- ([\w-]+) -->\n.*?<!-- end[^>]*-->", re.DOTALL)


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


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", *arguments], capture_output=True, text=True, cwd=ROOT)
    return done.stdout.strip()


@functools.cache
def commit() -> str:
    """Return the short name of the present commit, with a plus if the package differs from it."""
    name = _git("rev-parse", "--short", "HEAD") or "unknown"
    return name + "+" * bool(_git("status", "--porcelain", "seqdesign"))


def _read(path: Path) -> dict[Key, Row]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {tuple(key): row for key, row in map(json.loads, lines)}


def _line(key: Key, row: Row) -> str:
    return json.dumps([key, row], default=lambda x: x.item()) + "\n"


def _append(path: Path, key: Key, row: Row) -> None:
    with path.open("a") as file:
        file.write(_line(key, row))


def _compute(function: Callable[..., Row], keys: Sequence[Key], path: Path, workers: int) -> None:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(function, *key): key for key in keys}
        for future in as_completed(futures):
            if error := future.exception():
                pool.shutdown(wait=False, cancel_futures=True)
                raise RuntimeError(f"case {futures[future]} failed") from error
            _append(path, futures[future], future.result())


def run(
    name: str,
    function: Callable[..., Row],
    cases: Iterable[Key],
    args: argparse.Namespace,
    seeds: int | None = None,
) -> dict[Key, list[Row]]:
    """Return ``function(*case, seed)`` for each case and seed.

    Each is stored as it finishes, under the name of the commit, so that a study resumes. Nothing
    identifies code that is not committed, so its results are never used again.
    """
    path, cases, count = RESULTS / commit() / f"{name}.jsonl", list(cases), seeds or args.seeds
    path.parent.mkdir(parents=True, exist_ok=True)
    keys = [(*case, seed) for seed in range(count) for case in cases]
    if args.fresh or commit().endswith("+"):
        path.unlink(missing_ok=True)
    done = _read(path)
    _compute(function, [key for key in keys if key not in done], path, args.workers)
    done = _read(path)
    return {case: [done[(*case, seed)] for seed in range(count)] for case in cases}


def column(rows: Iterable[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and put it between its markers on the benchmarks page."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    block = f"<!-- {name} -->\n{table}\n\nMade by commit {commit()}.\n<!-- end -->"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(block)
    if PAGE.exists():
        page = PAGE.read_text(encoding="utf-8")
        page = _TABLE.sub(lambda old: block if old[1] == name else old[0], page)
        PAGE.write_text(page, encoding="utf-8")
