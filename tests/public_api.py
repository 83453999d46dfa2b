"""Lists what is public. After adding to it, record it: python -m tests.public_api"""

import dataclasses
import inspect
import json
from pathlib import Path

import seqdesign as sd
from seqdesign.cli.main import _parser

RECORD = Path(__file__).with_name("public_api.json")
RESULTS = (
    "Derivative",
    "Derivatives",
    "CampaignResult",
    "Estimate",
    "Experiment",
    "Optimum",
)  # read, but never constructed


def arguments(function):
    """Positional names in order, then keywords with a `*`. An `=` marks an optional one."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return [
        "*" * (p.kind >= p.KEYWORD_ONLY)
        + p.name
        + "=" * (p.default is not p.empty or p.kind is p.VAR_KEYWORD)
        for p in parameters
    ]


def surface():
    found = {f"plot.{name}": arguments(getattr(sd.plot, name)) for name in sd.plot.__all__}
    for name in sd.__all__:
        item = getattr(sd, name)
        found[name] = [] if name in RESULTS or name.endswith("Error") else arguments(item)
        ours = [k for k in getattr(item, "__mro__", ()) if k.__module__.startswith("seqdesign")]
        members = {member for kind in ours for member in vars(kind)}
        members |= (
            {field.name for field in dataclasses.fields(item)}
            if name in RESULTS and item is not sd.Derivatives
            else set()
        )
        for member in sorted(member for member in members if not member.startswith("_")):
            value = getattr(item, member, None)
            found[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) else []
    for name, parser in _parser()._subparsers._group_actions[0].choices.items():
        actions = [action for action in parser._actions if action.dest != "help"]
        positional = [a.dest + "=" * (a.nargs == "?") for a in actions if not a.option_strings]
        found[f"seqdesign {name}"] = positional + [
            flag for a in actions for flag in a.option_strings
        ]
    return found


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) | surface()  # nothing is dropped, or moved
    lines = (f"  {json.dumps(name)}: {json.dumps(words)}" for name, words in record.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
