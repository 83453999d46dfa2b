"""The command line. Nothing heavy is imported until a command needs it."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import seqdesign
from seqdesign.errors import SeqdesignError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="seqdesign",
        description="Choose the experiments that pin down a failure probability or a tail risk.",
    )
    parser.add_argument("--version", action="version", version=f"seqdesign {seqdesign.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, text: str, *shared: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(module=module)
        if "model" in shared:
            sub.add_argument(
                "model", type=Path, metavar="MODEL.py", help="defines model and quantity"
            )
        if "campaign" in shared or "campaign?" in shared:
            count = "?" if "campaign?" in shared else None
            sub.add_argument(
                "campaign", type=Path, nargs=count, metavar="CAMPAIGN", help="the campaign file"
            )
        if "seed" in shared:
            sub.add_argument("--seed", type=int, metavar="N", help="default: the campaign's, or 0")
        if "json" in shared:
            sub.add_argument("--json", action="store_true", help="print JSON")
        return sub

    run = command(
        "run", "computing", "run a campaign until it stops", "model", "campaign?", "seed", "json"
    )
    run.add_argument("--budget", type=int, metavar="N", help="stop at N experiments in all")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        getattr(importlib.import_module(f"seqdesign.cli.{args.module}"), args.command)(args)
    except (SeqdesignError, OSError) as error:
        if os.environ.get("SEQDESIGN_TRACEBACK"):
            raise
        print(f"seqdesign: {error}", file=sys.stderr)
        return 1
    return 0
