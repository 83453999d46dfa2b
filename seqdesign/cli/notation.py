"""Numbers and results as people type them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from seqdesign.censoring import Censored, Result
from seqdesign.cli.tables import Cell, Uncomputed, key
from seqdesign.errors import InputError

_WORDS = {"pass": 1.0, "true": 1.0, "yes": 1.0, "fail": 0.0, "false": 0.0, "no": 0.0}
_NO_RESULT = ("nan", "failed", "-nan", "crashed", "error")
# Sheets from earlier releases have this text in place of a long field.
TOO_LONG = "too long for a cell: see status --json"
# A result between two bounds, as people write it and as R prints it.
_INTERVALS = (
    r"[>\u2265]=? ?(.+?)(?:[,;]| and)? ?[<\u2264]=? ?(.+)",
    r"(?:from |between )?(.*?\d) ?(?:to|and|\.\.\.?) ?(-?\d.*)",
    r"[(\[] ?(.+?)(?:; ?|, )(.+?) ?[)\]]",
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _tidy(text: str) -> str:
    text = text.replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]\d{2,3}$)", "e", text)  # as Fortran writes an exponent
    return re.sub(r"^([-+]) ", r"\1", text)


def _reading(text: str, mark: str) -> Decimal | None:
    """Return the number in ``text``, or None if it is not well formed with this decimal mark."""
    groups, point = f"[ '{',' if mark == '.' else '.'}]", re.escape(mark)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}\d{{3}})+)"
    if not re.fullmatch(
        rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d{{1,3}})?", text
    ):
        return None
    if re.search("[eE]", text) and re.search(groups, text):
        return None
    return Decimal(re.sub(groups, "", text).replace(mark, "."))


def vector_cell(values: Sequence[float]) -> str:
    return f"[{' '.join(f'{x:.16e}' for x in values)}]"


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark that these cells use, or None if they show none or disagree."""
    marks = set()
    for text in (_tidy(key(cell).lstrip("<>= ")) for cell in cells if isinstance(cell, str)):
        valid = [mark for mark in ".," if _reading(text, mark) is not None]
        marks.update(valid if len(valid) == 1 else [])
    return marks.pop() if len(marks) == 1 else None


@dataclass(frozen=True)
class Notation:
    """A reader of the numbers and results in one table.

    Attributes:
        mark: the decimal mark, if it is known.
        stated: whether the user gave that mark. If not, it was inferred from the table.
    """

    mark: str | None
    stated: bool = False

    @staticmethod
    def is_word(cell: Cell) -> bool:
        """Return whether a cell holds one of the words that stand for a result."""
        return key(cell).casefold() in (*_WORDS, *_NO_RESULT)

    def number(self, cell: Cell) -> Decimal:
        """Read a cell, keeping its count of digits."""
        if isinstance(cell, float):
            return Decimal(repr(cell)).normalize()
        if isinstance(cell, Uncomputed):
            raise InputError(
                f"{cell[:40]!r} is not a number, but a formula that was never computed. Open the "
                "file in a spreadsheet, recalculate it, and save it."
            )
        text = _tidy(key(cell))
        readings = {mark: value for mark in ".," if (value := _reading(text, mark)) is not None}
        # A comma where the rest of the file has points is as likely a slip as a thousands mark.
        if _THOUSANDS.fullmatch(text) and not self.stated and (self.mark or "?") not in text:
            raise InputError(
                f"{text!r} could be {readings[text[-4]]} or {text[:-4] + text[-3:]}. Write it as "
                f"{text}0 or {text[:-4] + text[-3:]}, or name the decimal mark with --decimal."
            )
        value = readings.get(self.mark or "", next(iter(readings.values()), Decimal("nan")))
        if not math.isfinite(value):
            raise InputError(
                f"{str(cell)[:40]!r} is not a number. Write one without units or notes."
            )
        return value

    def vector(self, cell: Cell) -> tuple[float, ...]:
        """Read a field, as :func:`vector_cell` writes it. Spaces or ``;`` separate its numbers."""
        return tuple(float(self.number(part)) for part in re.findall(r"[^\s;\[\]]+", str(cell)))

    def result(self, cell: Cell, structure: Mapping[str, Any]) -> Result:
        """Read a result of the node that ``structure`` describes. NaN stands for none."""
        text = _tidy(key(cell).casefold())
        binary = structure.get("likelihood", False)
        if text == "failed" and binary:
            raise InputError(
                "'failed' is unclear: write fail if the specimen did, or error if the test did."
            )
        if text in _NO_RESULT:
            return math.nan
        if re.fullmatch("[-+]?(inf|infinity|\u221e)", text) and structure["kind"] == "surrogate":
            return -math.inf if text.startswith("-") else math.inf
        if text in _WORDS and binary:
            return _WORDS[text]
        for between in filter(None, (re.fullmatch(form, text) for form in _INTERVALS)):
            low, high = (float(self.number(limit)) for limit in between.groups())
            return low if low == high else Censored(above=low, below=high)
        if survived := re.fullmatch(r"(.*\d) ?\+", text):
            return Censored(above=float(self.number(survived[1])))
        if re.fullmatch(r"[\d.,]+ ?- ?[\d.,]+", text):
            raise InputError(
                f"{text!r} is not a number. For a result between two bounds, write "
                f"{' to '.join(map(str.strip, text.split('-')))}."
            )
        if censored := re.fullmatch(r"([<>\u2264\u2265])=? ?(.*)", text):
            limit = float(self.number(censored[2]))
            return Censored(above=limit) if censored[1] in ">\u2265" else Censored(below=limit)
        return float(self.number(cell))
