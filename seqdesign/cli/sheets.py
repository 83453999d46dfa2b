"""Storing a filled-in file as results: all of it, or none."""

import contextlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from seqdesign.campaign.store import Store
from seqdesign.campaign.told import inputs_of
from seqdesign.censoring import Censored, Results, in_words, is_missing
from seqdesign.cli import gradients
from seqdesign.cli.bound_columns import with_bounds_joined
from seqdesign.cli.columns import (
    Columns,
    heads_requests,
    result_titles,
    title_of,
)
from seqdesign.cli.entries import Entry, Reader
from seqdesign.cli.headers import Headers
from seqdesign.cli.repeats import Repeats, key_of
from seqdesign.cli.statuses import Statuses
from seqdesign.cli.tables import Rows, key
from seqdesign.errors import InputError
from seqdesign.experiment import MAX_RESULTS, Experiment, gradients_of
from seqdesign.with_gradient import Gradient

OUTCOMES = ("stored", "already there", "blank", "skipped")
_MOST_PROBLEMS = 10  # One message lists at most this many problems.
_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+(\+00:00|Z)")  # as an export writes it
_DIGITS_KEPT = 1e-14  # This relative tolerance allows for a spreadsheet keeping only 15 digits.

Change = tuple[Experiment | None, Experiment]  # An experiment before and after the import.


def _as_before(value: Results, earlier: Results | None) -> Results:
    """Return ``value``, with the earlier numbers wherever only a spreadsheet's rounding differs."""
    if isinstance(value, dict) and isinstance(earlier, dict):
        return {name: _unrounded(each, earlier.get(name)) for name, each in value.items()}
    return value if isinstance(value, dict) else _unrounded(value, earlier)


def _gradients_as_before(told: Mapping[str, Gradient], old: Experiment) -> dict[str, Gradient]:
    earlier = gradients_of(old)
    return {
        output: {k: _unrounded(x, earlier.get(output, {}).get(k)) for k, x in gradient.items()}
        for output, gradient in told.items()
    }


def _unrounded(value: Any, earlier: Any) -> Any:
    if isinstance(value, float) and isinstance(earlier, float):
        return earlier if math.isclose(value, earlier, rel_tol=_DIGITS_KEPT) else value
    if isinstance(value, Censored) and isinstance(earlier, Censored):
        return Censored(**{k: _unrounded(x, vars(earlier)[k]) for k, x in vars(value).items()})
    return value


class ImportOptions(NamedTuple):
    """The user's options for reading a file.

    Attributes:
        decimal: the decimal mark.
        ignore: the titles of columns to leave out.
        renamed: maps some of the file's column titles to the names that they stand for.
        statuses: the meaning of some words in its status column.
        repeats: whether a row with no id that equals a stored result is ``"new"`` or ``"old"``.
    """

    decimal: str | None = None
    ignore: Sequence[str] = ()
    renamed: Mapping[str, str] = {}
    statuses: Mapping[str, str] = {}
    repeats: str | None = None


class ImportReport(NamedTuple):
    """The report of an import.

    Attributes:
        counts: the number of rows with each of the ``OUTCOMES``, not counting empty rows and
            headers.
        remarks: a sentence on each sheet, row and column that was left out.
    """

    changes: list[Change]
    counts: Counter[str]
    remarks: list[str]


class _Import:
    def __init__(self, path: Path, store: Store, correct: bool, options: ImportOptions) -> None:
        self._path, self._store, self._correct, self._options = path, store, correct, options
        self._structure = store.setting("structure", {})
        self._before = {e.id: e for e in store.experiments()}
        self._withdrawn = {old.id: old.value for _, old in store.corrections()}
        self._entries: list[tuple[str, Entry]] = []
        self._outcomes: dict[str, str] = {}  # by the row's place
        self._remarks: list[str] = []
        self._problems: list[str] = []

    @contextlib.contextmanager
    def _at(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._problems.append(f"{place}: {error}")

    def _skip(self, place: str, why: str) -> None:
        self._outcomes[place] = "skipped"
        self._remarks.append(f"Skipped {place}: {why}.")

    # Reading

    def read(self) -> None:
        headers = Headers(self._structure, self._options.renamed)
        found = headers.tables_in(self._path, self._options.decimal)
        self._remarks += headers.remarks
        for table, first, _ in found:
            prefix = f"sheet {table.name!r}, row" if len(found) > 1 else "row"
            for index, row in enumerate(table.rows[:first]):
                if any(map(key, row)):
                    self._skip(f"{prefix} {index + 1}", "above the header")
            # Sheets that were pasted together may have their columns in different orders.
            later = range(first + 1, len(table.rows))
            starts = [first, *(i for i in later if heads_requests(table.rows[i], self._structure))]
            for start, end in itertools.pairwise([*starts, len(table.rows)]):
                with self._at(f"{prefix} {start + 1}"):
                    self._read_table(table.rows[start:end], table.separator, prefix, start + 1)

    def _is_another_campaigns(self, columns: Columns, rows: Rows) -> bool:
        """Return whether a table is another campaign's export.

        It is if no row has both the id and the request time of an experiment in this campaign.
        """
        id, asked_at = columns.found.get("id"), columns.titled("asked_at")
        if not columns.is_export or id is None or asked_at is None:
            return False
        whole = (row for row in rows[1:] if len(row) > max(id, asked_at))
        stamps = {(key(row[id]).removesuffix(".0"), key(row[asked_at])) for row in whole}
        own = {(str(e.id), e.asked_at) for e in self._before.values()}
        # A spreadsheet may have rewritten the times, which then say nothing.
        is_legible = any(_TIME.fullmatch(time) for _, time in stamps)
        return stamps.isdisjoint(own) and (is_legible or not own)

    def _read_table(self, rows: Rows, separator: str, prefix: str, number: int) -> None:
        """Read the rows under the header ``rows[0]``, which has that ``number`` in the file."""
        structure, options = self._structure, self._options
        inputs = [title_of(name) for node in structure.values() for name in inputs_of(node)]
        rows = with_bounds_joined(rows, result_titles(structure), inputs)
        columns = Columns(rows, structure, options.ignore)
        if self._is_another_campaigns(columns, rows):
            columns.found.pop("id")
            self._remarks.append("This is another campaign's export, so its rows get new ids.")
        number, rows = number + columns.first_row, rows[columns.first_row :]
        reader = Reader(columns, rows, separator, options.decimal, structure, self._before)
        filled = [
            (f"{prefix} {n}", row) for n, row in enumerate(rows, number) if any(map(key, row))
        ]
        data = {}
        for place, row in filled:
            with self._at(place):
                if why := reader.why_skipped(row, first=row is filled[0][1]):
                    self._skip(place, why)
                else:
                    reader.check_shape(row)
                    data[place] = row
        statuses = Statuses(reader, columns, list(data.values()), structure, options.statuses)
        for place, row in data.items():
            with self._at(place):
                self._take(place, statuses.entries(row), columns.is_export)
        self._remarks += statuses.conclude()
        self._remark_on(columns, rows)

    def _take(self, place: str, entries: Sequence[Entry] | None, is_export: bool) -> None:
        if entries is None:
            self._skip(place, "its status says to leave it out")
            return
        self._outcomes[place] = "blank"
        for entry in entries:
            # An export's failed run may since have been given a result, or been cancelled.
            is_closed = entry.id and self._before[entry.id].state in ("done", "cancelled")
            if not (is_export and is_closed and is_missing(entry.value)):
                self._entries.append((place, entry))

    def _remark_on(self, columns: Columns, rows: Rows) -> None:
        for title, column in columns.as_run.items():
            self._remarks.append(f"Read {title!r} from the column {columns.name(column)!r}.")
        for i in columns.ignored:
            if any(i < len(row) and key(row[i]) for row in rows):
                self._remarks.append(f"Ignored the column {columns.name(i)!r}.")

    # Storing

    def _count(self, place: str, stored: bool) -> None:
        if self._outcomes[place] != "stored":
            self._outcomes[place] = "stored" if stored else "already there"

    def _tell(self, place: str, id: int, entry: Entry, seen: set[int]) -> None:
        old = self._store.get(id)
        earlier = self._withdrawn.get(id) if old.state == "cancelled" else old.value
        value = _as_before(entry.value, earlier)
        if old.state == "cancelled" and value == earlier:
            self._skip(place, f"that result of experiment {id} was withdrawn")
            return
        stored = key_of(Entry(id, entry.kind, old.inputs | entry.inputs, value))
        if id in seen and stored != key_of(old):
            raise InputError(f"experiment {id} has a different result in an earlier row.")
        seen.add(id)
        told = gradients.completed(value, old.name, _gradients_as_before(entry.gradients, old))
        new = self._store.tell(id, told, entry.inputs, self._correct and old.state == "done")
        self._count(place, new != old)

    def _check_room(self, new: Sequence[Entry]) -> None:
        have = Counter((e.name, e.fidelity) for e in self._before.values() if e.state == "done")
        for kind, count in Counter(entry.kind for entry in new).items():
            if (
                self._structure[kind.name]["kind"] == "surrogate"
                and have[kind] + count > MAX_RESULTS
            ):
                raise InputError(
                    f"Nothing was imported from {self._path}: {kind.name!r} would have "
                    f"{have[kind] + count:,} results, and the limit is {MAX_RESULTS:,}. Keep those "
                    "nearest the limit state."
                )

    def _add(self, entry: Entry, there: bool | None) -> None:
        if self._correct:
            raise InputError(
                "a correction needs an id, which export shows. To add this row as a new result, "
                "leave out --correct."
            )
        if there is None:
            raise InputError(
                f"{entry.kind.name} = {in_words(entry.value)} is stored already, and this row has "
                "no id. If such rows are further specimens, add --repeats new. If they are those "
                "results again, add --repeats old."
            )
        told = gradients.completed(entry.value, entry.kind.name, entry.gradients)
        self._store.add(entry.kind.name, told, entry.inputs, entry.kind.fidelity, **entry.record)

    def store(self) -> ImportReport:
        given = [(place, entry) for place, entry in self._entries if entry.id is None]
        entries = [entry for _, entry in given]
        verdicts = Repeats(self._store, self._path.name, self._options.repeats).already_there(
            entries
        )
        new = [entry for entry, there in zip(entries, verdicts, strict=True) if not there]
        self._check_room(new)
        seen: set[int] = set()
        for place, entry in self._entries:
            if entry.id is not None:
                with self._at(place):
                    self._tell(place, entry.id, entry, seen)
        for (place, entry), there in zip(given, verdicts, strict=True):
            with self._at(place):
                if not there:
                    self._add(entry, there)
                self._count(place, not there)
        if self._problems:
            shown = "".join(f"\n  {problem}" for problem in self._problems[:_MOST_PROBLEMS])
            more = len(self._problems) - _MOST_PROBLEMS
            rest = f"\n  and {more:,} more" if more > 0 else ""
            raise InputError(f"Nothing was imported from {self._path}.{shown}{rest}")
        if new:
            self._store.note_import(self._path.name, list(map(key_of, entries)))
        pairs = ((self._before.get(e.id), e) for e in self._store.experiments())
        changes = [(old, new) for old, new in pairs if old != new]
        return ImportReport(
            changes, Counter(self._outcomes.values()), list(dict.fromkeys(self._remarks))
        )


def tell_from(path: Path, store: Store, correct: bool, options: ImportOptions) -> ImportReport:
    """Store every filled-in row, or none."""
    with store.transaction():
        job = _Import(path, store, correct, options)
        job.read()
        return job.store()
