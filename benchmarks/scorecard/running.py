"""Running the scorecard's problems in worker processes, each with one thread."""

import multiprocessing
import os
import sys
import time
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from benchmarks.scorecard import families, search_faults, surrogate_faults
from benchmarks.scorecard.problem import Outcome
from benchmarks.scorecard.switches import switched

T = TypeVar("T")

FIXED_DRAW = 0
KNOWN_FAULTS = {"surrogate faults": surrogate_faults.FAULTS, "search faults": search_faults.FAULTS}
GENERATED = (*families.FAMILIES, "combinations")
FAMILIES = (*GENERATED, *KNOWN_FAULTS)
# CPU times are scaled to a machine on which `_yardstick` takes this long, so that a baseline from
# one machine serves on another.
_YARDSTICK_SECONDS = 0.02


class Case(NamedTuple):
    """One problem: its place in a family, the draw that it is from, and the switches to apply."""

    family: str
    index: int
    draw: int = FIXED_DRAW
    switches: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """Its name in the baseline, which is the same in every draw."""
        if self.family in KNOWN_FAULTS:
            return f"{self.family}: {self.title}"
        return f"{self.family} {self.index}"

    @property
    def title(self) -> str:
        if self.family in KNOWN_FAULTS:
            return list(KNOWN_FAULTS[self.family])[self.index]
        return str(_kinds(self.draw)[self.family][self.index])


def _kinds(draw: int) -> dict[str, list[families.Kind]]:
    return families.kinds(np.random.default_rng(draw))


def cases_of(names: Sequence[str], draw: int, switches: tuple[str, ...] = ()) -> list[Case]:
    members = _kinds(draw) | KNOWN_FAULTS
    return [Case(name, i, draw, switches) for name in names for i in range(len(members[name]))]


def _outcome(case: Case) -> Outcome:
    if case.family in KNOWN_FAULTS:
        start = time.process_time()
        outcome = KNOWN_FAULTS[case.family][case.title](case.draw)
    else:
        rng = np.random.default_rng([case.draw, zlib.crc32(case.key.encode())])
        problem = _kinds(case.draw)[case.family][case.index](rng)
        start = time.process_time()
        outcome = problem.outcome(problem.run(seed=int(rng.integers(2**31))))
    return replace(outcome, cpu=time.process_time() - start)


def run_case(case: Case) -> Outcome:
    """An error is an outcome like any other, so that one problem cannot end the scorecard."""
    with switched(case.switches):
        try:
            return _outcome(case)
        except Exception as error:
            right = False if case.family in KNOWN_FAULTS else None
            return Outcome(right=right, remark=f"{type(error).__name__}: {error}")


def _yardstick() -> float:
    """Time a fixed piece of work of the engine's kind: many calls on small matrices."""
    x = np.linspace(0, 1, 1600).reshape(40, 40)
    start = time.process_time()
    for _ in range(200):
        np.linalg.cholesky(np.exp(-x @ x.T / 40) + 40 * np.eye(40))
        (torch.as_tensor(x).exp() @ torch.as_tensor(x)).sqrt().sum()
    return time.process_time() - start


def _run_beside_the_yardstick(case: Case) -> tuple[Outcome, float]:
    return run_case(case), _yardstick()


def _warm_up() -> None:
    """Run one campaign, so that no problem is charged for imports."""
    run_case(Case("smooth", 0))
    _yardstick()


def workers(count: int) -> ProcessPoolExecutor:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _warm_up)


def _with_progress(results: Iterator[T], total: int) -> Iterator[T]:
    for done, result in enumerate(results, 1):
        if sys.stderr.isatty():
            line = f"{done} of {total} problems are done." if done < total else ""
            print(f"\r\033[K{line}", end="", file=sys.stderr, flush=True)
        yield result


def run_all(cases: Sequence[Case], pool: ProcessPoolExecutor) -> dict[Case, Outcome]:
    # The known faults hold the longest problems, so they start first.
    order = sorted(cases, key=lambda case: -FAMILIES.index(case.family))
    results = _with_progress(pool.map(_run_beside_the_yardstick, order), len(order))
    outcomes, yardsticks = zip(*results, strict=True)
    scale = _YARDSTICK_SECONDS / float(np.median(yardsticks))
    scaled = {c: replace(o, cpu=scale * o.cpu) for c, o in zip(order, outcomes, strict=True)}
    return {case: scaled[case] for case in cases}
