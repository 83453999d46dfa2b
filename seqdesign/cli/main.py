"""The command line. Nothing heavy is imported until a command needs it."""

import argparse
import contextlib
import importlib
import io
import os
import re
import shlex
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from seqdesign.errors import SeqdesignError
from seqdesign.interrupts import INTERRUPTS, Terminated, ending_cleanly
from seqdesign.version import __version__

_SHARED: dict[str, dict[str, Any]] = {
    "model": {
        "type": Path,
        "metavar": "MODEL.py",
        "help": "a Python file that defines model and quantity",
    },
    "campaign": {"type": Path, "metavar": "CAMPAIGN", "help": "the campaign file"},
    "--seed": {"type": int, "metavar": "N", "help": "default: the campaign's, or 0"},
    "--json": {"action": "store_true", "help": "print JSON"},
    "--details": {"action": "store_true", "help": "print design points and all other details"},
    "--workers": {"type": int, "metavar": "N", "help": "run N simulations at a time"},
    "--scheduler": {"metavar": "ADDRESS", "help": "run them on this Dask cluster"},
    "--method": {
        "metavar": "NAME",
        "help": "monte-carlo, sobol, form, sorm, importance-sampling, subset-simulation, "
        "cross-entropy, hybrid, mfce, mfis, surrogate-only or active-learning",
    },
    "--samples": {"type": int, "metavar": "N", "help": "of the method's final estimate"},
    "--budget": {
        "type": int,
        "metavar": "N",
        "help": "at most N experiments or simulator calls in all",
    },
    "--retries": {
        "type": int,
        "default": 1,
        "metavar": "N",
        "help": "try a run that fails N more times (default 1)",
    },
    "--input": {
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "an input of the run; for a request, only one that differed",
    },
    "--output": {
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "in place of VALUE, one result of a run that has several",
    },
    "--gradient": {
        "action": "append",
        "default": [],
        "metavar": "INPUT=VALUE",
        "help": "a derivative of the result; with several outputs, OUTPUT/INPUT=VALUE",
    },
    "--decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "--model": {
        "type": Path,
        "metavar": "MODEL.py",
        "help": "start the campaign file for this model, or teach it new nodes",
    },
    "--fix": {
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "set a design variable",
    },
    "--plot": {"type": Path, "metavar": "FILE", "help": "draw it in a .png, .svg or .pdf file"},
    "--dry-run": {"action": "store_true", "help": "show what would be stored, and store nothing"},
}
_RUNNING = "--seed --budget --workers --scheduler --retries --json"
_STORING = "campaign --input --output --gradient --decimal --model --dry-run"
_VALUE = (
    "a number, or bounds such as '>400' or '10 to 100'; for a run also inf, and for a test pass "
    "or fail"
)
_LIGHT = ("new", "tell", "add", "status", "export")


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False
        # argparse takes -1.5e-3 and -0,5 for options.
        self._negative_number_matcher = re.compile(r"-[.,]?\d")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="seqdesign",
        description="Choose the experiments that pin down a failure probability or a tail risk.",
    )
    parser.add_argument("--version", action="version", version=f"seqdesign {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, shared: str) -> Callable[..., object]:
        sub = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        for word in shared.split():
            optional: dict[str, Any] = {"nargs": "?"} if word.endswith("?") else {}
            sub.add_argument(word.rstrip("?"), **_SHARED[word.rstrip("?")], **optional)
        return sub.add_argument

    command("new", "write a starter model that runs as it is", "model")
    command(
        "run",
        "run a campaign until it stops, or resume one",
        f"model campaign? {_RUNNING} --details",
    )

    add = command("ask", "request experiments to carry out by hand", "model campaign --seed --json")
    add("-n", type=int, default=1, metavar="N", help="how many (default 1)")
    add("--out", type=Path, metavar="FILE", help="also write them to a .csv or .xlsx file")
    add("--purposes", action="store_true", help="give that file a column with each one's purpose")
    add("--force", action="store_true", help="ask even though the stop rule is met")

    add = command("tell", "store one result, or a spreadsheet of them", _STORING)
    add("id", nargs="?", metavar="ID")
    add("value", nargs="?", metavar="VALUE", help=_VALUE)
    add("--from", type=Path, dest="source", metavar="FILE", help="a filled-in .csv or .xlsx file")
    add("--correct", action="store_true", help="replace a result; the old one stays on record")
    add("--failed", action="store_true", help="the run gave no result")
    add("--cancel", action="store_true", help="close the request, or withdraw its result")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave this column out")
    add(
        "--rename",
        action="append",
        default=[],
        metavar="TITLE=NAME",
        help="read the column with this title as that input or result",
    )
    add(
        "--status",
        action="append",
        default=[],
        metavar="WORD=MEANING",
        help="what a word in a status column means: exact, above, below, crashed or skip",
    )
    add(
        "--repeats",
        choices=["new", "old"],
        help="what a row with no id is, if it equals a stored result",
    )

    add = command("add", "store one result that nobody asked for", _STORING)
    add("name", metavar="EXPERIMENT", help="a surrogate or a measurement")
    add("value", nargs="?", metavar="VALUE", help=_VALUE)

    command("status", "show the latest estimate and what is pending", "campaign --json --details")
    command("value", "show what each kind of experiment would buy", "model campaign --json")

    add = command("export", "write every experiment to a spreadsheet", "campaign")
    add("--out", type=Path, required=True, metavar="FILE", help="a .csv or .xlsx file")
    add("--force", action="store_true", help="replace the file if it exists")

    estimating = f"model campaign? --method --samples {_RUNNING}"
    command(
        "estimate",
        "estimate the quantity by a method, or from a campaign",
        f"{estimating} --fix --details",
    )

    add = command(
        "sweep", "estimate it at each value of a design variable", f"{estimating} --fix --plot"
    )
    add("--over", metavar="NAME", help="the design variable, if several are free")
    add("--values", type=float, nargs="+", metavar="X", help="default: evenly over its range")
    add("--points", type=int, metavar="N", help="how many of those (default 11)")

    over_time = f"model campaign? --method {_RUNNING} --fix --plot"
    command("life", "estimate the probability of failure in each period", f"{over_time} --samples")

    add = command("plan", "find the cheapest schedule of inspections, or price one", over_time)
    add("--inspections", nargs="+", metavar="NAME", help="the tools that may be used")
    add("--failure-cost", type=float, metavar="X", help="the cost of a failure")
    add("--repair-cost", type=float, metavar="X", help="the cost of a repair")
    add("--repair", choices=["perfect", "renew"], help="what a repair does")
    add("--discount", type=float, metavar="RATE", help="for each unit of time, such as 0.03")
    add("--at-most", type=float, metavar="P", help="a limit on the probability in each period")
    add("--schedule", nargs="+", metavar="TIME=NAME", help="price these inspections")

    add = command(
        "minimize",
        "find the design with the least risk",
        estimating,
    )
    add("--optimizer", default="cobyqa", choices=["cobyqa", "bayesian"])
    add("--designs", type=int, metavar="N", help="try at most N designs")

    add = command(
        "sobol-indices",
        "share out a node's variance among the inputs",
        "model campaign? --seed --json --fix",
    )
    add("--node", metavar="NAME", help="default: the quantity's")
    add("--samples", type=int, metavar="N", help="default: 32,768")

    add = command("report", "write a self-contained HTML report", "model campaign")
    add(
        "--out", type=Path, default=Path("report.html"), metavar="FILE", help="default: report.html"
    )
    return parser


def _resuming(args: argparse.Namespace, argv: Sequence[str]) -> str:
    if args.command not in ("run", "estimate", "minimize", "sweep", "life", "plan"):
        return ""
    if args.campaign is None:
        return " To be able to resume, name a campaign file after the model."
    return (
        f" Every finished result is in {args.campaign}. Resume with: seqdesign {shlex.join(argv)}"
    )


def _complain(text: str, error: BaseException | None = None) -> None:
    """Print an error, with the names of arguments changed to those of the command line."""
    text = re.sub(r"\b(budget|samples)=(?=[,. ])", r"--\1", text)
    text = text.replace("correct() or tell --correct", "--correct")
    with contextlib.suppress(OSError):  # after SIGHUP there is no terminal
        print(f"seqdesign: {text}", *getattr(error, "__notes__", ()), file=sys.stderr)


def _carry_out(args: argparse.Namespace) -> None:
    module = "bookkeeping" if args.command in _LIGHT else "computing"
    with ending_cleanly():
        commands = importlib.import_module(f"seqdesign.cli.{module}")
        command = getattr(commands, args.command.replace("-", "_"))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            command(args)


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _carry_out(args)
    except INTERRUPTS as interrupt:
        _complain(f"interrupted.{_resuming(args, argv)}", interrupt)
        return (
            int(interrupt.code or 1) if isinstance(interrupt, Terminated) else 128 + signal.SIGINT
        )
    except (SeqdesignError, OSError) as error:
        if os.environ.get("SEQDESIGN_TRACEBACK"):
            raise
        _complain(str(error), error)
        return 1
    return 0
