"""Experiments as spreadsheet rows, and a filled-in file as results: all of it, or none."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from seqdesign.campaign.store import Store
from seqdesign.censoring import Results, in_words, plain
from seqdesign.cli import gradients, labels, tables
from seqdesign.cli.columns import (
    NOTES,
    RECORD,
    Columns,
    Structure,
    find_header,
    heads_requests,
    output_title,
    outputs_of,
    title_of,
    units_of,
)
from seqdesign.cli.entries import Entry, Reader
from seqdesign.cli.notation import vector_cell
from seqdesign.cli.repeats import Repeats, key_of
from seqdesign.cli.tables import Rows, Table, key
from seqdesign.errors import InputError
from seqdesign.experiment import MAX_RESULTS, Experiment, gradients_of
from seqdesign.simulators.seeds import SEED
from seqdesign.with_gradient import Gradient

OUTCOMES = ("stored", "already there", "blank", "skipped")
_MOST_PROBLEMS = 10  # in one message
_DIGITS_KEPT = 1e-14  # relative: a spreadsheet keeps 15 digits

Change = tuple[Experiment | None, Experiment]  # before and after


def to_rows(experiments: Sequence[Experiment], structure: Structure, record: bool = False) -> Rows:
    """A header and a row each; with ``record``, also the state, the cost and the times."""
    inputs = [title_of(name) for e in experiments for name in e.inputs]
    results = [title for e in experiments for title in _result_titles(e, structure)] or ["result"]
    notes = {e.name: _notes(e.name, structure) for e in experiments}
    noted = [title for title in NOTES if any(own[title] for own in notes.values())]
    seeds = [SEED] * any(e.seed is not None for e in experiments)
    slopes = [title for e in experiments for title in gradients.cells_of(e, structure)]
    titles = [
        "id",
        "experiment",
        *inputs,
        *seeds,
        *results,
        *slopes,
        *noted,
        *(RECORD if record else ()),
    ]
    header = list(dict.fromkeys(titles))
    units = _units(experiments, structure)
    rows: Rows = [[labels.with_unit(title, units.get(title, "")) for title in header]]
    for e in experiments:
        value = plain(e.value)
        told = value if isinstance(value, dict) else {}
        cells = {"id": e.id, "experiment": e.label, "result": None if told else value}
        cells[SEED] = e.seed
        cells |= {
            title_of(k): vector_cell(x) if isinstance(x, tuple) else x for k, x in e.inputs.items()
        }
        cells |= {output_title(name): x for name, x in told.items()}
        cells |= gradients.cells_of(e, structure)
        cells |= {name: getattr(e, name) for name in RECORD} | notes[e.name]
        rows.append([cells.get(title) for title in header])
    return rows


def _notes(name: str, structure: Structure) -> dict[str, str | None]:
    node = structure.get(name, {})
    return {
        labels.UNIT: labels.unit_of(node, name) or None,
        labels.DESCRIPTION: labels.description_of(node, name) or None,
    }


def _units(experiments: Sequence[Experiment], structure: Structure) -> dict[str, str]:
    return units_of({e.name: structure[e.name] for e in experiments if e.name in structure})


def _result_titles(experiment: Experiment, structure: Structure) -> list[str]:
    told = experiment.value if isinstance(experiment.value, dict) else ()
    names = [*outputs_of(structure.get(experiment.name, {})), *told]
    return list(map(output_title, names)) or ["result"]


def _as_before(value: Results, earlier: Results | None) -> Results:
    """The earlier result, where the new one is that to a spreadsheet's precision."""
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
    return value


class Account(NamedTuple):
    """What became of a file.

    Attributes:
        counts: of the rows that are not empty or a header, by their ``OUTCOMES``.
        remarks: on each sheet, row and column that was left out.
    """

    changes: list[Change]
    counts: Counter[str]
    remarks: list[str]


class _Import:
    def __init__(self, path: Path, store: Store, correct: bool) -> None:
        self._path, self._store, self._correct = path, store, correct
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

    def _tables(self, decimal: str | None) -> list[tuple[Table, int]]:
        """Those to read, each with the index of its header."""
        names = [
            text
            for name, node in self._structure.items()
            for text in (name, *node["inputs"], *node.get("settings", ()), *outputs_of(node))
        ]
        found = []
        for table in tables.read(self._path, names):
            header = None if table.hidden else find_header(table.rows, self._structure)
            if header is not None:
                found.append((table, header))
            elif table.name and any(any(map(key, row)) for row in table.rows):
                why = "it is hidden" if table.hidden else "it has no header row"
                self._remarks.append(f"Skipped the sheet {table.name!r}: {why}.")
        if not found:
            results = [
                k for name, node in self._structure.items() for k in outputs_of(node) or [name]
            ]
            raise InputError(
                f"{self._path} has no header row. It needs the columns id and result, as ask --out "
                "writes. For existing runs, it needs a column for each input, and one of: "
                f"{', '.join(results)}. {' '.join(self._remarks)}".strip()
            )
        if found[0][0].separator:  # these are readings of one text
            found = [max(found, key=lambda pair: (pair[1][0], pair[0].separator != decimal))]
        return [(table, index) for table, (_, index) in found]

    def read(self, decimal: str | None, ignore: Sequence[str]) -> None:
        found = self._tables(decimal)
        for table, first in found:
            prefix = f"sheet {table.name!r}, row" if len(found) > 1 else "row"
            for index, row in enumerate(table.rows[:first]):
                if any(map(key, row)):
                    self._skip(f"{prefix} {index + 1}", "above the header")
            # Sheets that were pasted together may have their columns in different orders.
            later = range(first + 1, len(table.rows))
            starts = [first, *(i for i in later if heads_requests(table.rows[i], self._structure))]
            for start, end in itertools.pairwise([*starts, len(table.rows)]):
                with self._at(f"{prefix} {start + 1}"):
                    columns = Columns(table.rows[start:end], self._structure, ignore)
                    start += columns.first_row
                    rows = table.rows[start:end]
                    reader = Reader(
                        columns, rows, table.separator, decimal, self._structure, self._before
                    )
                    self._read_rows(reader, rows, prefix, start + 1)
                    self._remark_on(columns, rows)

    def _read_rows(self, reader: Reader, rows: Rows, prefix: str, number: int) -> None:
        filled = [
            (f"{prefix} {n}", row) for n, row in enumerate(rows, number) if any(map(key, row))
        ]
        for place, row in filled:
            with self._at(place):
                if why := reader.why_skipped(row, first=row is filled[0][1]):
                    self._skip(place, why)
                    continue
                reader.check_shape(row)
                self._outcomes[place] = "blank"
                self._entries += [(place, entry) for entry in reader.entries(row)]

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
        self._store.add(entry.kind.name, told, entry.inputs, entry.kind.fidelity)

    def store(self, repeats: str | None) -> Account:
        given = [(place, entry) for place, entry in self._entries if entry.id is None]
        entries = [entry for _, entry in given]
        verdicts = Repeats(self._store, self._path.name, repeats).already_there(entries)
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
        return Account(
            changes, Counter(self._outcomes.values()), list(dict.fromkeys(self._remarks))
        )


def tell_from(
    path: Path,
    store: Store,
    correct: bool,
    decimal: str | None,
    ignore: Sequence[str] = (),
    repeats: str | None = None,
) -> Account:
    """Store every filled-in row, or none.

    Args:
        ignore: the names of columns to leave out.
        repeats: whether a row with no id that equals a stored result is ``"new"`` or ``"old"``.
    """
    with store.transaction():
        job = _Import(path, store, correct)
        job.read(decimal, ignore)
        return job.store(repeats)
