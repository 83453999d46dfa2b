"""Reading the rows of a table as results, with its status columns applied."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from seqdesign.censoring import Censored
from seqdesign.cli.columns import Columns, Structure, bare
from seqdesign.cli.entries import Entry, Reader, Row
from seqdesign.cli.status_column import StatusColumn, applied, meaning_of
from seqdesign.cli.tables import Rows, key
from seqdesign.errors import InputError


class Statuses:
    """A reader of rows that applies all of a table's status columns to their results.

    Args:
        stated: the meanings of some words, as the user gave them.
    """

    def __init__(
        self,
        reader: Reader,
        columns: Columns,
        rows: Rows,
        structure: Structure,
        stated: Mapping[str, str],
    ) -> None:
        self._reader, self._structure = reader, structure
        self._columns = [
            StatusColumn(i, bare(columns.name(i)), rows, stated) for i in columns.statuses
        ]
        self._state = columns.titled("state") if columns.is_export else None
        self._bounds: list[float] = []
        self._exact: list[float] = []

    def _crashes(self, row: Row) -> list[Entry]:
        failed = self._state is not None and list(map(key, row[self._state :][:1])) == ["failed"]
        if not (failed or any(column.word(row) for column in self._columns)):
            return []
        return [
            self._reader.crash(row, kind)
            for kind in self._reader.kinds_in(row)
            if failed or any(c.says_crashed(row, self._structure[kind.name]) for c in self._columns)
        ]

    def _changed(self, row: Row, entry: Entry, others: Sequence[Entry]) -> Entry | None:
        if isinstance(entry.value, float) and math.isnan(entry.value):
            return entry
        meaning = meaning_of(self._columns, row, self._structure[entry.kind.name])
        if meaning in ("above", "below") and len(others) > 1:
            raise InputError(
                "its status says that a result is only a bound, and it has several results. Write "
                "each bound in its own cell, as >400, and name the status column with --ignore."
            )
        if meaning == "skip":
            return None
        value = applied(meaning, entry.value)
        if isinstance(entry.value, float):
            (self._bounds if isinstance(value, Censored) else self._exact).append(entry.value)
        return replace(entry, value=value, gradients=entry.gradients if meaning == "exact" else {})

    def entries(self, row: Row) -> list[Entry] | None:
        """Return a row's results, or None if its status says to leave it out."""
        if not (entries := list(self._reader.entries(row))):
            return self._crashes(row)
        if not self._columns:
            return entries
        return list(filter(None, (self._changed(row, each, entries) for each in entries))) or None

    def conclude(self) -> list[str]:
        """Check the table as a whole, and return remarks on how its statuses were read."""
        for column in self._columns:
            column.check_direction(self._bounds, self._exact)
        return [remark for column in self._columns for remark in column.remarks()]
