"""Reading what a simulator returns, for one point or many, as a table of its outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqdesign.censoring import Results, as_result, is_missing, joined, split
from seqdesign.experiment import by_period


class Table(NamedTuple):
    """``n x k`` results of ``k`` outputs.

    Attributes:
        values: NaN where there is none. A censored one has its limit here.
        sides: 1 or -1 where the truth lies above or below that; otherwise 0.
    """

    values: NDArray[np.float64]
    sides: NDArray[np.int8]

    @classmethod
    def empty(cls, rows: int, columns: int) -> "Table":
        return cls(np.full((rows, columns), np.nan), np.zeros((rows, columns), np.int8))

    @property
    def filled(self) -> NDArray[np.bool_]:
        """Which rows have any result."""
        return np.asarray(~np.isnan(self.values).all(1))

    def rows(self, index: Any) -> "Table":
        return Table(self.values[index], self.sides[index])

    def put(self, index: Any, rows: "Table") -> None:
        self.values[index], self.sides[index] = rows

    def results(self, row: int, outputs: Sequence[str]) -> Results:
        """By the names of ``outputs``; or with none, the one result."""
        found = list(map(joined, self.values[row], self.sides[row]))
        if not outputs:
            return found[0]
        return {k: x for k, x in zip(outputs, found, strict=True) if not is_missing(x)}


def _column(returned: Any, count: int) -> tuple[Any, Any]:
    if returned is None:
        return np.nan, 0
    if hasattr(returned, "detach"):
        returned = returned.detach().cpu().double()
    try:
        return np.asarray(returned, dtype=float).reshape(count), 0
    except TypeError:  # some may be censored
        items = np.asarray(returned, dtype=object).reshape(count)
        return tuple(np.transpose([split(as_result(item)) for item in items]))


def _by_output(returned: Any, outputs: Sequence[str], count: int) -> Sequence[Any]:
    if hasattr(returned, "keys"):
        returned = by_period(returned, outputs)
        if len(returned.keys()) and not any(name in returned for name in outputs):
            raise ValueError("it names no output")
        return [returned[name] if name in returned else None for name in outputs]  # noqa: SIM401
    if returned is None or (isinstance(returned, float) and np.isnan(returned)):
        return [None] * len(outputs)
    if getattr(returned, "shape", None) == (count, len(outputs)) and count != len(outputs):
        returned = returned.T
    if len(returned) != len(outputs):
        raise ValueError("it has another length")
    return list(returned)


def as_table(returned: Any, outputs: Sequence[str], count: int) -> Table:
    """The results at ``count`` points. Anything unfit raises ``ValueError``.

    Args:
        returned: with ``outputs``, a mapping, or a sequence with an entry for each. A matrix may
            instead have a row for each point, unless it is square.
    """
    table = Table.empty(count, len(outputs) or 1)
    try:
        for i, each in enumerate(_by_output(returned, outputs, count) if outputs else [returned]):
            table.values[:, i], table.sides[:, i] = _column(each, count)
    except (TypeError, RuntimeError) as error:
        raise ValueError(str(error)) from error
    return table
