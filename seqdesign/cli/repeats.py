"""Deciding whether a row with no id repeats a stored result, or is a new and equal one."""

import hashlib
import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from seqdesign.campaign.store import Store
from seqdesign.censoring import Censored, in_words
from seqdesign.cli.columns import Kind
from seqdesign.cli.entries import Entry
from seqdesign.experiment import Experiment, settled_among

Key = tuple[Any, ...]  # the name, the fidelity, the inputs, and the result as text


def _text(value: Any) -> str:
    """Return a value as text for comparison, with ``nan`` for a run that gave no result.

    Numbers are rounded to 14 digits, since a spreadsheet keeps only 15.
    """
    if isinstance(value, tuple):
        return hashlib.sha256(" ".join(map(_text, value)).encode()).hexdigest()
    if isinstance(value, dict):
        return json.dumps({name: _text(each) for name, each in value.items()}, sort_keys=True)
    if isinstance(value, Censored) and None not in (value.above, value.below):
        return f"{value.above:.14g} to {value.below:.14g}"
    return in_words(math.nan if value is None else value, ".14g")


def key_of(result: Entry | Experiment) -> Key:
    kind = result.kind if isinstance(result, Entry) else (result.name, result.fidelity)
    return (*kind, *map(_text, result.inputs.values()), _text(result.value))


def _is_distinctive(keys: Sequence[Key]) -> bool:
    """Return whether new specimens would be unlikely to give these results again, in this order."""
    return len({key[-1] for key in keys if not re.match("[<>n]|.* to ", key[-1])} - {"0", "1"}) >= 2


class Repeats:
    """A comparison of a sheet's rows that have no id with the stored results.

    Args:
        file: the name of the sheet's file.
        choice: ``"new"`` or ``"old"`` for a result that could be either. None leaves it undecided.
    """

    def __init__(self, store: Store, file: str, choice: str | None) -> None:
        self._file, self._choice, self._structure = file, choice, store.setting("structure")
        ended = settled_among(store.experiments())
        replaced = [old for _, old in store.corrections()]
        self._stored = Counter(map(key_of, [*ended, *replaced]))
        self._imports = [(name, list(map(tuple, rows))) for name, rows in store.imports()]
        # File format 1 did not record imports, so treat its given results as one import.
        sources = store.sources()
        unknown = [e for e in ended if e.reason == "given" and sources.get(e.id) is None]
        self._imports.append(("", list(map(key_of, unknown))))
        self._given = Counter(key_of(e) for e in (*ended, *replaced) if e.reason == "given")

    def _scatters(self, kind: Kind) -> bool:
        node = self._structure[kind.name]
        return node["kind"] == "measurement" or bool(node.get("noise_std")) or "seeded" in node

    def _imported_before(self, keys: Sequence[Key]) -> int:
        """Return how many of the first ``keys`` were imported before the sheet was extended."""
        counts = [0]
        for name, rows in self._imports:
            earlier = [row for row in rows if row[:2] == keys[0][:2]]
            same_file = name == self._file and len(earlier) == len(keys) and self._choice != "new"
            if earlier == keys[: len(earlier)] and (same_file or _is_distinctive(earlier)):
                counts.append(len(earlier))
        return max(counts)

    def _of_one_test(self, keys: Sequence[Key]) -> list[bool | None]:
        count = self._imported_before(keys)
        others = self._given - Counter(keys[:count])
        verdicts: list[bool | None] = [True] * count
        for key in keys[count:]:
            unclear = others[key] > 0
            others[key] -= 1
            verdicts.append(
                {"new": False, "old": True}.get(self._choice or "") if unclear else False
            )
        return verdicts

    def _of_one_simulator(self, keys: Sequence[Key]) -> list[bool | None]:
        """Return which runs are repeats. Without noise, a second identical run adds nothing."""
        seen, verdicts = set(self._stored), list[bool | None]()
        for key in keys:
            verdicts.append(key in seen)
            seen.add(key)
        return verdicts

    def _of_an_export(self, keys: Sequence[Key]) -> list[bool | None]:
        """Return which rows of an export are stored. Equal rows are separate experiments there."""
        left, verdicts = self._stored.copy(), list[bool | None]()
        for key in keys:
            verdicts.append(left[key] > 0)
            left[key] -= 1
        return verdicts

    def already_there(self, entries: Sequence[Entry]) -> list[bool | None]:
        """Return whether each entry is already stored, with None where that cannot be told."""
        places = defaultdict(list)
        for i, entry in enumerate(entries):
            places[entry.kind].append(i)
        verdicts: dict[int, bool | None] = {}
        for kind, own in places.items():
            judge = self._of_one_test if self._scatters(kind) else self._of_one_simulator
            if entries[own[0]].is_copy and not self._scatters(kind):
                judge = self._of_an_export
            verdicts.update(zip(own, judge([key_of(entries[i]) for i in own]), strict=True))
        return [verdicts[i] for i in range(len(entries))]
