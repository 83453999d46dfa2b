"""Reading what a simulator returns, for one point or many, as a table of its outputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqdesign.censoring import as_result, is_missing, joined, split
from seqdesign.errors import InputError
from seqdesign.experiment import by_period
from seqdesign.with_gradient import WithGradient, check_inputs, one_for_each, value_of

Floats = NDArray[np.float64]
Sizes = Mapping[str, int]  # For each input, the size of its vector, or zero for one number.


@dataclass(eq=False)
class Table:
    """``n x k`` results of ``k`` outputs.

    Attributes:
        values: the results, with NaN where there is none. A censored result has its limit here.
        sides: 1 or -1 where the true value lies above or below that limit, and otherwise 0.
        gradients: if any run has a gradient, the ``n x k x w`` derivatives with respect to all
            ``w`` numbers of the inputs. NaN stands for one that is not known.
        uppers: if any result lies between two bounds, the upper bounds, with NaN elsewhere.
    """

    values: Floats
    sides: NDArray[np.int8]
    gradients: Floats | None = None
    uppers: Floats | None = None

    @classmethod
    def empty(cls, rows: int, columns: int) -> "Table":
        return cls(np.full((rows, columns), np.nan), np.zeros((rows, columns), np.int8))

    @classmethod
    def stacked(cls, tables: Sequence["Table"], columns: int) -> "Table":
        ends = np.cumsum([0, *(len(table.values) for table in tables)])
        whole = cls.empty(ends[-1], columns)
        for start, end, table in zip(ends, ends[1:], tables, strict=False):
            whole.put(slice(start, end), table)
        return whole

    @property
    def filled(self) -> NDArray[np.bool_]:
        """Which rows have any result."""
        return np.asarray(~np.isnan(self.values).all(1))

    def _mapped(self, function: Callable[[Any], Any]) -> "Table":
        parts = {name: function(part) for name, part in vars(self).items() if part is not None}
        return Table(**parts)

    def rows(self, index: Any) -> "Table":
        return self._mapped(lambda part: part[index])

    def put(self, index: Any, rows: "Table") -> None:
        self.values[index], self.sides[index] = rows.values, rows.sides
        self.gradients = self._with(self.gradients, index, rows.gradients)
        self.uppers = self._with(self.uppers, index, rows.uppers)

    def _with(self, own: Floats | None, index: Any, rows: Floats | None) -> Floats | None:
        """Return an optional part with these rows put in. It is made when it is first needed."""
        if own is None and rows is not None:
            own = np.full((*self.values.shape, *rows.shape[2:]), np.nan)
        if own is not None:
            own[index] = np.nan if rows is None else rows
        return own

    def put_results(self, index: Any, parts: Any) -> None:
        """Put in the three arrays, or numbers, that ``split`` gives."""
        self.values[index], self.sides[index], uppers = parts
        if self.uppers is None and not np.isnan(uppers).all():
            self.uppers = np.full(self.values.shape, np.nan)
        if self.uppers is not None:
            self.uppers[index] = uppers

    @property
    def widths(self) -> Floats:
        """The distance between each result's two bounds, or zero if it does not have two."""
        if self.uppers is None:
            return np.zeros(self.values.shape)
        return np.nan_to_num(self.uppers - self.values)

    def in_periods(self, outputs: int, runs: Any, periods: Any) -> "Table":
        """Return a row for each pair of a run and a period's index, from whole histories."""

        def cells(part: Any) -> Any:
            return part.reshape(len(part), outputs, -1, *part.shape[2:])[runs, :, periods]

        return self._mapped(cells)

    def _result(self, row: int, column: int, sizes: Sizes | None) -> Any:
        upper = np.nan if self.uppers is None else self.uppers[row, column]
        result = joined(self.values[row, column], self.sides[row, column], upper)
        if not sizes or self.gradients is None or np.isnan(self.gradients[row, column]).all():
            return result
        parts = np.split(self.gradients[row, column], np.cumsum(_widths(sizes))[:-1])
        pairs = zip(sizes.items(), parts, strict=True)
        return WithGradient(result, {k: part if size else part[0] for (k, size), part in pairs})

    def results(self, row: int, outputs: Sequence[str], sizes: Sizes | None = None) -> Any:
        """Return one row's results by output name, or its single result if ``outputs`` is empty.

        Args:
            sizes: if they are given, a result that has a gradient comes as a ``WithGradient``.
        """
        found = [self._result(row, column, sizes) for column in range(self.values.shape[1])]
        if not outputs:
            return found[0]
        return {k: x for k, x in zip(outputs, found, strict=True) if not is_missing(value_of(x))}


def _widths(sizes: Sizes) -> list[int]:
    return [size or 1 for size in sizes.values()]


def _numbers(returned: Any) -> Floats:
    if hasattr(returned, "detach"):
        returned = returned.detach().cpu().double()
    return np.asarray(returned, dtype=float)


def _column(returned: Any, count: int) -> tuple[Any, Any, Any]:
    if (returned := value_of(returned)) is None:
        return np.nan, 0, np.nan
    try:
        return _numbers(returned).reshape(count), 0, np.nan
    except (TypeError, RuntimeError):  # Some may be censored, or have a gradient.
        items = returned if isinstance(returned, list | tuple | np.ndarray) else [returned]
        numbers, sides, uppers = np.transpose([split(as_result(value_of(x))) for x in items])
        return numbers.reshape(count), sides, uppers


def each_output(returned: Any, outputs: Sequence[str], count: int) -> Sequence[Any]:
    """Return what was returned for each output, or for the one result if there are none."""
    if not outputs:
        return [returned]
    returned = one_for_each(returned, outputs)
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
    """Return the results at ``count`` points as a table, without any gradients.

    A value of the wrong form raises ``ValueError``.

    Args:
        returned: with ``outputs``, a mapping, or a sequence with an entry for each. A matrix may
            instead have a row for each point, unless it is square.
    """
    table = Table.empty(count, len(outputs) or 1)
    try:
        for i, each in enumerate(each_output(returned, outputs, count)):
            table.put_results(np.s_[:, i], _column(each, count))
    except (TypeError, RuntimeError) as error:
        raise ValueError(str(error)) from error
    return table


def flat_gradient(gradient: Mapping[str, Any], sizes: Sizes, count: int) -> Floats:
    """Return the derivatives of ``count`` runs side by side, with NaN for those not given."""
    check_inputs(gradient, list(sizes))
    columns = []
    for name, size in sizes.items():
        given = gradient.get(name)
        try:
            numbers = _numbers(np.full(size or 1, np.nan) if given is None else given)
            columns.append(np.broadcast_to(numbers.reshape(-1, size or 1), (count, size or 1)))
        except (TypeError, ValueError, RuntimeError):
            wanted = f"a number for each of its {size:,} points" if size else "one number"
            raise InputError(
                f"The derivative by {name!r} must be {wanted} for each run, not {given!r:.80}."
            ) from None
    flat = np.hstack(columns)
    return np.where(np.isfinite(flat), flat, np.nan)


def gradients_in(returned: Any, outputs: Sequence[str], count: int, sizes: Sizes) -> Floats | None:
    """Return the ``gradients`` for the table that ``as_table`` makes of the same returned value."""
    found: list[tuple[slice, int, Floats]] = []
    for column, each in enumerate(each_output(returned, outputs, count)):
        if isinstance(each, WithGradient):
            found.append((slice(None), column, flat_gradient(each.gradient, sizes, count)))
        for row, own in enumerate(each if isinstance(each, list | tuple) else ()):
            if isinstance(own, WithGradient):
                found.append((slice(row, row + 1), column, flat_gradient(own.gradient, sizes, 1)))
    if not found:
        return None
    gradients = np.full((count, len(outputs) or 1, sum(_widths(sizes))), np.nan)
    for rows, column, flat in found:
        gradients[rows, column] = flat
    return gradients
