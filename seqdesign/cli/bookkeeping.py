"""The commands that need only the campaign file. They import no numerical library."""

import json
import shlex
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from seqdesign import wording
from seqdesign.campaign.store import Store, spending
from seqdesign.cli import sheets, tables
from seqdesign.cli.notation import Notation
from seqdesign.errors import InputError
from seqdesign.experiment import Experiment

_VERDICT = ("stopped_by", "decision", "target", "confidence")


def assignments(pairs: Sequence[str], notation: Notation) -> dict[str, float]:
    """Read ``NAME=VALUE`` arguments."""
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"{pair!r} must be written NAME=VALUE.")
    return {k: float(notation.number(v)) for k, v in (pair.rsplit("=", 1) for pair in pairs)}


def check_output(out: Path, *sources: Path) -> None:
    if out.exists() and any(source.exists() and out.samefile(source) for source in sources):
        raise InputError(f"--out would overwrite {out}. Choose another name.")


def _announce(old: Experiment | None, new: Experiment) -> None:
    line = f"{new.id} {new.label}: {new.value if new.state == 'done' else new.state}"
    moved = [
        f"{k}={x:.10g} (not {old.inputs[k]:.10g})"
        for k, x in new.inputs.items()
        if old and x != old.inputs[k]
    ]
    line += f" (was {old.value})" if old and old.state == "done" and old.value != new.value else ""
    print(line + (f", run at {', '.join(moved)}" if moved else ""))


def tell(args: Namespace) -> None:
    store, actions = Store(args.campaign), [args.value is not None, args.failed, args.cancel]
    if args.source is not None and args.id is None and not any(actions) and not args.input:
        changes, blank = sheets.tell_from(args.source, store, args.correct, args.decimal)
        for change in changes:
            _announce(*change)
        print(f"{len(changes)} stored; {blank} left blank.")
        return
    if args.source is not None or args.id is None or sum(actions) != 1:
        raise InputError("Give ID VALUE, or ID --failed, or ID --cancel, or --from FILE.")
    old, notation = store.get(args.id), Notation(args.decimal or ".", bool(args.decimal))
    if args.value is None:
        if args.input or args.correct:
            raise InputError("--input and --correct go with a VALUE.")
        _announce(
            old, store.cancel(old.id) if args.cancel else store.fail(old.id, "told as failed")
        )
        return
    value = notation.result(args.value, store.setting("structure")[old.name])
    _announce(old, store.tell(old.id, value, assignments(args.input, notation), args.correct))


def summary(store: Store) -> dict[str, Any]:
    experiments, latest = store.experiments(), next(reversed(store.history()), None)
    current = latest is not None and latest["revision"] == store.revision()
    return {
        "estimate": latest,
        "estimate_is_current": current,
        **{key: latest.get(key) if latest and current else None for key in _VERDICT},
        "states": dict(Counter(e.state for e in experiments)),
        "pending": [e.to_dict() for e in experiments if e.state == "pending"],
        "spent": spending(experiments),
        "seed": store.setting("seed"),
    }


def status(args: Namespace) -> None:
    store = Store(args.campaign)
    state = summary(store)
    if args.json:
        print(json.dumps(state, indent=2))
        return
    rows = [("estimate", "none yet"), *wording.spending_rows(state["spent"])]
    if state["estimate"]:
        rows = wording.result_rows(state)
        if not state["estimate_is_current"]:
            rows.insert(
                1, ("out of date", "results have come in since: update it with estimate or ask")
            )
    counts = ", ".join(f"{count} {name}" for name, count in state["states"].items())
    pending = [str(e) for e in store.experiments() if e.state == "pending"]
    rows += [
        ("experiments", counts or "none"),
        *(("" if i else "pending", text) for i, text in enumerate(pending)),
    ]
    print(wording.as_text(rows))


def export(args: Namespace) -> None:
    experiments = Store(args.campaign).experiments()
    check_output(args.out, args.campaign)
    if args.out.exists() and not args.force:
        raise InputError(f"{args.out} exists. Choose another name, or replace it with --force.")
    tables.write(args.out, sheets.to_rows(experiments, record=True))
    print(f"Wrote {len(experiments)} experiments to {args.out}.")


def new(args: Namespace) -> None:
    if args.model.exists() or args.model.suffix != ".py":
        raise InputError(f"{args.model} exists, or does not end in .py. Choose another name.")
    command = ["seqdesign", "run", str(args.model), str(args.model.with_suffix(".db"))]
    args.model.write_bytes((resources.files("seqdesign.cli") / "starter.txt").read_bytes())
    print(f"Wrote {args.model}. Run it with: {shlex.join(command)}")
