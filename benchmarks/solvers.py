"""Default campaigns on solvers with several outputs, collapse, noise and jumps."""

from typing import Any

import numpy as np

from benchmarks import study, trust
from benchmarks.campaigns import HEADER, scored, summary
from benchmarks.study import Row, column
from benchmarks.whole_models import SOLVERS

REFERENCE_RUNS = 2**18  # of the portal frame
SLOW = "60 outputs"  # it gets three seeds
MODELS = 4  # whole ones, for each kind of solver


def _scored(model: Any, quantity: Any, truth: float, seed: int) -> Row:
    import seqdesign as sd

    campaign = sd.Campaign(model, quantity, seed=seed)
    return scored(campaign, truth) | {"runs": len(campaign.experiments)}


def campaign(name: str, seed: int) -> Row:
    from benchmarks.real_solvers import CASES

    return _scored(*CASES[name].make(seed), CASES[name].truth, seed)


def frame_reference(seed: int) -> Row:
    import seqdesign as sd

    file = study.model_file("portal_frame")
    method = sd.MonteCarlo(samples=REFERENCE_RUNS, sobol=True)
    estimate = sd.estimate(file["model"], file["quantity"], method, seed=seed, retries=0)
    return {"value": estimate.value, "std": estimate.std}


def frame(truth: float, seed: int) -> Row:
    file = study.model_file("portal_frame")
    return _scored(file["model"], file["quantity"], truth, seed)


def _row(name: str, rows: list[Row]) -> list[str]:
    return [name, f"{np.median(column(rows, 'runs')):g}", *summary(rows)]


def main() -> None:
    from benchmarks.real_solvers import CASES

    args = study.options(__doc__, 10, ["solvers", "frame", "whole"], ["tuning"])
    if "solvers" in args.parts:
        results = study.run("solvers", campaign, [(k,) for k in CASES if k != SLOW], args)
        results |= study.run("solvers-slow", campaign, [(SLOW,)], args, min(args.seeds, 3))
        table = [_row(name, rows) for (name,), rows in results.items()]
        study.publish("solvers", ["problem", "runs", *HEADER], table)
    if "frame" in args.parts:
        (reference,) = study.run("frame-reference", frame_reference, [()], args, seeds=1)[()]
        (rows,) = study.run("frame", frame, [(reference["value"],)], args).values()
        name = f"{reference['value']:.3e} ± {reference['std'] / reference['value']:.1%}"
        study.publish("frame", ["reference", "runs", *HEADER], [_row(name, rows)])
    if "whole" in args.parts:
        family = 1 if "tuning" in args.parts else 0
        cases = [
            (MODELS * k + i, method, family, solver)
            for k, solver in enumerate(SOLVERS)
            for i in range(MODELS)
            for method in ("campaign", "CrossEntropy")
        ]
        results = study.run("whole-solvers", trust.mean_with, cases, args, seeds=1)
        groups = [(solver, "campaign") for solver in SOLVERS]
        table = []
        for solver, method in [*groups, ("all", "campaign"), ("all", "CrossEntropy")]:
            own = (r for c, r in results.items() if c[1] == method and solver in ("all", c[3]))
            rows = [row for runs in own for row in runs]
            table.append([solver, method, len(rows), *trust.mean_summary(rows)])
        study.publish("whole-solvers", ["solver", "method", "models", *trust.MEAN_HEADER], table)


if __name__ == "__main__":
    main()
