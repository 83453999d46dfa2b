"""Whose estimate a file holds: that of the model, quantity and design that last asked for runs.

Any other is a what-if, which reads the results and leaves the record alone.
"""

from collections.abc import Mapping
from typing import Any

from seqdesign.campaign.store import Store
from seqdesign.version import __version__

# These are stored with a concluded estimate.
VERDICT = ("stopped_by", "decision", "target", "confidence", "expected_costs")
_IDENTITY = ("model", "quantity", "design")


def stamp(store: Store, structure: Mapping[str, Any], seed: int) -> None:
    """Record what any file must say of its results, whoever's estimate it holds."""
    store.set(structure=structure, seed=seed, created_by=store.setting("created_by", __version__))


def same_maker(one: Mapping[str, Any] | None, other: Mapping[str, Any] | None) -> bool:
    """The model file's name does not count."""
    return all((one or {}).get(key) == (other or {}).get(key) for key in _IDENTITY)


def is_what_if(store: Store, made_by: Mapping[str, Any]) -> bool:
    if (own := store.setting("made_by")) is not None:
        return not same_maker(own, made_by)
    history = store.history()  # a file of format 1 knows only its quantity
    return bool(history) and history[-1]["quantity"] != made_by["quantity"]


def has_verdict(estimate: Mapping[str, Any]) -> bool:
    """Whether a campaign stopped at this stored estimate."""
    return estimate.get("stopped_by") is not None


def latest(store: Store) -> tuple[dict[str, Any] | None, bool]:
    """The last stored estimate, and whether it is of the present results and model."""
    with store.reading():
        history, own = store.history(), store.setting("made_by")
        current = [
            row
            for row in store.history(store.revision())
            if own is None or same_maker(row["made_by"], own)
        ]
    return next(reversed(current or history), None), bool(current)
