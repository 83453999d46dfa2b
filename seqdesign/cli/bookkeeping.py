"""The commands that need only the campaign file. They import no numerical library."""

import json
import re
import shlex
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from seqdesign import wording
from seqdesign.campaign import provenance
from seqdesign.campaign.claims import live_claims
from seqdesign.campaign.flags import flag_warnings
from seqdesign.campaign.store import Store, spending
from seqdesign.campaign.told import NEW_OUTPUT
from seqdesign.censoring import Results, in_words
from seqdesign.cli import gradients, sheets, tables
from seqdesign.cli.columns import kinds_of, outputs_of
from seqdesign.cli.notation import Notation
from seqdesign.cli.sheet_rows import to_rows
from seqdesign.cli.status_column import stated_meanings
from seqdesign.errors import CampaignFileError, InputError, suggest
from seqdesign.experiment import Experiment, Inputs, describe_inputs
from seqdesign.summary import of_result

_MOST_LINES = 30  # An import prints at most this many lines of each kind.
_EXAMPLES = 3  # A message names at most this many outputs.


def _pairs(pairs: Sequence[str], may_be_blank: bool = False) -> dict[str, str]:
    """Split ``NAME=VALUE`` arguments. A value may be a bound, such as ``>=400``."""
    found = {}
    for pair in pairs:
        match = re.fullmatch(r"(.*?)=((?:[<>]=)?[^=]*)", pair, re.DOTALL)
        if not match or not (match[1] or may_be_blank):
            raise InputError(f"{pair!r} must be written NAME=VALUE.")
        if match[1] in found:
            raise InputError(f"{match[1]!r} is given twice. Leave one out.")
        found[match[1]] = match[2]
    return found


def assignments(pairs: Sequence[str], notation: Notation) -> Inputs:
    """Read ``NAME=VALUE`` arguments. A field's values come in square brackets."""
    return {
        name: notation.vector(text) if text.startswith("[") else float(notation.number(text))
        for name, text in _pairs(pairs).items()
    }


def check_output(out: Path, *sources: Path) -> None:
    if out.exists() and any(source.exists() and out.samefile(source) for source in sources):
        raise InputError(f"That would overwrite {out}. Choose another name.")


def _change_in_words(old: Experiment | None, new: Experiment) -> str:
    line = f"{new.id} {new.label}: {in_words(new.value) if new.state == 'done' else new.state}"
    moved = [
        describe_inputs({k: x})
        if isinstance(x, tuple)
        else f"{k}={x:.10g} (not {old.inputs[k]:.10g})"
        for k, x in new.inputs.items()
        if old and x != old.inputs[k]
    ]
    line += (
        f" (was {in_words(old.value)})"
        if old and old.state == "done" and old.value != new.value
        else ""
    )
    return line + (f", run at {', '.join(moved)}" if moved else "")


def _print_some(lines: Sequence[str]) -> None:
    for line in lines[:_MOST_LINES]:
        print(line)
    if len(lines) > _MOST_LINES:
        print(f"and {len(lines) - _MOST_LINES:,} more")


def print_flags(store: Store) -> None:
    for text in flag_warnings(store):
        print(f"seqdesign: warning: {text}", file=sys.stderr)


def _store_to_change(args: Namespace) -> Store:
    """Open the campaign file, or for a dry run a copy of it in memory."""
    exists = args.campaign.exists()
    if not exists and args.model is None:
        raise CampaignFileError(
            f"There is no campaign file {args.campaign}. Start one with run or ask, or from these "
            "results by adding --model MODEL.py."
        )
    store = Store(None) if args.dry_run else Store(args.campaign, create=args.model is not None)
    if args.dry_run and exists:
        store.copy_from(Store(args.campaign))
        store.path = args.campaign  # for messages
    if args.model is not None:
        from seqdesign.cli.model_file import learn_structure

        learn_structure(store, args.model)
    return store


def _import(args: Namespace, store: Store) -> None:
    statuses = stated_meanings(_pairs(args.status, may_be_blank=True))
    options = sheets.ImportOptions(
        args.decimal, args.ignore, _pairs(args.rename), statuses, args.repeats
    )
    account = sheets.tell_from(args.source, store, args.correct, options)
    _print_some([_change_in_words(*change) for change in account.changes])
    _print_some(account.remarks)
    counts = ", ".join(f"{account.counts[outcome]:,} {outcome}" for outcome in sheets.OUTCOMES)
    rows = account.counts.total()
    print(f"{rows:,} row{'s' * (rows != 1)}: {counts}.")


def _id(text: str, campaign: Path) -> int:
    if Path(text).suffix.lower() in (".csv", ".xlsx", ".xls", ".tsv", ".txt", ".dat"):
        command = ["seqdesign", "tell", str(campaign), "--from", text]
        raise InputError(f"To import a spreadsheet, use: {shlex.join(command)}")
    try:
        return int(text)
    except ValueError:
        command = ["seqdesign", "add", str(campaign), text, "VALUE"]
        raise InputError(
            f"{text!r} is not the id of a request. For a result that nobody asked for, use: "
            f"{shlex.join(command)}"
        ) from None


def _notation(args: Namespace) -> Notation:
    return Notation(args.decimal or ".", bool(args.decimal))


def _told(args: Namespace, name: str, node: dict[str, Any]) -> Any:
    """Return the results, with the derivatives of each ``--gradient``."""
    cells: dict[gradients.Place, tables.Cell] = {}
    for title, text in _pairs(args.gradient).items():
        output, _, by = title.rpartition("/") if outputs_of(node) else (name, "", title)
        if output not in (outputs_of(node) or [name]):
            raise InputError(f"{name!r} has several outputs. Write --gradient OUTPUT/INPUT=VALUE.")
        cells[output, by] = text
    derivatives = gradients.read(cells, name, node, _notation(args))
    return gradients.completed(_results(args, name, node), name, derivatives)


def _results(args: Namespace, name: str, node: dict[str, Any]) -> Results:
    """Return the results, from VALUE or from each ``--output``."""
    notation, outputs = _notation(args), outputs_of(node)
    if outputs and (args.value is not None or not args.output):
        wanted = " ".join(f"--output {shlex.quote(f'{k}=VALUE')}" for k in outputs[:_EXAMPLES])
        raise InputError(f"{name!r} has several outputs. In place of VALUE, give: {wanted}")
    if not outputs and (args.value is None or args.output):
        hint = f" {NEW_OUTPUT}" * bool(args.output)
        raise InputError(f"{name!r} has one result. Give it as VALUE, with no --output.{hint}")
    if not outputs:
        return notation.result(args.value, node)
    return {key: notation.result(text, node) for key, text in _pairs(args.output).items()}


def _tell_one(args: Namespace, store: Store, id: int) -> None:
    old = store.get(id)
    if args.cancel or args.failed:
        new = store.cancel(id) if args.cancel else store.fail(id, "told as failed")
    else:
        value = _told(args, old.name, store.setting("structure")[old.name])
        change = store.correct if args.correct else store.tell
        new = change(id, value, assignments(args.input, _notation(args)))
    print(_change_in_words(old, new) + ", confirmed" * (args.correct and new == old))


def _conclude(args: Namespace, store: Store) -> None:
    if args.dry_run:
        print("This was a dry run: nothing was stored.")
    print_flags(store)


def tell(args: Namespace) -> None:
    id = None if args.id is None else _id(args.id, args.campaign)
    valued = args.value is not None or bool(args.output)
    actions = sum([valued, args.failed, args.cancel])
    importing = args.source is not None
    if (
        (id is not None or actions or args.input or args.gradient)
        if importing
        else (id is None or actions != 1)
    ):
        raise InputError("Give ID VALUE, or ID --failed, or ID --cancel, or --from FILE.")
    if not importing and not valued and (args.input or args.gradient or args.correct):
        raise InputError("--input, --gradient and --correct go with a VALUE.")
    if not importing and (args.ignore or args.repeats or args.rename or args.status):
        raise InputError("--ignore, --rename, --status and --repeats go with --from FILE.")
    store = _store_to_change(args)
    if id is None:
        _import(args, store)
    else:
        _tell_one(args, store, id)
    _conclude(args, store)


def add(args: Namespace) -> None:
    store = _store_to_change(args)
    structure = store.setting("structure", {})
    if args.name not in (kinds := kinds_of(structure)):
        raise InputError(f"There is no experiment {args.name!r}. {suggest(args.name, kinds)}")
    name, fidelity = kinds[args.name]
    value = _told(args, name, structure[name])
    added = store.add(name, value, assignments(args.input, _notation(args)), fidelity)
    print(_change_in_words(None, added))
    _conclude(args, store)


def summary(store: Store) -> dict[str, Any]:
    with store.reading():
        experiments, (latest, current) = store.experiments(), provenance.latest(store)
        return {
            "estimate": latest,
            "estimate_is_current": current,
            **{key: latest.get(key) if latest and current else None for key in provenance.VERDICT},
            "states": dict(Counter(e.state for e in experiments)),
            "pending": [e.to_dict() for e in experiments if e.state == "pending"],
            "running": {id: str(claim) for id, claim in live_claims(store).items()},
            "flags": flag_warnings(store),
            "spent": spending(experiments),
            "recorded_runs": store.recorded_runs(),
            "independent_estimates": [
                row["estimate"]
                for row in store.setting("checks", [])
                if latest and row["estimate"]["quantity"] == latest["quantity"]
            ],
            "seed": store.setting("seed"),
        }


def _estimate_rows(state: dict[str, Any], details: bool) -> list[tuple[str, str]]:
    if not state["estimate"]:
        return [("estimate", "none yet"), *wording.spending_rows(state["spent"])]
    rows = wording.result_rows(state) if details else of_result(state)
    if not state["estimate_is_current"]:
        text = "the results or the model have changed since: update it with estimate or ask"
        rows.insert(1, ("out of date", text))
    for found in state["independent_estimates"]:
        rows.append(("compare with", f"{wording.answer(found)}, by {found['method']}"))
    return [*rows, ("made by", wording.maker(state["estimate"]["made_by"]))]


def status(args: Namespace) -> None:
    store = Store(args.campaign)
    state = summary(store)
    if args.json:
        print(json.dumps(state, indent=2))
        return
    counts = ", ".join(f"{count} {name}" for name, count in state["states"].items())
    rows = [*_estimate_rows(state, args.details), ("experiments", counts or "none")]
    if runs := ", ".join(f"{label} {n:,}" for label, n in state["recorded_runs"].items()):
        rows.append(("other runs", f"{runs}, made by estimators and kept for reuse"))
    for i, e in enumerate(e for e in store.experiments() if e.state == "pending"):
        runner = f", running in {state['running'][e.id]}" if e.id in state["running"] else ""
        rows.append(("" if i else "pending", f"{e}{runner}"))
    print(wording.as_text(rows))
    for text in state["flags"]:  # on one line, so that its command can be copied
        print(f"{'warning':<18} {text}")


def export(args: Namespace) -> None:
    store = Store(args.campaign)
    experiments = store.experiments()
    check_output(args.out, args.campaign)
    if args.out.exists() and not args.force:
        raise InputError(f"{args.out} exists. Choose another name, or replace it with --force.")
    tables.write(args.out, to_rows(experiments, store.setting("structure", {}), record=True))
    print(f"Wrote {len(experiments)} experiments to {args.out}.")
    print_flags(store)


def new(args: Namespace) -> None:
    if args.model.exists() or args.model.suffix != ".py":
        raise InputError(f"{args.model} exists, or does not end in .py. Choose another name.")
    command = ["seqdesign", "run", str(args.model), str(args.model.with_suffix(".db"))]
    args.model.write_bytes((resources.files("seqdesign.cli") / "starter.txt").read_bytes())
    print(f"Wrote {args.model}. Run it with: {shlex.join(command)}")
