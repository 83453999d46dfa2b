"""Experiments as spreadsheet rows, and filled-in rows as results."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from seqdesign.campaign.store import Store
from seqdesign.censoring import Result
from seqdesign.cli import tables
from seqdesign.cli.notation import Notation, decimal_mark
from seqdesign.cli.tables import Cell, Rows, key
from seqdesign.errors import InputError, suggest
from seqdesign.experiment import Experiment

_RECORD = ("state", "cost", "reason", "attempts", "message", "asked_at", "told_at")
_OWN = ("id", "experiment", "result", *_RECORD)


def _title(name: str) -> str:
    """An input's column. It must not be mistaken for one of our own."""
    return f"input {name}" if key(name).casefold() in _OWN else name


def to_rows(experiments: Sequence[Experiment], record: bool = False) -> Rows:
    """A header and a row each; with ``record``, also the state, the cost and the times."""
    inputs = list(dict.fromkeys(name for e in experiments for name in e.inputs))
    extra = _RECORD if record else ()
    rows: Rows = [["id", "experiment", *map(_title, inputs), "result", *extra]]
    for e in experiments:
        value = e.to_dict()["value"]
        rows.append(
            [e.id, e.label, *map(e.inputs.get, inputs), value, *(getattr(e, k) for k in extra)]
        )
    return rows


def _loose(text: Cell) -> str:
    return re.sub(r"[ _-]+", " ", key(text).casefold())


def _matches(cells: Sequence[Cell], title: str, rivals: Sequence[str] = ()) -> list[int]:
    """The cells that hold ``title``: in any case, or failing that with a unit after it."""
    exact = [i for i, cell in enumerate(cells) if tables.same_text(cell, title)]
    free = [i for i, cell in enumerate(cells) if not any(tables.same_text(cell, r) for r in rivals)]
    alike = [i for i in free if _loose(cells[i]) == _loose(title) and i not in exact]
    if alike and any(rival != title and _loose(rival) == _loose(title) for rival in rivals):
        raise InputError(f"{title!r} differs from another name only in case, so keep its spelling.")
    bare = {i: re.sub(r" ?[(\[].*[)\]]$", "", _loose(cells[i])) for i in free}
    return exact + alike or [i for i in free if bare[i] == _loose(title)]


def _header(rows: Rows) -> int | None:
    for index, row in enumerate(rows[:200]):
        if _matches(row, "result") and (_matches(row, "id") or _matches(row, "experiment")):
            return index
    return None


class _Sheet:
    """One table of a file, and how its numbers are written."""

    def __init__(
        self, rows: Rows, separator: str, structure: Mapping[str, Any], decimal: str | None
    ) -> None:
        start = _header(rows) or 0
        self.header, self._structure, self._separator = rows[start], structure, separator
        self.rows = [
            (number, row)
            for number, row in enumerate(rows[start + 1 :], start + 2)
            if any(map(key, row)) and _header([row]) is None and not key(row[0]).startswith("#")
        ]
        surrogates = [node for node in structure.values() if node["kind"] == "surrogate"]
        titles = [
            "id",
            "experiment",
            "result",
            *(_title(n) for s in surrogates for n in s["inputs"]),
        ]
        self._columns = {}
        for title in titles:
            if len(found := _matches(self.header, title, titles)) > 1:
                raise InputError(f"row {start + 1}: two columns are called {title!r}. Rename one.")
            if found:
                self._columns[title] = found[0]
        numeric = [title for title in self._columns if title not in ("id", "experiment")]
        shown = decimal_mark(self.cell(row, title) for _, row in self.rows for title in numeric)
        self._notation = Notation(
            decimal or shown or ("." if separator == "," else None), bool(decimal)
        )
        self._labels = {
            name if rung is None else f"{name}[{rung}]": (name, rung)
            for name, node in structure.items()
            for rung in (None, *range(node["cheaper"]))
        }

    def cell(self, row: Sequence[Cell], title: str) -> Cell:
        column = self._columns.get(title, len(row))
        return row[column] if column < len(row) and key(row[column]) else None

    def is_units(self, row: Sequence[Cell]) -> bool:
        """Whether this is a second header row, such as one of units."""
        anonymous = self.cell(row, "id") is None and self.cell(row, "experiment") is None
        numeric = re.match(r"[-+<>=.,\u2212 ]*\d", key(self.cell(row, "result")))
        return row is self.rows[0][1] and anonymous and not numeric

    def check_shape(self, row: Sequence[Cell]) -> None:
        """An unquoted decimal comma or a stray quote shifts cells: refuse that."""
        if any(
            re.search(rf"\n\d+{re.escape(self._separator)}", str(c)) for c in row if self._separator
        ):
            raise InputError("a quotation mark is not closed, so it swallows the rows below.")
        if self._separator != ",":
            return
        after = self._columns["result"] + 1
        split = after < len(row) and re.fullmatch(
            r"[-+<>]?\d+,\d+([eE][-+]?\d+)?", f"{key(row[after - 1])},{key(row[after])}"
        )
        unnamed = after >= len(self.header) or not key(self.header[after])
        if any(map(key, row[len(self.header) :])) or (
            split and (unnamed or len(row) > len(self.header))
        ):
            raise InputError(
                "it has more cells than the header. If a number has a comma, as in 1,234 or 17,3, "
                "write it with a decimal point and no thousands mark."
            )

    def kind(self, row: Sequence[Cell]) -> tuple[str, int | None] | None:
        if (cell := self.cell(row, "experiment")) is None:
            return None
        for labels in (
            [k for k in self._labels if tables.same_text(cell, k)],
            [k for k in self._labels if _matches([cell], k)],
        ):
            if len(labels) == 1:
                return self._labels[labels[0]]
        raise InputError(f"there is no experiment {cell!r}. {suggest(cell, self._labels)}")

    def id(self, row: Sequence[Cell]) -> int | None:
        if (cell := self.cell(row, "id")) is None:
            return None
        if (number := self._notation.number(cell)) % 1:
            raise InputError(f"the id {cell!r} is not a whole number.")
        return int(number)

    def result(self, row: Sequence[Cell], name: str) -> Result:
        return self._notation.result(self.cell(row, "result"), self._structure[name])

    def inputs(self, row: Sequence[Cell], names: Sequence[str]) -> dict[str, Decimal]:
        cells = {name: self.cell(row, _title(name)) for name in names}
        return {
            name: self._notation.number(cell) for name, cell in cells.items() if cell is not None
        }


def _is_rounding(written: Decimal, exact: float, digits: int) -> bool:
    """Whether ``written`` is ``exact`` rounded, to at least this many significant digits."""
    _, figures, exponent = written.as_tuple()
    step = 10.0 ** int(exponent)
    near = abs(float(written) - exact) <= 0.5 * step + 1e-14 * abs(exact)
    return near and len(figures) >= digits


def _tell_row(
    sheet: _Sheet, row: Sequence[Cell], store: Store, correct: bool, seen: list[int]
) -> None:
    id, kind = sheet.id(row), sheet.kind(row)
    if id is None:
        if kind is None:
            raise InputError(
                "it has a result but no id. For a run nobody asked for, name its experiment."
            )
        name, fidelity = kind
        node = store.setting("structure")[name]
        written = sheet.inputs(row, node["inputs"] if node["kind"] == "surrogate" else [])
        value, inputs = sheet.result(row, name), {k: float(v) for k, v in written.items()}
        # Each row claims one stored copy: a file's own repeats count, a second import does not.
        twins = (e for e in store.experiments() if e.reason == "given" and e.id not in seen)
        same = (name, fidelity, inputs, value if value == value else None)
        twin = next((e for e in twins if (e.name, e.fidelity, e.inputs, e.value) == same), None)
        seen.append((twin or store.add(name, value, inputs, fidelity)).id)
        return
    old = store.get(id)
    if kind is not None and kind != (old.name, old.fidelity):
        raise InputError(f"experiment {id} is {old.label!r}. Is this sheet from another campaign?")
    written = sheet.inputs(row, list(old.inputs))
    # Six digits or more is a spreadsheet's own rounding. Fewer is what the lab could set.
    inputs = {k: float(v) for k, v in written.items() if not _is_rounding(v, old.inputs[k], 6)}
    value = sheet.result(row, old.name)
    if (
        isinstance(value, float)
        and isinstance(old.value, float)
        and abs(value - old.value) <= 1e-14 * abs(value)
    ):
        value = old.value  # spreadsheets keep 15 digits
    if id in seen and (value, {**old.inputs, **inputs}) != (old.value, old.inputs):
        raise InputError(f"experiment {id} has a different result in an earlier row.")
    seen.append(id)
    store.tell(id, value, inputs, correct and old.state == "done")


def tell_from(
    path: Path, store: Store, correct: bool, decimal: str | None
) -> tuple[list[tuple[Experiment | None, Experiment]], int]:
    """Store every filled-in row, or none. Returns the (old, new) changes and the blanks."""
    structure = store.setting("structure", {})
    names = [text for name, node in structure.items() for text in (name, *node["inputs"])]
    found = [(mark, rows) for mark, rows in tables.read(path, names) if _header(rows) is not None]
    if not found:
        raise InputError(
            f"{path} has no header row with the columns id and result, as ask --out writes."
        )
    problems, seen, blank = [], list[int](), 0
    with store.transaction():
        before = {e.id: e for e in store.experiments()}
        for separator, rows in found[:1] if found[0][0] else found:
            try:
                sheet = _Sheet(rows, separator, structure, decimal)
            except InputError as error:
                raise InputError(f"{path}, {error}") from None
            for number, row in sheet.rows:
                try:
                    sheet.check_shape(row)
                    if sheet.is_units(row):
                        continue
                    if sheet.cell(row, "result") is not None:
                        _tell_row(sheet, row, store, correct, seen)
                    else:
                        blank += key(sheet.cell(row, "id"))[:1].isdigit()
                except InputError as error:
                    problems.append(f"\n  row {number}: {error}")
        if problems:
            more = f"\n  and {len(problems) - 10} more" * (len(problems) > 10)
            raise InputError(f"Nothing was imported from {path}.{''.join(problems[:10])}{more}")
        return [(before.get(e.id), e) for e in store.experiments() if e != before.get(e.id)], blank
