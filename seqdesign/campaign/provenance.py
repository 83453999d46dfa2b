"""Which model, quantity and design own the estimate in a campaign file.

The owners are those that last asked for runs. Any other combination is a what-if, which reads the
results but stores no estimate.
"""

from collections.abc import Mapping
from typing import Any

from seqdesign.campaign.store import Store
from seqdesign.version import __version__

# The fields of a result that are stored with a concluded estimate.
VERDICT = ("stopped_by", "decision", "target", "confidence", "expected_costs")
_IDENTITY = ("model", "quantity", "design")


def stamp(store: Store, structure: Mapping[str, Any], seed: int) -> None:
    """Record the structure, the seed and the creating version, which every file must have."""
    store.set(structure=structure, seed=seed, created_by=store.setting("created_by", __version__))


def same_maker(one: Mapping[str, Any] | None, other: Mapping[str, Any] | None) -> bool:
    """Return whether two records name the same model, quantity and design.

    The name of the model's file is ignored.
    """
    return all((one or {}).get(key) == (other or {}).get(key) for key in _IDENTITY)


def is_what_if(store: Store, made_by: Mapping[str, Any]) -> bool:
    if (own := store.setting("made_by")) is not None:
        return not same_maker(own, made_by)
    history = store.history()  # A file of format 1 records only the quantity.
    return bool(history) and history[-1]["quantity"] != made_by["quantity"]


def has_verdict(estimate: Mapping[str, Any]) -> bool:
    """Return whether a campaign stopped at this stored estimate."""
    return estimate.get("stopped_by") is not None


def latest(store: Store) -> tuple[dict[str, Any] | None, bool]:
    """Return the last stored estimate, and whether it is of the present results and model."""
    with store.reading():
        history, own = store.history(), store.setting("made_by")
        current = [
            row
            for row in store.history(store.revision())
            if own is None or same_maker(row["made_by"], own)
        ]
    return next(reversed(current or history), None), bool(current)
