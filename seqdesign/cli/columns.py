"""What each of a sheet's columns holds."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from seqdesign.campaign.told import inputs_of
from seqdesign.cli import gradients, labels, tables
from seqdesign.cli.status_column import is_status
from seqdesign.cli.tables import Cell, Rows, key
from seqdesign.errors import InputError
from seqdesign.experiment import label_of
from seqdesign.simulators.seeds import SEED

RECORD = ("state", "cost", "reason", "attempts", "message", "asked_at", "told_at")
NOTES = (labels.UNIT, labels.DESCRIPTION, labels.PURPOSE)
_OF_AN_EXPORT = {"state", "reason", "attempts", "asked_at"}
OWN = ("id", "experiment", "result")

_BRACKETS = re.compile(r" ?[(\[].*[)\]]$")
_AS_RUN = re.compile(r"\b(measured|actual|as run|as built|as tested|achieved|used)\b")
_REMARK = re.compile(r"\b(corrected|revised|final|raw|new|old|mean|average|nominal|repeat)\b")
_BOOKKEEPING = re.compile(
    r"((specimen|sample|test|run|batch|lot|serial|job|row|order|eval|evaluation|case|iteration)"
    r"( (id|no|nr|number))?|interface|timestamp|(cpu|wall|elapsed) time|host|node"
    r"|id|no|nr|#|index|unnamed: 0|date|day|time|week|year|operator|lab"
    r"|notes?|comments?|remarks?)\.?"
)

Structure = Mapping[str, Mapping[str, Any]]


class Kind(NamedTuple):
    """A kind of experiment."""

    name: str
    fidelity: int | None


def kinds_of(structure: Structure) -> dict[str, Kind]:
    """Return every kind of experiment in the model, by its label."""
    return {
        label_of(name, fidelity): Kind(name, fidelity)
        for name, node in structure.items()
        for fidelity in (None, *range(node["cheaper"]))
    }


def needed_by(node: Mapping[str, Any]) -> list[str]:
    """Return the inputs that a run must state. A constant may be left out."""
    return [name for name in inputs_of(node) if name not in node.get("constants", ())]


def outputs_of(node: Mapping[str, Any]) -> list[str]:
    """Return the names of a node's outputs, or an empty list if it has one unnamed result."""
    return node.get("outputs") or []


def output_title(name: str) -> str:
    return name if title_of(name) == name else f"output {name}"


def _output_titles(structure: Structure) -> list[str]:
    return [output_title(name) for node in structure.values() for name in outputs_of(node)]


def result_titles(structure: Structure) -> list[str]:
    """Return the titles that a column of results may have."""
    return [*kinds_of(structure), *_output_titles(structure), "result"]


def title_of(name: str) -> str:
    """Return the title of an input's column, with a prefix if it could be taken for a fixed one."""
    return f"input {name}" if key(name).casefold() in (*OWN, *RECORD) else name


def units_of(structure: Structure) -> dict[str, str]:
    """Return the unit of each input and output, by the title of its column."""
    units: dict[str, str] = {}
    for node in structure.values():
        units |= {title_of(name): labels.unit_of(node, name) for name in inputs_of(node)}
        units |= {output_title(name): labels.unit_of(node, name) for name in outputs_of(node)}
    return units


@functools.lru_cache(maxsize=4096)
def loose(text: Cell) -> str:
    return re.sub(r"[ _-]+", " ", key(text).casefold())


def bare(text: Cell) -> str:
    """Return a title in normalised form, without a unit or other remark in brackets at its end."""
    return _BRACKETS.sub("", loose(text))


def _own_name(text: Cell) -> str | None:
    """Return the bare title if a word such as "measured" is in it outside brackets, else None."""
    return bare(text) if _AS_RUN.search(bare(text)) else None


def matches(cells: Sequence[Cell], title: str, rivals: Sequence[str] = ()) -> list[int]:
    """Return the indices of the cells that hold ``title``.

    Case is ignored. If no cell matches, the title may be followed by a unit. A cell that holds one
    of the ``rivals`` exactly is left to that rival.
    """
    wanted = loose(title)
    exact = [i for i, cell in enumerate(cells) if tables.same_text(cell, title)]
    near = [i for i, cell in enumerate(cells) if wanted in (loose(cell), bare(cell))]
    free = [
        i for i in near if i not in exact and not any(tables.same_text(cells[i], r) for r in rivals)
    ]
    alike = [i for i in free if loose(cells[i]) == wanted]
    if alike and any(rival != title and loose(rival) == wanted for rival in rivals):
        raise InputError(f"{title!r} differs from another name only in case, so keep its spelling.")
    return exact + alike or free


def heads_requests(row: Sequence[Cell], structure: Structure) -> bool:
    """Return whether a row is a header such as ``ask --out`` writes."""
    names = set(map(bare, row))
    if "result" in names:
        return bool(names & {"id", "experiment"})
    return "experiment" in names and any(bare(t) in names for t in _output_titles(structure))


class Columns:
    """The meaning of each column under the header ``rows[0]``.

    Attributes:
        first_row: the index of the first row after the header, which may take up two rows.
        found: the column of ``id``, ``experiment``, ``result`` and each input's and output's title.
        as_run: a second column of an input, for the value that was really used.
        lookalikes: ignored columns that have one of those titles, with a remark after it.
        results: in a plain table, the column of each kind of experiment; otherwise empty.
        derivatives: the column of each pair of an output and an input that has one.
        statuses: the columns that say what kind of result each row has.
        is_export: whether it has the columns that ``export`` adds.
        ignored: every other column.
        strays: the ignored columns that are neither bookkeeping, nor named in ``ignore``.
    """

    def __init__(self, rows: Rows, structure: Structure, ignore: Sequence[str]) -> None:
        self._structure, self._kinds = structure, kinds_of(structure)
        names = dict.fromkeys(name for node in structure.values() for name in inputs_of(node))
        self._inputs = list(map(title_of, names))
        self._outputs = _output_titles(structure)
        self._titles = list(dict.fromkeys([*OWN, *self._inputs, *self._outputs]))
        self.header, self.first_row = list(rows[0]), 1
        self._take_names_below(rows[1] if len(rows) > 1 else [])
        self.dismissed = {i for name in ignore for i in self._named(name)}
        # Recognise a header exactly as seqdesign wrote it, whatever brackets its name or its unit
        # holds.
        units = units_of(structure)
        written = {
            key(labels.with_unit(title, unit)): title for title, unit in units.items() if unit
        }
        self._cells = [
            None if i in self.dismissed else written.get(key(cell), cell)
            for i, cell in enumerate(self.header)
        ]

        self.as_run = self._as_run_columns()
        self.found = self._find(self._titles)
        requests = heads_requests(list(self.found), structure)
        self.results = {} if requests else self._plain_results()
        used = {*self.found.values(), *self.as_run.values(), *self.results.values()}
        self.derivatives = gradients.columns_in(self._cells, structure)
        used |= {*self.derivatives.values()}
        width = max(map(len, rows))
        used |= {i for title in (*NOTES, labels.PERIOD) for i in matches(self.header, title)}
        if any("seeded" in node for node in structure.values()):  # The file knows each run's seed.
            used |= {*matches(self.header, SEED)}
        self.is_export = set(map(key, self.header)) >= _OF_AN_EXPORT
        used |= {i for i in range(width) if self.is_export and self.name(i) in RECORD}
        free = (i for i in range(width) if i not in used and i not in self.dismissed)
        self.statuses = [i for i in free if self._is_status(i, rows[self.first_row :])]
        used |= {*self.statuses}
        self.ignored = [i for i in range(width) if i not in used and self.name(i) not in RECORD]
        open_ = [i for i in self.ignored if i not in self.dismissed]
        self.strays = [i for i in open_ if not _BOOKKEEPING.fullmatch(bare(self.name(i)))]
        self.lookalikes = {
            title: [i for i in open_ if bare(self.name(i)) == loose(title)] for title in self.found
        }
        for title, column in self.found.items():
            labels.check_unit(title, self.unit(column, title), units.get(title, ""))

    def _is_status(self, column: int, rows: Rows) -> bool:
        data = (row for row in rows if column < len(row) and row != self.header)
        return is_status(bare(self.name(column)), [row[column] for row in data])

    def titled(self, title: str) -> int | None:
        """Return the column that has one of our own titles, unless it is to be left out."""
        taken = {*self.found.values(), *self.dismissed}
        return next((i for i in matches(self.header, title) if i not in taken), None)

    def unit(self, column: int, title: str) -> str:
        """Return the unit that a column's header states, or an empty string."""
        stated = labels.stated_unit(self._cells[column], title)
        is_remark = _AS_RUN.search(loose(stated)) or _REMARK.search(loose(stated))
        return "" if is_remark else stated

    def name(self, column: int) -> str:
        titled = column < len(self.header) and key(self.header[column])
        return titled or f"column {column + 1}"

    def _named(self, name: str) -> list[int]:
        numbered = re.fullmatch(r"column (\d+)", loose(name))
        return [int(numbered[1]) - 1] if numbered else matches(self.header, name)

    def _take_names_below(self, below: Sequence[Cell]) -> None:
        """Take column names from the row below a merged cell such as "Inputs"."""
        if any(map(tables.looks_numeric, below)):
            return
        upper = [*map(bare, self.header), *[""] * (len(below) + 1)]
        known = {loose(title) for title in (*self._titles, *self._kinds)}
        for title in (title for title in self._inputs + self._outputs if loose(title) not in upper):
            for i in matches(below, title, self._titles):
                merged = (
                    not upper[i] or not upper[i + 1] or upper[i].startswith(("input", "output"))
                )
                if merged and upper[i] not in known:
                    self.header += [None] * (i + 1 - len(self.header))
                    self.header[i], self.first_row = below[i], 2

    def _as_run_columns(self) -> dict[str, int]:
        """Return the columns of inputs as they were really run, such as "t (measured)".

        They are removed from the cells that are left to match.
        """
        found: dict[str, int] = {}
        known = {loose(title) for title in (*self._titles, *self._kinds)}
        for i, cell in enumerate(self._cells):
            if _AS_RUN.search(loose(cell)) and not known & {loose(cell), _own_name(cell)}:
                rest = bare(_AS_RUN.sub("", loose(cell)).strip(" ,")).strip(" ,")
                titles = [title for title in self._inputs if loose(title) == rest]
                if len(titles) == 1 and titles[0] not in found:
                    found[titles[0]], self._cells[i] = i, None
        return found

    def _find(self, titles: Sequence[str]) -> dict[str, int]:
        found = {}
        for title in titles:
            if len(columns := matches(self._cells, title, [*self._titles, *titles])) > 1:
                raise InputError(f"two columns are called {title!r}. Rename one.")
            if columns:
                found[title] = columns[0]
        return found

    def lacking(self, name: str) -> list[str]:
        """Return the inputs of a node that need a column and have none."""
        present = self.found | self.as_run
        return [n for n in needed_by(self._structure[name]) if title_of(n) not in present]

    def outputs(self, name: str) -> dict[str, int]:
        """Return the column of each of a node's outputs that has one."""
        titles = {output: output_title(output) for output in outputs_of(self._structure[name])}
        return {output: self.found[t] for output, t in titles.items() if t in self.found}

    def _plain_results(self) -> dict[Kind, int]:
        single = [
            k for k, kind in self._kinds.items() if not outputs_of(self._structure[kind.name])
        ]
        named = {self._kinds[k]: i for k, i in self._find(single).items()}
        named |= {Kind(k, None): i for k in self._structure for i in self.outputs(k).values()}
        complete = {kind: i for kind, i in named.items() if not self.lacking(kind.name)}
        self.found.pop("experiment", None)
        if "result" in self.found:
            fitting = [
                n for n, node in self._structure.items() if inputs_of(node) and not self.lacking(n)
            ]
            fitting = [name for name in fitting if Kind(name, None) not in complete]
            if len(fitting) != 1:
                raise InputError(
                    "it does not say whose results these are. Add a column id or experiment, or "
                    f"call the result's column one of: {', '.join(self._kinds)}."
                )
            return complete | {Kind(fitting[0], None): self.found.pop("result")}
        # The column of a surrogate may be there only as an input of another.
        fed = (title_of(name) for kind in named for name in inputs_of(self._structure[kind.name]))
        inputs = [self.found.get(title) for title in fed]
        partial = {k: i for k, i in named.items() if k not in complete and i not in inputs}
        for kind in partial if "id" not in self.found else ():
            raise InputError(
                f"results of {kind.name!r} need a column for each input, and there is none for "
                f"{', '.join(map(repr, self.lacking(kind.name)))}. Add it, or rename it."
            )
        if not (complete or partial):
            raise InputError(f"no column holds results. Call it one of: {', '.join(self._kinds)}.")
        return complete | partial
