"""Finding results in the text that a program wrote."""

import contextlib
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from seqdesign.errors import InputError

Reader = Callable[[str], Any]
Read = str | Reader

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_SHOWN = 60  # characters of a line, in a message


class Unreadable(Exception):
    """The text holds no result."""


def _last(pattern: re.Pattern[str] | None, text: str) -> float:
    found = pattern.findall(text) if pattern else text.strip().splitlines()
    if not found:
        raise Unreadable("there is no match")
    if _INFINITY.fullmatch(last := found[-1].strip()):
        return float(last)
    if not (number := _NUMBER.fullmatch(last)):
        raise Unreadable(f"{found[-1][:_SHOWN]!r} is not a number")
    return float(f"{number[1]}e{number[2] or number[3] or 0}")  # Fortran: 1.5D+03, 1.5-100


def _each(readers: Mapping[str, Reader], text: str) -> dict[str, Any]:
    results = {}
    for name, reader in readers.items():
        with contextlib.suppress(Unreadable):
            results[name] = reader(text)
    if not results:
        raise Unreadable(f"there is no number for any of {', '.join(readers)}")
    return results


def _pattern(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise InputError(f"read is not a regular expression: {error}") from None
    if pattern.groups > 1:
        raise InputError("read must have one group, around the number. Write others as (?:...).")
    return pattern


def reader_for(read: Read | Mapping[str, Read] | None) -> Reader:
    if isinstance(read, Mapping):
        return partial(_each, {name: reader_for(each) for name, each in read.items()})
    return read if callable(read) else partial(_last, None if read is None else _pattern(read))
