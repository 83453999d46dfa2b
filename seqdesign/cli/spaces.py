"""Tables whose columns are set apart by spaces, as Dakota, R and NumPy write them."""

import re
from collections.abc import Iterator, Sequence
from statistics import mode
from typing import Any

COMMENT_MARK = re.compile(r"(#+|%+|!+|//)\s*")
# A cell is a quoted text, a field in square brackets, or a word. A word may have a unit after it.
_CELL = re.compile(r'"[^"]*"|\'[^\']*\'|\[[^\]]*\]|\S+(?: +[(\[][^\d\s+-][^)\]]*[)\]](?!\S))?')
_WIDE_GAP = re.compile(r"\s{2,}|\t")
_RULE = re.compile(r"[-=+_|\s]+")  # a line that underlines the header


def _words(line: str) -> list[str]:
    cells = _CELL.findall(line)
    return [cell[1:-1] if cell[0] == cell[-1] and cell[0] in "\"'" else cell for cell in cells]


def readings(text: str) -> Iterator[list[list[Any]]]:
    """Yield its rows as split by any space, and then as split only by wide gaps.

    In the second, a name may have a space in it. A rule under the header becomes an empty row.
    """
    lines = ["" if _RULE.fullmatch(line) else line.strip() for line in text.splitlines()]
    yield list(map(_words, lines))
    yield [_WIDE_GAP.split(line) if line else [] for line in lines]


def _is_counted(cells: list[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    return len(numbers) == len(cells) and numbers == sorted(set(numbers))


def fitted_header(header: list[Any], below: Sequence[Sequence[Any]]) -> list[Any]:
    """Return the header with a cell for each column, where it is clear how to make it so.

    A comment mark that stands alone is no column, unless the rows have one for it. And pandas and
    R give the column of row numbers no name.
    """
    data = [row for row in below if row and not COMMENT_MARK.match(row[0])]
    width = mode(map(len, data)) if data else len(header) - 1
    if header and not header[0] and len(header) != width:
        header = header[1:]
    if len(header) + 1 == width and _is_counted([row[0] for row in data if len(row) == width]):
        return ["index", *header]
    return header
