"""Running cases over seeds, resumably, and writing their tables into the docs."""

import argparse
import functools
import hashlib
import json
import multiprocessing
import os
import random
import re
import runpy
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
PAGE = ROOT / "docs" / "benchmarks.md"
Row = dict[str, Any]
Key = tuple[Any, ...]

_COMPUTING = ("seqdesign/**/*.py", "models/*.py", "benchmarks/*.py", "benchmarks/*.sh")
_DRAWING = ("seqdesign/report/", "seqdesign/plot.py")  # no figure in a table depends on these
_LIBRARIES = ("torch", "gpytorch", "botorch", "numpy", "scipy")
_DIGITS = 8  # of a checksum
_TABLE = re.compile(r"<!-- ([\w-]+) -->\n.*?<!-- end(?:, by code (\w+))? -->", re.DOTALL)
_OF_THE_MACHINE = ("cpu", "seconds", "wall", "memory", "step", "peak")  # what no second run repeats
_REPEATED_ONE_IN, _FEWEST_REPEATED = 20, 2  # stored runs, before those of other code are taken over


def options(
    doc: str | None, seeds: int, parts: Sequence[str], extra: Sequence[str] = ()
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--workers", type=int, default=2, help="processes, one thread each")
    parser.add_argument("--fresh", action="store_true", help="discard results that are stored")
    parser.add_argument(
        "--carry-over",
        action="store_true",
        help="take over the results of earlier code, if a twentieth of them repeat exactly",
    )
    parser.add_argument("--parts", nargs="+", choices=[*parts, *extra], default=list(parts))
    return parser.parse_args()


def model_file(name: str) -> dict[str, Any]:
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))


@functools.cache
def code_checksum() -> str:
    """Of all the code that a table can depend on. Each table is stamped with it."""
    found = (path for pattern in _COMPUTING for path in ROOT.glob(pattern))
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(ROOT).as_posix() for path in found):
        if not name.startswith(_DRAWING):
            digest.update(name.encode() + (ROOT / name).read_bytes())
    return digest.hexdigest()[:_DIGITS]


def fingerprint() -> str:
    """Of the code and the libraries. Results are stored under it, out of other code's way."""
    versions = repr([metadata.version(name) for name in _LIBRARIES])
    return f"{code_checksum()}-{hashlib.sha256(versions.encode()).hexdigest()[:_DIGITS]}"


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


def repeats(old: Row, new: Row) -> bool:
    """Whether all that was stored is found again, to the bit."""
    compared = (name for name in old if name not in _OF_THE_MACHINE)
    return all(json.dumps(old[name]) == json.dumps(new.get(name)) for name in compared)


def _carry_over(
    function: Callable[..., Row], keys: Sequence[Key], path: Path, workers: int
) -> None:
    others = (other for other in RESULTS.glob(f"*/{path.name}") if other != path)
    if (latest := max(others, key=lambda other: other.stat().st_mtime, default=None)) is None:
        return
    old = {key: row for key, row in _read(latest).items() if key in keys}
    count = min(max(len(old) // _REPEATED_ONE_IN, _FEWEST_REPEATED), len(old))
    tried = random.Random(fingerprint()).sample(list(old), count)
    _compute(function, [key for key in tried if key not in _read(path)], path, workers)
    new = _read(path)
    if changed := [key for key in tried if not repeats(old[key], new[key])]:
        print(
            f"{path.stem}: {len(changed)} of {count} runs differ, so all are made again", flush=True
        )
        return
    print(
        f"{path.stem}: {count} of {len(old)} runs repeat exactly, so the rest are kept", flush=True
    )
    for key in old.keys() - new.keys():
        _append(path, key, old[key])


def run(
    name: str,
    function: Callable[..., Row],
    cases: Iterable[Key],
    args: argparse.Namespace,
    seeds: int | None = None,
) -> dict[Key, list[Row]]:
    """Return ``function(*case, seed)`` for each case and seed; each is stored as it finishes."""
    path, cases, count = RESULTS / fingerprint() / f"{name}.jsonl", list(cases), seeds or args.seeds
    path.parent.mkdir(parents=True, exist_ok=True)
    keys = [(*case, seed) for seed in range(count) for case in cases]
    if args.fresh:
        path.unlink(missing_ok=True)
    elif args.carry_over and _read(path).keys() < set(keys):
        _carry_over(function, keys, path, args.workers)
    done = _read(path)
    _compute(function, [key for key in keys if key not in done], path, args.workers)
    done = _read(path)
    return {case: [done[(*case, seed)] for seed in range(count)] for case in cases}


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
    block = f"<!-- {name} -->\n{table}\n<!-- end, by code {code_checksum()} -->"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(block)
    if PAGE.exists():
        page = PAGE.read_text(encoding="utf-8")
        page = _TABLE.sub(lambda old: block if old[1] == name else old[0], page)
        PAGE.write_text(page, encoding="utf-8")


def stale_tables() -> list[str]:
    """Those on the benchmarks page that other code made."""
    stamps = _TABLE.findall(PAGE.read_text(encoding="utf-8"))
    return [name for name, checksum in stamps if checksum != code_checksum()]
