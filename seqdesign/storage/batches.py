"""The runs of ``train``, ``estimate`` and ``minimize``, stored in batches."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqdesign.storage.database import Database, now

Floats = NDArray[np.float64]
Sides = NDArray[np.int8]
_STORED = np.dtype("<f8")


@dataclass(frozen=True)
class Series:
    """Whose runs a batch holds.

    Attributes:
        simulator: a checksum of the function's code.
        sizes: of each input that is a vector; otherwise 0.
    """

    name: str
    fidelity: int | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    simulator: str
    sizes: tuple[int, ...]

    @property
    def widths(self) -> dict[str, int]:
        return {name: size or 1 for name, size in zip(self.inputs, self.sizes, strict=True)}

    @property
    def columns(self) -> tuple[str, int | None, str, str]:
        """As the table has them. Each input has its count of numbers."""
        return self.name, self.fidelity, json.dumps(self.widths), json.dumps(self.outputs)


class Stored(NamedTuple):
    """The results of some runs, as the table has them. A row of ``gradients`` is ``k x w``."""

    y: Floats
    sides: Sides
    gradients: Floats | None
    uppers: Floats | None


def _blob(numbers: Floats | None) -> bytes | None:
    return None if numbers is None else np.asarray(numbers, _STORED).tobytes()


def _optional(rows: Sequence[Mapping[str, Any]], column: str, *shape: int) -> Floats | None:
    """Return a column that some batches lack, with NaN for the runs of those."""
    if not any(row.get(column) for row in rows):
        return None
    blobs = (row[column] or _blob(np.full((row["runs"], *shape), np.nan)) for row in rows)
    return np.frombuffer(b"".join(filter(None, blobs)), _STORED).reshape(-1, *shape)


def _keys(x: Floats) -> NDArray[np.void]:
    """Each row as one value, which sorts and compares by its bytes."""
    return np.ascontiguousarray(x, _STORED).view(f"V{_STORED.itemsize * x.shape[1]}").ravel()


class EarlierRuns:
    """The runs that a file held when a call began. Each stands in for one run of that call.

    So a noisy simulator that is asked twice about one point still gives two results.

    Attributes:
        from_other_code: how many of those taken were made by another version of the function.
    """

    def __init__(self, x: Floats, results: Stored, other_code: NDArray[np.bool_]) -> None:
        self.results, self._other_code = results, other_code
        self._order = np.argsort(_keys(x), kind="stable")
        self._keys = _keys(x)[self._order]
        self._taken = np.zeros(len(x), int)  # at the first run of each point
        self.from_other_code = 0

    def take(self, x: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Which of the points have a stored run, and its row of ``results`` for each."""
        keys = _keys(x)
        first, end = self._keys.searchsorted(keys), self._keys.searchsorted(keys, "right")
        known = np.flatnonzero(first < end)
        known = known[np.argsort(first[known], kind="stable")]
        first, end = first[known], end[known]
        repeat = np.arange(len(known)) - first.searchsorted(first)
        position = first + self._taken[first] + repeat
        left = position < end
        np.add.at(self._taken, first[left], 1)
        rows = self._order[position[left]]
        self.from_other_code += int(self._other_code[rows].sum())
        return known[left], rows


class Batches(Database):
    def add(self, series: Series, x: Floats, results: Stored) -> None:
        y, sides, *optional = results
        blobs = _blob(x), _blob(y), sides.tobytes() if sides.any() else None, *map(_blob, optional)
        row = [now(), *series.columns, series.simulator, len(y), *blobs]
        with self.transaction():
            columns = "at, name, fidelity, inputs, outputs, simulator, runs, x, y"
            columns += ", censored, gradients, upper"
            self._query(
                f"INSERT INTO batches ({columns}) VALUES ({', '.join('?' * len(row))})", row
            )

    def earlier(self, series: Series, crashes: bool) -> EarlierRuns:
        """With ``crashes``, also the runs that were kept for having given no result."""
        rows = self._query_since(
            2,
            "SELECT * FROM batches WHERE name = ? AND fidelity IS ? AND inputs = ? AND outputs = ? "
            "ORDER BY id",
            series.columns,
        )
        with self._translating():
            counts = np.array([row["runs"] for row in rows], int)
            width = len(series.outputs)
            x = np.frombuffer(b"".join(row["x"] for row in rows), _STORED)
            x = x.reshape(counts.sum(), sum(series.widths.values()))
            y = np.frombuffer(b"".join(row["y"] for row in rows), _STORED)
            y = y.reshape(counts.sum(), width)
            signs = b"".join(row["censored"] or bytes(row["runs"] * width) for row in rows)
            sides = np.frombuffer(signs, np.int8).reshape(y.shape)
            gradients = _optional(list(map(dict, rows)), "gradients", width, x.shape[1])
            uppers = _optional(list(map(dict, rows)), "upper", width)
        other_code = np.array([row["simulator"] != series.simulator for row in rows], bool)
        kept = crashes | ~np.isnan(y).all(1)
        optional = (None if column is None else column[kept] for column in (gradients, uppers))
        results = Stored(y[kept], sides[kept], *optional)
        return EarlierRuns(x[kept], results, other_code.repeat(counts)[kept])
