"""Reading the rows of a table as results, and refusing any row that is unclear."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from seqdesign.campaign.told import inputs_of
from seqdesign.censoring import Results, is_missing
from seqdesign.cli import gradients, labels, tables
from seqdesign.cli.columns import (
    Columns,
    Kind,
    Structure,
    kinds_of,
    matches,
    needed_by,
    output_title,
    outputs_of,
    title_of,
    units_of,
)
from seqdesign.cli.notation import TOO_LONG, Notation, decimal_mark
from seqdesign.cli.tables import Cell, Rows, key, looks_numeric
from seqdesign.errors import InputError, suggest
from seqdesign.experiment import Experiment, Inputs, label_of
from seqdesign.simulators.seeds import SEED
from seqdesign.with_gradient import Gradient

Row = Sequence[Cell]
# A number rounded to this many digits or more was rounded by a spreadsheet. With fewer, it is the
# value that the lab really used.
_SHEET_DIGITS = 6
# In a plain table, a row answers a request if its inputs agree to this relative tolerance.
_SAME_RUN = 1e-3
_SUMMARY = re.compile(r"(mean|average|avg|median|sum|total|std\w*|sd|cov|min\w*|max\w*|count)[.:]?")
_NO_UNIT = re.compile(r"(?<![a-z^*-])\d(?!/)|^#|^inf")  # a digit may be a power, as in N/mm2
_COMMENT = re.compile("#(?![A-Z/0]+[!?]|N/A)|%|!|//")  # but not a spreadsheet's error value
_SPLIT_NUMBER = re.compile(r"[-+<>]?\d+,\d+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Entry:
    """One result.

    Attributes:
        id: the id of its request, or None if nobody asked for it.
        inputs: all of its inputs, or, if it has an id, those that differ from the request.
        gradients: the derivatives of each output that has some.
        record: the ``seed`` and the ``period`` of a run with no id, if the table has them.
        is_copy: whether it comes from another campaign's export, where each row is one experiment.
    """

    id: int | None
    kind: Kind
    inputs: Inputs
    value: Results
    gradients: Mapping[str, Gradient] = field(default_factory=dict)
    record: Mapping[str, float] = field(default_factory=dict)
    is_copy: bool = False


def _is_rounding(written: Decimal, exact: float) -> bool:
    _, figures, exponent = written.as_tuple()
    step = 10.0 ** int(exponent)
    near = abs(float(written) - exact) <= 0.5 * step + 1e-14 * abs(exact)
    return float(written) == exact or (near and len(figures) >= _SHEET_DIGITS)


def _is_same_run(stated: Sequence[float], asked: float | Sequence[float]) -> bool:
    pairs = zip(stated, asked if isinstance(asked, Sequence) else [asked], strict=True)
    return all(abs(written - x) <= _SAME_RUN * abs(x) for written, x in pairs)


def _at(row: Row, column: int | None) -> Cell:
    return row[column] if column is not None and column < len(row) and key(row[column]) else None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


class Reader:
    """A reader of the rows under one header.

    Args:
        separator: the separator of a text file, or an empty string for a workbook.
        requests: the campaign's experiments, by their ids.
    """

    def __init__(
        self,
        columns: Columns,
        rows: Rows,
        separator: str,
        decimal: str | None,
        structure: Structure,
        requests: Mapping[int, Experiment],
    ) -> None:
        self._columns, self._separator, self._decimal = columns, separator, decimal
        self._structure, self._kinds, self._requests = structure, kinds_of(structure), requests
        found = columns.found
        named = [i for name in structure for i in columns.outputs(name).values()]
        single = [*columns.results.values(), *([found["result"]] if "result" in found else [])]
        self._results = list(dict.fromkeys(single + named))
        fields = [title_of(name) for node in structure.values() for name in node.get("sizes", ())]
        inputs = [i for title, i in found.items() if title not in ("id", "experiment", *fields)]
        inputs += [i for (_, by), i in columns.derivatives.items() if title_of(by) not in fields]
        self._numeric = sorted({*inputs, *columns.as_run.values(), *self._results})
        shown = decimal_mark(_at(row, i) for row in rows for i in self._numeric)
        self._notation = Notation(
            decimal or shown or ("." if separator == "," else None), bool(decimal)
        )
        self._period, self._seed = columns.titled(labels.PERIOD), columns.titled(SEED)
        self._purpose = columns.titled(labels.PURPOSE)
        self._stated_unit = ""  # This is the results' unit, if a row of units states one.
        self._pointed = {i for i in self._numeric if any("." in key(_at(row, i)) for row in rows)}

    def _cell(self, row: Row, title: str) -> Cell:
        return _at(row, self._columns.found.get(title))

    # Rows that hold no result

    def why_skipped(self, row: Row, first: bool) -> str | None:
        """Return what a row is if it holds no data, such as "a comment", and otherwise None.

        ``first`` says whether the row is the first under the header, which may state units.
        """
        if list(map(key, row)) == list(map(key, self._columns.header)):
            return "a repeated header"
        results = [_at(row, i) for i in self._results]
        labelled = self._cell(row, "id") is not None or self._cell(row, "experiment") is not None
        numbers = any(looks_numeric(_at(row, i)) for i in self._numeric)
        # In a column that is not read, a leading # numbers a specimen and starts no comment.
        if _COMMENT.match(key(row[0])) and not (0 in self._columns.ignored and numbers):
            return "a comment"
        if first and not (labelled or numbers or any(map(Notation.is_word, results))):
            # A plain table has no id to go by, so its row is taken for units only if it holds no
            # number. Otherwise it may be a badly written result.
            doubtful = self._columns.results and any(_NO_UNIT.search(key(cell)) for cell in row)
            if not doubtful:
                self._check_units_row(row)
                return "units"
        run = labelled or any(self._cell(row, title) is not None for title in self._input_titles)
        if not run and 0 in self._columns.ignored and _SUMMARY.fullmatch(key(row[0]).casefold()):
            return "a summary"
        requested = (
            looks_numeric(self._cell(row, "id")) or self._cell(row, "experiment") in self._kinds
        )
        if not (requested or numbers) and all(result is None for result in results):
            return "a note"
        return None

    @property
    def _input_titles(self) -> list[str]:
        titles = (title_of(name) for node in self._structure.values() for name in inputs_of(node))
        return [title for title in titles if title in self._columns.found]

    # Checks

    def check_shape(self, row: Row) -> None:
        """Refuse a row whose cells were shifted by an unquoted decimal comma or a stray quote."""
        swallowed = rf"\n[-+.\d]+{re.escape(self._separator)}"
        if self._separator and any(re.search(swallowed, str(cell)) for cell in row):
            raise InputError("a quotation mark is not closed, so it swallows the rows below.")
        if looks_numeric(misplaced := _at(row, self._purpose)):
            raise InputError(f"{misplaced} stands in the column of purposes. Move it to its own.")
        header = self._columns.header
        if self._separator == " " and len(row) != len(header):
            raise InputError(
                f"it has {len(row)} cells, and the header has {len(header)}. Where spaces set the "
                "columns apart, no cell may be blank, and one with a space in it needs quotation "
                "marks. Write nan for a run that gave no result, or save the table as CSV."
            )
        if self._separator != ",":
            return
        split = [i for i in self._numeric if self._may_be_split(row, i)]
        if any(map(key, row[len(header) :])) or (split and len(row) > len(header)):
            raise InputError(
                "it has more cells than the header. If a number has a comma, as in 1,234 or 17,3, "
                "write it with a decimal point and no thousands mark."
            )
        for i in (i for i in split if i + 1 in self._columns.ignored and self._decimal != "."):
            name = self._columns.name(i + 1)
            if i + 1 not in self._columns.dismissed and not self._is_numbered(i, name):
                whole, fraction = key(row[i]), key(row[i + 1])
                raise InputError(
                    f"{whole},{fraction} may be one number with a decimal comma, split over two "
                    f"cells. If so, write {whole}.{fraction}. If {fraction} belongs to {name!r}, "
                    "add --decimal ."
                )

    def _is_numbered(self, column: int, next_name: str) -> bool:
        """Return whether the next column's whole numbers are likely to be its own.

        They are if this column has decimal points elsewhere, and the next is named and not for
        notes.
        """
        return column in self._pointed and not re.match("(?i)note|comment|remark|column", next_name)

    @staticmethod
    def _may_be_split(row: Row, i: int) -> bool:
        return i + 1 < len(row) and bool(
            _SPLIT_NUMBER.fullmatch(f"{key(row[i])},{key(row[i + 1])}")
        )

    def _check_units_row(self, row: Row) -> None:
        for title, unit in units_of(self._structure).items():
            labels.check_unit(title, labels.lone_unit(self._cell(row, title)), unit)
        for kind, column in self._columns.results.items():
            declared = labels.unit_of(self._structure[kind.name], kind.name)
            labels.check_unit(kind.name, labels.lone_unit(_at(row, column)), declared)
        self._stated_unit = labels.lone_unit(self._cell(row, "result"))

    def _check_result_unit(self, row: Row, kind: Kind) -> None:
        columns = self._columns
        declared = labels.unit_of(self._structure[kind.name], kind.name)
        column = columns.results.get(kind, columns.found.get("result"))
        if column is not None and not outputs_of(self._structure[kind.name]):
            title = label_of(*kind) if kind in columns.results else "result"
            labels.check_unit(kind.name, columns.unit(column, title), declared)
        labels.check_unit(kind.name, self._stated_unit, declared)
        for column in matches(columns.header, labels.UNIT):
            labels.check_unit(kind.name, key(_at(row, column)), declared)

    def _check_lookalikes(self, row: Row, title: str, used: Cell) -> None:
        for i in self._columns.lookalikes.get(title, ()):
            if looks_numeric(_at(row, i)) and key(row[i]) != key(used):
                raise InputError(
                    f"the columns {title!r} and {self._columns.name(i)!r} differ, and either could "
                    "be meant. Delete the wrong one, or name it with --ignore."
                )

    def _check_strays(self, row: Row, request: Experiment, written: Mapping[str, Decimal]) -> None:
        """Refuse a row with numbers in unknown columns that may be inputs.

        Such a number may be the value that was really run, or an input of another model.
        """
        numbers = ((name, x) for name, x in request.inputs.items() if not isinstance(x, tuple))
        missing = {name: x for name, x in numbers if name not in written}
        strays = [i for i in self._columns.strays if self._is_other_number(_at(row, i), missing)]
        ends = (self._columns.found["id"], self._results[0])
        among_inputs = any(min(ends) < i < max(ends) for i in strays)
        if missing:
            unclear = among_inputs or len(strays) > (0 if written else 1)
        else:
            unclear = among_inputs and not request.inputs and self._cell(row, "experiment") is None
        if not unclear:
            return
        names = _listed([self._columns.name(i) for i in strays])
        cure = "If it is no input, name it with --ignore."
        if written:
            raise InputError(
                f"{names} would be ignored, while {_listed(list(missing))} is missing. If that is "
                f"what was run, rename the column. {cure}"
            )
        raise InputError(
            f"experiment {request.id} is {request.label!r}, with the inputs "
            f"{_listed(list(missing)) or 'none'}, but the sheet has {names}. Is it another model's "
            f"sheet? {cure}"
        )

    def _is_other_number(self, cell: Cell, known: Mapping[str, float]) -> bool:
        """Return whether a cell holds a number, perhaps with a unit, that is not in ``known``."""
        if not looks_numeric(cell):
            return False
        try:
            number = self._notation.number(cell)
        except InputError:
            return not re.search(r"\d[-/:.]\d+[-/:. ]|\d:\d", key(cell))  # unless a date or a time
        return not any(_is_rounding(number, x) for x in known.values())

    # Reading

    def _kind(self, row: Row) -> Kind | None:
        if (cell := self._cell(row, "experiment")) is None:
            return None
        exact = [label for label in self._kinds if tables.same_text(cell, label)]
        if len(found := exact or [k for k in self._kinds if matches([cell], k)]) == 1:
            return self._kinds[found[0]]
        raise InputError(f"there is no experiment {cell!r}. {suggest(cell, self._kinds)}")

    def _request(self, row: Row) -> Experiment | None:
        if (cell := self._cell(row, "id")) is None:
            return None
        if (id := self._notation.number(cell)) % 1:
            raise InputError(f"the id {cell!r} is not a whole number.")
        if int(id) not in self._requests:
            raise InputError(
                f"There is no experiment {int(id)}. If these are runs that nobody asked for, add "
                "--ignore id."
            )
        return self._requests[int(id)]

    def _written(self, row: Row, kind: Kind) -> dict[str, Decimal]:
        written, node = {}, self._structure[kind.name]
        for name in (name for name in inputs_of(node) if name not in node.get("sizes", ())):
            title = title_of(name)
            cell = _at(row, self._columns.as_run.get(title))
            if cell is None:
                cell = self._cell(row, title)
                self._check_lookalikes(row, title, cell)
            if cell is not None:
                try:
                    written[name] = self._notation.number(cell)
                except InputError as error:
                    raise InputError(f"for {title!r}, {error}") from None
        return written

    def _fields(self, row: Row, kind: Kind) -> dict[str, tuple[float, ...]]:
        found = {}
        for name, size in self._structure[kind.name].get("sizes", {}).items():
            if (cell := self._cell(row, title_of(name))) not in (None, TOO_LONG):
                try:
                    found[name] = self._notation.vector(cell)
                except InputError as error:
                    raise InputError(f"for {name!r}, {error}") from None
                if (count := len(found[name])) != size:
                    raise InputError(f"{name!r} has {size:,} points, and its cell has {count:,}.")
        return found

    def _outputs(self, row: Row, kind: Kind) -> dict[str, Cell]:
        cells = {name: _at(row, i) for name, i in self._columns.outputs(kind.name).items()}
        return {name: cell for name, cell in cells.items() if cell is not None}

    def _value(self, row: Row, kind: Kind, cell: Cell) -> Results:
        """Return a row's result, from ``cell`` or from the cells of the node's outputs."""
        node = self._structure[kind.name]
        self._check_result_unit(row, kind)
        if not (names := outputs_of(node)):
            return self._notation.result(cell, node)
        cells, lone = self._outputs(row, kind), self._cell(row, "result")
        if lone is not None and (cells or not is_missing(self._notation.result(lone, node))):
            raise InputError(
                f"{kind.name!r} has the outputs {_listed(names)}. Give each a column, and leave "
                "'result' empty."
            )
        absent = [name for name in names if name not in self._columns.outputs(kind.name)]
        for i in (i for i in self._columns.strays if absent and looks_numeric(_at(row, i))):
            raise InputError(
                f"{self._columns.name(i)!r} would be ignored, while {_listed(absent)} has no "
                "column. If it is that output, rename it. If not, name it with --ignore."
            )
        results = {}
        for name, each in cells.items():
            self._check_lookalikes(row, output_title(name), each)
            try:
                results[name] = self._notation.result(each, node)
            except InputError as error:
                raise InputError(f"for {name!r}, {error}") from None
        return {k: x for k, x in results.items() if not is_missing(x)} or math.nan

    def _gradients(self, row: Row, kind: Kind) -> dict[str, Gradient]:
        cells = {place: _at(row, i) for place, i in self._columns.derivatives.items()}
        return gradients.read(cells, kind.name, self._structure[kind.name], self._notation)

    def _answer(self, row: Row, request: Experiment, kind: Kind | None, cell: Cell) -> Entry:
        if kind not in (None, own := Kind(request.name, request.fidelity)):
            raise InputError(
                f"experiment {request.id} is {request.label!r}. Is this another campaign's sheet?"
            )
        written = self._written(row, own)
        self._check_strays(row, request, written)
        moved: Inputs = {k: x for k, x in self._fields(row, own).items() if x != request.inputs[k]}
        moved |= {k: float(x) for k, x in written.items() if not _is_rounding(x, request.inputs[k])}
        return Entry(request.id, own, moved, self._value(row, own, cell), self._gradients(row, own))

    def _unrequested(self, row: Row, kind: Kind, cell: Cell) -> Entry:
        node, written = self._structure[kind.name], self._written(row, kind)
        given = {name: float(x) for name, x in written.items()} | self._fields(row, kind)
        if missing := [name for name in needed_by(node) if name not in given]:
            raise InputError(f"a run of {kind.name!r} with no id needs {_listed(missing)} too.")
        inputs = {k: given[k] if k in given else node["constants"][k] for k in inputs_of(node)}
        told = self._value(row, kind, cell), self._gradients(row, kind)
        return Entry(None, kind, inputs, *told, self._record(row), self._columns.is_export)

    def _record(self, row: Row) -> dict[str, float]:
        record: dict[str, float] = {}
        if (cell := _at(row, self._period)) is not None:
            record["period"] = float(self._notation.number(cell))
        if seed := re.fullmatch(r"(\d{1,18})(\.0)?", key(_at(row, self._seed))):
            record["seed"] = int(seed[1])
        return record

    def _plain_request(self, row: Row, kind: Kind) -> Experiment | None:
        """Return the request that a row of a plain table answers, or None.

        Such a table may number its own rows, so an id counts only if the kind and the inputs agree.
        If an input has no column, the id is trusted.
        """
        if self._columns.lacking(kind.name):
            return self._request(row)
        id = re.fullmatch(r"(\d+)(\.0)?", key(self._cell(row, "id")))
        request = self._requests.get(int(id[1])) if id else None
        if request is None or request.reason == "given" or (request.name, request.fidelity) != kind:
            return None
        written = {name: (float(x),) for name, x in self._written(row, kind).items()}
        stated = written | self._fields(row, kind)
        agree = (
            name in stated and _is_same_run(stated[name], request.inputs[name])
            for name in needed_by(self._structure[kind.name])
        )
        return request if all(agree) else None

    def _check_no_other_outputs(self, row: Row, kind: Kind) -> None:
        """Refuse a row that holds another surrogate's output, unless that is one of its inputs."""
        inputs = {
            self._columns.found.get(title_of(k)) for k in inputs_of(self._structure[kind.name])
        }
        for i in (i for i in self._results if i not in inputs and _at(row, i) is not None):
            raise InputError(f"{self._columns.name(i)!r} is no result of {kind.name!r}. Move it.")

    def entries(self, row: Row) -> Iterator[Entry]:
        """Yield a row's results: none if it is blank, and perhaps several in a plain table."""
        for kind, column in self._columns.results.items():
            if (cell := _at(row, column)) is not None or self._outputs(row, kind):
                request = self._plain_request(row, kind)
                yield (
                    self._answer(row, request, kind, cell)
                    if request
                    else self._unrequested(row, kind, cell)
                )
        if self._columns.results or all(_at(row, i) is None for i in self._results):
            return
        self._check_lookalikes(row, "result", cell := self._cell(row, "result"))
        request, named = self._request(row), self._kind(row)
        meant = Kind(request.name, request.fidelity) if request else named
        if cell is None and meant and not self._outputs(row, meant):
            self._check_no_other_outputs(row, meant)
            return
        if request is not None:
            yield self._answer(row, request, named, cell)
        elif named is not None:
            yield self._unrequested(row, named, cell)
        else:
            raise InputError(
                "it has a result but no id. For a run nobody asked for, name its experiment."
            )

    def kinds_in(self, row: Row) -> list[Kind]:
        """Return the kinds of experiment that a row with no result stands for."""
        if not self._columns.results:
            request = self._request(row)
            kind = Kind(request.name, request.fidelity) if request else self._kind(row)
            return [kind] if kind else []
        return list(self._columns.results)

    def crash(self, row: Row, kind: Kind) -> Entry:
        """Return the entry of a row that stands for a run with no result."""
        request = self._plain_request(row, kind) if self._columns.results else self._request(row)
        if request is None:
            return self._unrequested(row, kind, "nan")
        return self._answer(row, request, None, "nan")
