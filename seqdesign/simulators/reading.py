"""Finding results in the text that a program wrote."""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from seqdesign.errors import InputError, warn
from seqdesign.with_gradient import Gradient, WithGradient, check_inputs

Reader = Callable[[str], Any]
Read = str | Reader

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_SHOWN = 60  # A message shows at most this many characters of a line.


class Unreadable(Exception):
    """The text holds no result."""


def _last(pattern: re.Pattern[str] | None, text: str) -> float:
    found = pattern.findall(text) if pattern else text.strip().splitlines()
    if not found:
        raise Unreadable("there is no match")
    return _number(found[-1])


def _number(text: str) -> float:
    if _INFINITY.fullmatch(text.strip()):
        return float(text)
    if not (number := _NUMBER.fullmatch(text.strip())):
        raise Unreadable(f"{text[:_SHOWN]!r} is not a number")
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


class GradientReader:
    """A function that adds to a result the derivatives found in the same text.

    A derivative that cannot be read is left out, with a warning.
    """

    def __init__(self, reads: Mapping[str, Any], inputs: Sequence[str]) -> None:
        if not isinstance(reads, Mapping):
            raise InputError("gradient must map each input's name to a regular expression.")
        self._by_output = all(isinstance(each, Mapping) for each in reads.values())
        self._reads = {}
        for output, own in (reads if self._by_output else {"": reads}).items():
            check_inputs(own, inputs)
            self._reads[output] = {k: x if callable(x) else _pattern(x) for k, x in own.items()}

    def _gradient(self, output: str, text: str, inputs: Mapping[str, Any]) -> Gradient:
        gradient = {}
        for name, read in self._reads[output].items():
            try:
                if callable(read):
                    gradient[name] = read(text)
                elif isinstance(inputs[name], list):
                    gradient[name] = list(map(_number, read.findall(text)[-len(inputs[name]) :]))
                else:
                    gradient[name] = _last(read, text)
            # A user's function may raise anything, and the run is too expensive to lose.
            except Exception as error:
                warn(f"A result is kept without its derivative by {name!r}: {error}.")
        return gradient

    def __call__(self, result: Any, text: str, inputs: Mapping[str, Any]) -> Any:
        if isinstance(result, Mapping) != self._by_output:
            warn("A result is kept without its gradient. Give gradient= by output if read= is.")
            return result
        if not self._by_output:
            return WithGradient(result, self._gradient("", text, inputs))
        return {
            k: WithGradient(x, self._gradient(k, text, inputs)) if k in self._reads else x
            for k, x in result.items()
        }
