"""Reading and writing CSV and xlsx files as rows of cells."""

import codecs
import csv
import functools
import io
import re
import textwrap
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from seqdesign.cli import spaces
from seqdesign.errors import InputError

Cell = str | float | None
Rows = list[list[Cell]]

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 20 * 2**20, 20_000, 1000
# The most characters written to one cell. A spreadsheet cuts a cell off at 32,767.
LONGEST_CELL = 32_000
_CONTINUED = " (continued)"
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "cp850",
    "mac_roman",
)


class Uncomputed(str):
    """The text of a formula whose value is not in the file."""


class RawTable(NamedTuple):
    """A sheet of a workbook, which has a ``name``, or a text as split by a ``separator``."""

    rows: Rows
    separator: str = ""
    name: str = ""
    hidden: bool = False


class SizeLimits(NamedTuple):
    """How large a file may be."""

    columns: int = MAX_COLUMNS
    size: int = MAX_BYTES

    def exceeded_by(self, path: Path) -> InputError:
        return InputError(
            f"{path} is over the limit of {self.size // 2**20} MB, {MAX_ROWS:,} rows or "
            f"{self.columns:,} columns. Keep only the rows and columns of this campaign."
        )


USUAL_LIMITS = SizeLimits()


@functools.lru_cache(maxsize=4096, typed=True)
def key(cell: Cell) -> str:
    """Return a cell's text, normalised to remove the differences that typing and saving bring."""
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
    return " ".join(text.replace("\ufeff", "").replace("\u200b", "").split()).lstrip("'")


def looks_numeric(cell: Cell) -> bool:
    """Return whether a cell starts as a number or a bound does."""
    return bool(re.match(r"[-+<>=.,\u2212\u2264\u2265 ]*\d", key(cell)))


def check_writable(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"{path} must end in .csv or .xlsx.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


def _with_long_cells_split(rows: Sequence[Sequence[Cell]]) -> Rows:
    """Return the rows, with any text too long for one cell continued in columns at the end."""
    rows = [[*row, *[None] * (len(rows[0]) - len(row))] for row in rows]
    split = [list(row) for row in rows]
    for column, title in enumerate(rows[0]):
        if any(len(str(row[column])) > LONGEST_CELL for row in rows):
            parts = [textwrap.wrap(str(row[column] or ""), LONGEST_CELL) for row in rows]
            count = max(map(len, parts))
            parts[0] += [f"{title}{_CONTINUED}"] * (count - 1)
            for row, own in zip(split, parts, strict=True):
                row[column] = own[0] if own else None
                row += [own[i] if i < len(own) else None for i in range(1, count)]
    return split


def with_long_cells_joined(rows: Rows) -> Rows:
    """Undo the splitting of long cells, in the rows under the header ``rows[0]``."""
    titles = list(map(key, rows[0]))
    for column, title in enumerate(titles):
        if title.endswith(_CONTINUED) and (whole := title.removesuffix(_CONTINUED)) in titles:
            first = titles.index(whole)
            for row in (row for row in rows[1:] if column < len(row) and key(row[column])):
                row[first], row[column] = f"{row[first]} {key(row[column])}", None
    return rows


def write(path: Path, rows: Sequence[Sequence[Cell]]) -> None:
    """Write the rows as CSV or xlsx, with text escaped so that no name can become a formula."""
    check_writable(path)
    rows = _with_long_cells_split(rows)
    if path.suffix.lower() == ".csv":
        with path.open("w", newline="", encoding="utf-8-sig") as file:
            csv.writer(file).writerows([_defused(cell) for cell in row] for row in rows)
        return
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    sheet = book.worksheets[0]
    for r, row in enumerate(rows, 1):
        for c, value in enumerate(row, 1):
            if isinstance(value, str):
                cell = sheet.cell(r, c, ILLEGAL_CHARACTERS_RE.sub(" ", value))
                cell.data_type, cell.quotePrefix = "s", value.startswith(_FORMULA_START)
            else:
                cell = sheet.cell(r, c, value)
            sheet.column_dimensions[cell.column_letter].width = 20
    sheet.freeze_panes = "A2"
    book.save(path)


def _defused(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell
    # A program that splits on semicolons or tabs would start a new cell there.
    cell = re.sub(r"([;\t\r\n] *\"?)(?=[=+\-@])", r"\1'", cell)
    return f"'{cell}" if cell.lstrip(" ").startswith(_FORMULA_START) else cell


def same_text(cell: Cell, name: str) -> bool:
    """Return whether a cell holds ``name``, either plainly or as :func:`write` escapes it."""
    return key(cell) in (key(name), key(_defused(name)))


def read(path: Path, names: Sequence[str], limits: SizeLimits = USUAL_LIMITS) -> Iterator[RawTable]:
    """Yield a workbook's sheets, or each way of splitting a text.

    ``names`` are what the file may mention. They decide between legacy code pages.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > limits.size:
        raise limits.exceeded_by(path)
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        yield from _sheets(path, data, limits)
        return
    text = _decode(data, names).rstrip("\x1a\x00")
    for separator in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        try:
            rows: Rows = [list(row) for row in reader]
        except csv.Error as error:
            raise InputError(
                f"{path}, row {reader.line_num}: {error}. Save it as CSV or .xlsx."
            ) from None
        if len(rows) > MAX_ROWS:
            raise limits.exceeded_by(path)
        yield RawTable(rows, separator)
    for rows in spaces.readings(text):
        yield RawTable(rows, " ")


def _decode(data: bytes, names: Sequence[str]) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if data[:400].count(0) > len(data[:400]) // 4:  # UTF-16 with no mark
        big = data[:400:2].count(0) > data[1:400:2].count(0)
        return data.decode("utf-16-be" if big else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # digits read the same in all of these, so only the names matter
        texts = [data.decode(page, errors="replace") for page in _CODE_PAGES]
        return max(
            texts, key=lambda text: sum(name.casefold() in text.casefold() for name in names)
        )


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Return whether a workbook asks for its formulas to be calculated when it is next opened.

    Their stored values are then placeholders. The flag is read directly, because openpyxl reports
    it as set when it is absent.
    """
    books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(name)) for name in books)


def _cells(path: Path, sheet: Any, limits: SizeLimits) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs record a wrong size
    for number, row in enumerate(sheet.iter_rows()):
        if any(c.value is not None for c in (row[limits.columns :] if number < MAX_ROWS else row)):
            raise limits.exceeded_by(path)
        if number < MAX_ROWS:
            yield row[: limits.columns]


def _sheets(path: Path, data: bytes, limits: SizeLimits) -> list[RawTable]:
    from openpyxl import load_workbook

    def table(values: Any, formulas: Any, stale: bool) -> RawTable:
        pairs = zip(_cells(path, values, limits), _cells(path, formulas, limits), strict=True)
        rows = [list(map(functools.partial(_cell, stale=stale), *pair)) for pair in pairs]
        return RawTable(rows, name=values.title, hidden=values.sheet_state != "visible")

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles that openpyxl drops
            if sum(entry.file_size for entry in archive.infolist()) > 5 * limits.size:
                raise limits.exceeded_by(path)
            books = (
                load_workbook(io.BytesIO(data), read_only=True, data_only=computed).worksheets
                for computed in (True, False)
            )
            stale = _awaits_calculation(archive)
            return [table(a, b, stale) for a, b in zip(*books, strict=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' many errors through
        raise InputError(
            f"{path} is not a readable workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _cell(computed: Any, source: Any, stale: bool) -> Cell:
    """Return a workbook cell's value.

    A formula that was never computed is returned as ``Uncomputed`` text, so that it is refused and
    not taken as blank.
    """
    value = computed.value
    if source.data_type == "f":
        empty_text = computed.data_type == "str"
        if stale or (value is None and not empty_text):
            return Uncomputed(getattr(source.value, "text", source.value))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return None if value is None else str(value)
