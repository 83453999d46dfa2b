"""The placeholders of a program's arguments and input files, and the numbers written into them."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from seqdesign.errors import InputError, suggest
from seqdesign.probability.tensors import Array

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:]+?)\s*(?::([^{}]*?))?\s*\}\}")


def _entry(placeholder: str, inputs: Collection[str]) -> tuple[str, int | None]:
    """Return the input that a placeholder names, and the index into it if there is one."""
    indexed = None if placeholder in inputs else re.fullmatch(r"(.+)\[(-?\d+)\]", placeholder)
    return (indexed[1], int(indexed[2])) if indexed else (placeholder, None)


def _formatted(number: float, spec: str) -> str:
    return format(int(number) if spec.endswith("d") and number % 1 == 0 else number, spec)


def fill(text: str, values: Mapping[str, Any], trial: bool = False) -> str:
    """Return the text with each placeholder replaced by its value.

    A ``trial`` only checks the names and the formats, so a number may stand in for a field.
    """

    def value(match: re.Match[str]) -> str:
        name, index = _entry(match[1], values)
        if name not in values:
            raise InputError(f"{match[0]} names no input. {suggest(name, values)}")
        try:
            chosen = values[name] if index is None or trial else values[name][index]
        except (TypeError, IndexError):
            raise InputError(
                f"{match[0]}: {name!r} has no such entry. They count from 0."
            ) from None
        try:
            numbers = chosen if isinstance(chosen, list) else [chosen]
            return "\n".join(_formatted(number, match[2] or "") for number in numbers)
        except ValueError as error:
            raise InputError(f"{match[0]} has a bad format: {error}") from None

    return _PLACEHOLDER.sub(value, text)


def formats_in(texts: Iterable[str], inputs: Collection[str]) -> dict[str, set[str]]:
    """Return the formats in which the texts write each input that they mention."""
    formats: dict[str, set[str]] = {}
    for match in (match for text in texts for match in _PLACEHOLDER.finditer(text)):
        formats.setdefault(_entry(match[1], inputs)[0], set()).add(match[2] or "")
    return formats


def _read_back(number: float, spec: str) -> float:
    try:
        return float(_formatted(number, spec))
    except ValueError:  # a format such as a percentage, which only the program can read
        return number


def as_written(numbers: Array, formats: Collection[str]) -> Array:
    """Return the numbers as a program reads them, from the most precise of these formats."""
    if "" in formats:  # without a format, every digit is written
        return numbers
    flat = numbers.ravel()
    each = np.array([[_read_back(n, spec) for n in flat.tolist()] for spec in sorted(formats)])
    with np.errstate(invalid="ignore"):  # an infinity is written as itself
        nearest = np.abs(each - flat).argmin(0)
    return each[nearest, np.arange(len(flat))].reshape(numbers.shape)
