"""Default campaigns on solvers with several outputs, collapse, noise and jumps."""

from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.campaigns import HEADER, scored, summary
from benchmarks.study import Row, column

PORTAL_FRAME = 4.646e-3  # by 262,144 direct runs at Sobol' points, with a standard error of 1.3%
SEEDS = 5  # for each of the cheap solvers
SLOW = ("truss, 24 outputs", "60 outputs")  # A campaign on these takes minutes, so they get one.


def _scored(model: Any, quantity: Any, truth: float, seed: int) -> Row:
    import seqdesign as sd

    campaign = sd.Campaign(model, quantity, seed=seed)
    return scored(campaign, truth) | {"runs": len(campaign.experiments)}


def campaign(name: str, seed: int) -> Row:
    from benchmarks.real_solvers import CASES

    return _scored(*CASES[name].make(seed), CASES[name].truth, seed)


def frame(seed: int) -> Row:
    file = study.model_file("portal_frame")
    return _scored(file["model"], file["quantity"], PORTAL_FRAME, seed)


def _row(name: str, rows: list[Row]) -> list[str]:
    return [name, f"{np.median(column(rows, 'runs')):g}", *summary(rows)]


def main() -> None:
    from benchmarks.real_solvers import CASES

    args = study.options(__doc__, 10, ["solvers", "frame"])
    if "solvers" in args.parts:
        cheap = [(name,) for name in CASES if name not in SLOW]
        results = study.run("solvers", campaign, cheap, args, min(args.seeds, SEEDS))
        results |= study.run("solvers-slow", campaign, zip(SLOW), args, seeds=1)
        table = [_row(name, rows) for (name,), rows in results.items()]
        study.publish("solvers", ["problem", "runs", *HEADER], table)
    if "frame" in args.parts:
        rows = study.run("frame", frame, [()], args)[()]
        study.publish("frame", ["problem", "runs", *HEADER], [_row("portal frame", rows)])


if __name__ == "__main__":
    main()
