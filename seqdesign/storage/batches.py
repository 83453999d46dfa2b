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
    """Identifies the simulator whose runs a batch holds.

    Attributes:
        simulator: a checksum of the function's code.
        sizes: the length of each input that is a vector, and 0 for each scalar.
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
        """The name, fidelity, inputs and outputs as the table stores them, with input widths."""
        return self.name, self.fidelity, json.dumps(self.widths), json.dumps(self.outputs)


class Stored(NamedTuple):
    """The results of some runs, in the form in which the table stores them.

    Each run's ``gradients`` are ``k x w``, for ``k`` outputs and ``w`` input numbers.
    """

    y: Floats
    sides: Sides
    gradients: Floats | None
    uppers: Floats | None


def _blob(numbers: Floats | None) -> bytes | None:
    return None if numbers is None else np.asarray(numbers, _STORED).tobytes()


def _optional(rows: Sequence[Mapping[str, Any]], column: str, *shape: int) -> Floats | None:
    """Return a column that some batches lack, with NaN for their runs, or None if all lack it."""
    if not any(row.get(column) for row in rows):
        return None
    blobs = (row[column] or _blob(np.full((row["runs"], *shape), np.nan)) for row in rows)
    return np.frombuffer(b"".join(filter(None, blobs)), _STORED).reshape(-1, *shape)


def _keys(x: Floats) -> NDArray[np.void]:
    """Return each row as one value, which sorts and compares by its bytes."""
    return np.ascontiguousarray(x, _STORED).view(f"V{_STORED.itemsize * x.shape[1]}").ravel()


class EarlierRuns:
    """The runs that a file held when a call began, which that call can reuse.

    Each is reused only once, so a noisy simulator that is asked twice about one point still gives
    two different results.

    Attributes:
        from_other_code: how many of the reused runs were made by another version of the function.
    """

    def __init__(self, x: Floats, results: Stored, other_code: NDArray[np.bool_]) -> None:
        self.results, self._other_code = results, other_code
        self._order = np.argsort(_keys(x), kind="stable")
        self._keys = _keys(x)[self._order]
        self._taken = np.zeros(len(x), int)  # counted at each point's first run
        self.from_other_code = 0

    def take(self, x: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Use up one stored run for each of the points ``x`` that still has one.

        Return the indices of those points, and the row of ``results`` for each.
        """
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
        """Return the stored runs of ``series``. Those with no result need ``crashes`` to be set."""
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
