"""A column that says what kind of result each row has: a failure, a run-out or a crash.

Such a column changes what the number beside it means. So it is read where its meaning is clear, and
the sheet is refused with a question where it is not.
"""

import math
import re
import shlex
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from seqdesign.censoring import Censored, Results
from seqdesign.cli.tables import Cell, Rows, key
from seqdesign.errors import InputError

MEANINGS = {
    "exact": "the number is the result",
    "above": "the truth lies above the number, as for a run-out",
    "below": "the truth lies below the number",
    "crashed": "the run gave no result",
    "skip": "the row is to be left out",
}
_STOPPED = (
    r"run ?outs?|suspen(ded|sion)|(right )?censored|surviv(ed|or|al)|unbroken|intact|unfailed"
    r"|(not|no|did not) (failed|failure|fail|broken|break|fracture)"
)
_BROKE = r"fail(ed|ure)?|fractured?|broken?|ruptured?|cracked|burst"
_WORDS = {
    "above": _STOPPED,
    "below": r"left censored|below (the )?(detection limit|lod)|not detected|non ?detect",
    "exact": r"exact|observed|uncensored|event|ok|done|converged|success(ful)?|completed?|valid",
    "crashed": r"crash(ed)?|error|diverged|not converged|time ?out|timed out",
    "skip": r"pending|cancell?ed|invalid|void|excluded",
}
_LETTERS = {"ro": "above", "r/o": "above", "s": "above", "c": "above", "f": "exact"}
_YES, _NO = ("1", "true", "yes", "y", "x"), ("0", "false", "no", "n", "")
# Headers of flag columns. A set flag means, in turn, a bound, an exact result, a crash or a run
# that succeeded.
_FLAGS_A_BOUND = re.compile(rf"(is )?({_STOPPED}|cens(or|oring)?)( flag)?\??")
_FLAGS_AN_EVENT = re.compile(rf"(is )?({_BROKE}|event|observed)( flag)?\??")
_FLAGS_A_CRASH = re.compile(rf"(is )?({_WORDS['crashed']})( flag)?\??")
_FLAGS_A_SUCCESS = re.compile(r"(is )?(converged|success(ful)?|ok)( flag)?\??")
_FLAGS = (_FLAGS_A_BOUND, _FLAGS_AN_EVENT, _FLAGS_A_CRASH, _FLAGS_A_SUCCESS)
_HEADER = re.compile(r"((test|run|exit|job) )?(status|state|outcome|result type|flag)( code)?")
_MENTION = re.compile(rf"\b({_STOPPED}|{_WORDS['below']})\b")
_ALONE = re.compile(f"{_WORDS['crashed']}|failed")


def word_of(cell: Cell) -> str:
    if isinstance(cell, float) or re.fullmatch(r"\d\.0*", key(cell)):
        return f"{float(key(cell)):g}"
    return re.sub(r"(?<=\w)[ _-]+(?=\w)", " ", key(cell).casefold())


def is_status(header: str, cells: Sequence[Cell]) -> bool:
    """Return whether an otherwise unread column is a status column, by its header or its words."""
    words = set(map(word_of, cells)) - {""}
    is_flag = words <= {*_YES, *_NO} and any(flag.fullmatch(header) for flag in _FLAGS)
    is_named = is_flag or _HEADER.fullmatch(header) or _FLAGS_A_BOUND.fullmatch(header)
    says_so = any(_MENTION.search(word) or _ALONE.fullmatch(word) for word in words)
    return bool(words and (is_named or says_so))


def stated_meanings(pairs: Mapping[str, str]) -> dict[str, str]:
    """Check the ``WORD=MEANING`` pairs of ``--status``."""
    for meaning in (meaning for meaning in pairs.values() if meaning not in MEANINGS):
        raise InputError(f"--status takes one of {', '.join(MEANINGS)}, and not {meaning!r}.")
    return {word_of(word): meaning for word, meaning in pairs.items()}


class StatusColumn:
    """The interpretation of the words in one status column.

    Args:
        header: the column's title in lower case, without its unit.
        stated: the meanings of some words, as the user gave them.
    """

    def __init__(self, index: int, header: str, rows: Rows, stated: Mapping[str, str]) -> None:
        self.index, self._header, self._stated = index, header, stated
        self._words = {self.word(row) for row in rows}
        self.used: dict[str, str] = {}  # the meaning of each word that has been read

    def word(self, row: Sequence[Cell]) -> str:
        return word_of(row[self.index]) if self.index < len(row) else ""

    def _has(self, meaning: str) -> bool:
        return any(re.fullmatch(_WORDS[meaning], word) for word in self._words)

    def _of_a_flag(self, is_set: bool, is_test: bool) -> str | None:
        if _FLAGS_A_BOUND.fullmatch(self._header):
            return "above" if is_set else "exact"
        if _FLAGS_A_CRASH.fullmatch(self._header):
            return "crashed" if is_set else "exact"
        if _FLAGS_A_SUCCESS.fullmatch(self._header):
            return "exact" if is_set else "crashed"
        # A simulator that has failed may have crashed, or may have broken the structure.
        if _FLAGS_AN_EVENT.fullmatch(self._header) and (is_test or "fail" not in self._header):
            return "exact" if is_set else "above"
        return None

    def _of_failed(self, word: str, is_test: bool) -> str | None:
        """Return the meaning of a word such as "failed", or None if it is unclear.

        The column's other words tell whether it was the specimen that failed, or the run.
        """
        if self._has("above") or not word.startswith("fail"):
            return "exact"
        if self._has("exact") and not is_test:
            return "crashed"
        return "exact" if is_test and not self._has("exact") else None

    def _meaning(self, word: str, is_test: bool) -> str | None:
        if word in self._stated:
            return self._stated[word]
        is_flag = any(flag.fullmatch(self._header) for flag in _FLAGS)
        # If the column writes out "no" or the like elsewhere, a blank does not mean that the flag
        # is unset.
        if word in (*_YES, *_NO) and is_flag and (word or self._words.isdisjoint(_NO[:-1])):
            return self._of_a_flag(word in _YES, is_test)
        for meaning in (meaning for meaning, words in _WORDS.items() if re.fullmatch(words, word)):
            return meaning
        if re.fullmatch(_BROKE, word):
            return self._of_failed(word, is_test)
        is_named = is_flag or _HEADER.fullmatch(self._header)
        if is_named and "f" in self._words and is_test and word in _LETTERS:
            return _LETTERS[word]
        is_remark = not (is_named or _MENTION.search(word))
        is_unmarked = not word and not (is_flag or self._has("exact"))
        return "exact" if is_remark or is_unmarked else None

    def _question(self, word: str, why: str = "") -> InputError:
        choices = "; ".join(f"{meaning} if {text}" for meaning, text in MEANINGS.items())
        return InputError(
            f"what does {repr(word) if word else 'a blank'} mean in the column {self._header!r}? "
            f"{why}Say so with --status {shlex.quote(f'{word}=MEANING')}, where MEANING is "
            f"{choices}."
        )

    def check_direction(self, bounds: Sequence[float], exact: Sequence[float]) -> None:
        """Ask what "censored" means if the censored numbers mostly lie below the exact ones.

        It usually means that a test was stopped early, but a limit of detection censors from below.
        """
        unsaid = [word for word, meaning in self.used.items() if meaning == "above"]
        unsaid = [w for w in unsaid if w not in self._stated and "cens" in f"{self._header} {w}"]
        unsaid = [word for word in unsaid if "right" not in f"{self._header} {word}"]
        if unsaid and bounds and exact and statistics.median(bounds) < min(exact):
            raise self._question(unsaid[0], "Its numbers lie below all the other results. ")

    def remarks(self) -> list[str]:
        """Return a sentence for each word that changed what its rows say."""
        return [
            f"Read {repr(word) if word else 'a blank'} in the column {self._header!r} to mean that "
            f"{MEANINGS[meaning]}."
            for word, meaning in self.used.items()
            if meaning != "exact"
        ]

    def meaning(self, row: Sequence[Cell], node: Mapping[str, Any]) -> str:
        word = self.word(row)
        if (meaning := self._meaning(word, node["kind"] == "measurement")) is None:
            raise self._question(word)
        self.used[word] = meaning
        return meaning

    def says_crashed(self, row: Sequence[Cell], node: Mapping[str, Any]) -> bool:
        """Return whether a row with no result is marked as a crash, and not as still to be run."""
        word = self.word(row)
        meaning = self._meaning(word, node["kind"] == "measurement") if word else None
        if meaning is None and word.startswith("fail"):
            meaning = "crashed"  # With no number, it is not the specimen that failed.
        if meaning in ("above", "below"):
            raise InputError(f"it is marked {word!r}, but has no number. Write where it stopped.")
        if meaning == "crashed":
            self.used[word] = meaning
        return meaning == "crashed"


def applied(meaning: str, value: Results) -> Results:
    """Return the result that a number stands for, given the meaning of its status."""
    if meaning in ("exact", "crashed"):
        return value if meaning == "exact" else math.nan
    if isinstance(value, dict):
        raise InputError(
            "its status says that a result is only a bound, and it has several outputs. Write "
            "each bound in its own cell, as >400, and name the status column with --ignore."
        )
    if isinstance(value, Censored) and getattr(value, meaning) is None:
        raise InputError(f"its result is {value}, but its status says that the truth is {meaning}.")
    is_number = isinstance(value, float) and math.isfinite(value)
    return Censored(**{meaning: value}) if is_number else value  # type: ignore[arg-type]


def meaning_of(
    columns: Sequence[StatusColumn], row: Sequence[Cell], node: Mapping[str, Any]
) -> str:
    """Return what all of a row's statuses say of its result."""
    meanings = {column.meaning(row, node) for column in columns} - {"exact"}
    if meanings >= {"above", "below"}:
        raise InputError("one status says that the truth lies above, and another below. Mend one.")
    return next((m for m in ("skip", "crashed", "above", "below") if m in meanings), "exact")
