"""Units and descriptions in a sheet. No unit is converted, so another one is refused."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from seqdesign.cli.tables import Cell, key
from seqdesign.errors import InputError

UNIT, DESCRIPTION = "unit of result", "description of experiment"
PURPOSE, PERIOD = "purpose of experiment", "period asked for"
_IN_BRACKETS = re.compile(r"[(\[](\S{1,12})[)\]]$")  # anything longer, or of two words, is a remark


def unit_of(node: Mapping[str, Any], name: str) -> str:
    """Return the unit of a node in the structure, or of one of its inputs or outputs."""
    return str(node.get("units", {}).get(name, ""))


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def description_of(node: Mapping[str, Any], name: str) -> str:
    """Return the experiment's description and those of its inputs and outputs, as one text."""
    texts = node.get("descriptions", {})
    return "; ".join(text if k == name else f"{k}: {text}" for k, text in texts.items())


def stated_unit(cell: Cell, title: str) -> str:
    """Return the unit that a header has in brackets after its title, or an empty string."""
    found = _IN_BRACKETS.search(key(cell))
    return found[1] if found and not key(title).endswith(found[0]) else ""


def lone_unit(cell: Cell) -> str:
    """Return the unit that a cell holds in a row of units."""
    return stated_unit(f"({key(cell).strip('()[]-')})", "")


def _spelling(unit: str) -> str:
    return re.sub(r"[\s^*.\u00b7]", "", unicodedata.normalize("NFKC", unit))


def _same_unit(first: str, second: str) -> bool:
    """Return whether two units are the same. Case matters only between milli and mega."""
    first, second = _spelling(first), _spelling(second)
    if {first[:1], second[:1]} == {"m", "M"} and first[1:] == second[1:] != "":
        return False
    return first.casefold() == second.casefold()


def check_unit(name: str, stated: str, declared: str) -> None:
    if stated and declared and not _same_unit(stated, declared):
        raise InputError(
            f"the sheet has {name!r} in {stated}, and the model has it in {declared}. Convert the "
            f"numbers if need be, and write {declared} there. If that is a remark, remove it."
        )
