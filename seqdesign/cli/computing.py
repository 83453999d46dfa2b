"""The commands that load a model file."""

import contextlib
import json
import sys
from argparse import Namespace

from seqdesign.campaign.campaign import Campaign
from seqdesign.campaign.stopping import Budget, Converged
from seqdesign.cli.model_file import load


def run(args: Namespace) -> None:
    with contextlib.redirect_stdout(sys.stderr):
        names = load(args.model)
        stop = names.get("stop")
        if args.budget is not None:
            stop = (Converged() if stop is None else stop) | Budget(experiments=args.budget)
        campaign = Campaign(names["model"], names["quantity"], seed=args.seed, path=args.campaign)
        result = campaign.run(stop)
    print(json.dumps(result.to_dict(), indent=2) if args.json else result)
