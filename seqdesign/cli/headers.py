"""Finding the tables in a file, and the header of each."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from seqdesign.campaign.told import inputs_of
from seqdesign.cli import spaces, tables
from seqdesign.cli.bound_columns import joined_titles
from seqdesign.cli.columns import (
    Structure,
    bare,
    heads_requests,
    loose,
    outputs_of,
    result_titles,
    title_of,
)
from seqdesign.cli.tables import Cell, RawTable, Rows, SizeLimits, key
from seqdesign.errors import InputError
from seqdesign.experiment import MAX_RESULTS

_HEADER_WITHIN = 200  # A header is sought in this many rows from the top.
_BYTES_OF_A_NUMBER = 25  # A number in a field's cell takes about this many bytes.
# A sheet may have this many columns besides a model's inputs, outputs and derivatives.
_OTHER_COLUMNS = 50


class Headed(NamedTuple):
    """A table whose header is the row at ``start``.

    ``fit`` is the number of known names in that header. A header such as ``ask --out`` writes gets
    ``MAX_COLUMNS`` instead, so that it is preferred.
    """

    table: RawTable
    start: int
    fit: int


def limits_for(structure: Structure) -> SizeLimits:
    """Return the usual limits, or larger ones if this model's own export could exceed them."""
    columns, numbers = _OTHER_COLUMNS, 0
    for node in structure.values():
        results = len(outputs_of(node)) or 1
        copies = 1 + results * bool(node.get("gradients"))
        columns += results + copies * len(inputs_of(node))
        numbers += copies * sum(node.get("sizes", {}).values())
    size = numbers * _BYTES_OF_A_NUMBER
    columns += size // tables.LONGEST_CELL
    return SizeLimits(max(columns, tables.MAX_COLUMNS), tables.MAX_BYTES + MAX_RESULTS * size)


class Headers:
    """A finder of the tables in a file, which knows a header by the model's names in it.

    Args:
        renamed: maps some of the file's column titles to the titles that they stand for.
    """

    def __init__(self, structure: Structure, renamed: Mapping[str, str]) -> None:
        self._structure = structure
        self._renamed = {loose(old): new for old, new in renamed.items()}
        self._results = result_titles(structure)
        inputs = (title_of(name) for node in structure.values() for name in inputs_of(node))
        self._known = set(map(loose, (*self._results, *inputs, "id")))
        self.remarks: list[str] = []

    def _is_commented(self, row: Sequence[Cell]) -> bool:
        is_marked = bool(row) and spaces.COMMENT_MARK.match(key(row[0]))
        return bool(is_marked) and self._known.isdisjoint({loose(row[0]), bare(row[0])})

    def _as_header(self, row: Sequence[Cell], separator: str) -> list[Cell]:
        cells = list(row)
        if self._is_commented(row) and (key(row[0]) != "#" or separator == " "):
            cells[0] = spaces.COMMENT_MARK.sub("", key(row[0]), count=1)
        return [self._renamed.get(loose(cell), cell) for cell in cells] if self._renamed else cells

    def _fit(self, header: Sequence[Cell]) -> int:
        if heads_requests(header, self._structure):
            return tables.MAX_COLUMNS
        names = {*map(loose, header), *map(bare, header)}
        names |= set(map(loose, joined_titles(header, self._results)))
        if names.isdisjoint(map(loose, self._results)) or any(map(tables.looks_numeric, header)):
            return 0
        return len(names & self._known)

    def _headed(self, table: RawTable) -> Headed | None:
        """Return the table with the row that fits best as its header, or None if no row fits.

        Of rows that fit equally well, the first is the header, unless it is a comment.
        """
        best, index = 0, 0
        for i, row in enumerate(table.rows[:_HEADER_WITHIN]):
            fit = self._fit(self._as_header(row, table.separator))
            if fit > best or (fit == best > 0 and self._is_commented(table.rows[index])):
                best, index = fit, i
        if not best:
            return None
        header, below = self._as_header(table.rows[index], table.separator), table.rows[index + 1 :]
        if table.separator == " ":
            header = spaces.fitted_header(header, below)
        rows: Rows = [*table.rows[:index], *tables.with_long_cells_joined([header, *below])]
        return Headed(table._replace(rows=rows), index, best)

    def _none_found(self, path: Path) -> InputError:
        results = [k for name, node in self._structure.items() for k in outputs_of(node) or [name]]
        return InputError(
            f"{path} has no header row. It needs the columns id and result, as ask --out writes. "
            f"For existing runs, it needs a column for each input, and one of: "
            f"{', '.join(results)}. If a column has another title, add --rename TITLE=NAME. "
            f"{' '.join(self.remarks)}".strip()
        )

    def tables_in(self, path: Path, decimal: str | None) -> list[Headed]:
        """Return a workbook's sheets that have a header, or the best reading of a text."""
        names = [
            text
            for name, node in self._structure.items()
            for text in (name, *node["inputs"], *node.get("settings", ()), *outputs_of(node))
        ]
        limits, found = limits_for(self._structure), []
        for table in tables.read(path, names, limits):
            if not table.hidden and (headed := self._headed(table)):
                found.append(headed)
            elif table.name and any(any(map(key, row)) for row in table.rows):
                why = "it is hidden" if table.hidden else "it has no header row"
                self.remarks.append(f"Skipped the sheet {table.name!r}: {why}.")
        if not found:
            raise self._none_found(path)
        if not found[0].table.separator:
            return found
        found = list(filter(_has_separators, found)) or found
        best = max(found, key=lambda h: (h.fit, _is_regular(h), h.table.separator != decimal))
        if any(any(map(key, row[limits.columns :])) for row in best.table.rows[best.start :]):
            raise limits.exceeded_by(path)
        return [best]


def _has_separators(headed: Headed) -> bool:
    """Return whether a separator other than spaces splits a table's header and its rows.

    Spaces are then part of the cells.
    """
    header, *rows = headed.table.rows[headed.start :]
    is_split = len(header) > 1 and any(len(row) > 1 for row in rows)
    return is_split and headed.table.separator != " "


def _is_regular(headed: Headed) -> bool:
    """Return whether a table's rows have as many cells as its header.

    This is required only if spaces separate the columns. Any other table counts as regular.
    """
    header, *rows = headed.table.rows[headed.start :]
    data = (row for row in rows if any(re.match(r"[-+.]?\d", key(cell)) for cell in row))
    return headed.table.separator != " " or all(
        len(row) == len(header) or spaces.COMMENT_MARK.match(key(row[0])) for row in data
    )
