"""A result that a table gives by two columns, such as ``life lower`` and ``life upper``."""

import re
from collections.abc import Collection, Sequence

from seqdesign.cli.tables import Cell, Rows, key

_SIDES = {
    "lower": r"(?:lower|left|lb)(?: bound| limit)?",
    "upper": r"(?:upper|right|ub)(?: bound| limit)?",
}
_UNIT = re.compile(r" ?[(\[](?!lower|upper|left|right).*[)\]]$")
_OPEN = r"|{sign}(inf|infinity|\u221e)|na|n/a|nan|\*|-"  # what stands for no limit


def _plain(cell: Cell) -> str:
    return " ".join(re.sub(r"[_()\[\].,-]", " ", _UNIT.sub("", key(cell).casefold())).split())


def _column(titles: Sequence[str], name: str, side: str) -> int | None:
    own, word = re.escape(_plain(name)), _SIDES[side]
    forms = f"{own} {word}|{word} (of )?{own}" + f"|{word}" * (name == "result")
    return next((i for i, title in enumerate(titles) if re.fullmatch(forms, title)), None)


def _text(cell: Cell, sign: str) -> str:
    text = f"{cell:.16e}" if isinstance(cell, float) else key(cell)
    return "" if re.fullmatch(_OPEN.format(sign=sign), text.casefold()) else text


def _result(lower: Cell, upper: Cell) -> Cell:
    low, high = _text(lower, "-"), _text(upper, "[+]?")
    if low and high:
        return lower if low == high else f"{low} to {high}"
    return f">{low}" if low else f"<{high}" if high else None


def with_bounds_joined(rows: Rows, names: Collection[str], inputs: Collection[str]) -> Rows:
    """Return the rows under a header, with each such pair as one column of results.

    A result that also has a column of its own is taken from there wherever that is filled in.

    Args:
        names: the titles that a column of results may have.
        inputs: the titles of the model's inputs, which are never bounds.
    """
    taken = set(map(_plain, (*names, *inputs)))
    header = list(rows[0])
    for name in names:
        titles = ["" if _plain(cell) in taken else _plain(cell) for cell in header]
        lower, upper = (_column(titles, name, side) for side in _SIDES)
        if lower is None or upper is None:
            continue
        own = next((i for i, cell in enumerate(header) if _plain(cell) == _plain(name)), lower)
        if own == lower:
            unit = _UNIT.search(key(header[lower]))
            header[own] = f"{name}{unit[0] if unit else ''}"
        rows = [[*row, *[None] * (len(header) - len(row))] if row else [] for row in rows]
        for row in filter(None, rows[1:]):
            exact = row[own] if own != lower and key(row[own]) else None
            result = _result(row[lower], row[upper]) if exact is None else exact
            row[lower] = row[upper] = None
            row[own] = result
    return [header, *rows[1:]]


def joined_titles(row: Sequence[Cell], names: Collection[str]) -> set[str]:
    """Return those of the ``names`` for which a header has such a pair."""
    titles = list(map(_plain, row))
    if not any(re.search("|".join(_SIDES.values()), title) for title in titles):
        return set()
    return {k for k in names if all(_column(titles, k, side) is not None for side in _SIDES)}
