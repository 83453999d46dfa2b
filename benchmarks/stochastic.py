"""Campaigns on stochastic simulators, beside space-filling designs of the same size."""

import argparse
import time
from collections.abc import Callable

import numpy as np

import seqdesign as sd
from benchmarks import scattering, study
from benchmarks.scattering import Case
from benchmarks.study import Row, column
from seqdesign.campaign.stopping import StopRule

_TOLERANCE = 0.1
_FALSE_STOP = 3 * _TOLERANCE  # a relative error
_CONVERGED = sd.Converged(_TOLERANCE)
_CASES: dict[str, tuple[Callable[..., Case], StopRule]] = {
    "hidden factors": (scattering.hidden_factors, _CONVERGED | sd.Budget(250)),
    "earthquake": (scattering.earthquake, _CONVERGED | sd.Budget(400)),
    "crest heights": (scattering.crest, sd.Budget(300)),
    "odd shapes": (scattering.odd_shape, _CONVERGED | sd.Budget(400)),
}


def _covers(estimate: sd.Estimate, truth: float) -> bool:
    low, high = estimate.interval()
    return low <= truth <= high


def campaign(name: str, seed: int) -> Row:
    make, stop = _CASES[name]
    shape = list(scattering.ODD_SHAPES)[seed % len(scattering.ODD_SHAPES)]
    model, quantity, truth = make(shape) if make is scattering.odd_shape else make()
    start = time.process_time()
    result = sd.Campaign(model, quantity, seed=seed).run(stop)
    estimate, cpu = result.estimate, time.process_time() - start
    runs, error = sum(estimate.calls.values()), abs(estimate.value / truth - 1)
    spread = sd.estimate(sd.train(model, runs, seed=seed), quantity, sd.SurrogateOnly(), seed=seed)
    return {
        "runs": runs,
        "converged": result.stopped_by == "converged",
        "false stop": result.stopped_by == "converged" and error > _FALSE_STOP,
        "error": error,
        "space-filling": abs(spread.value / truth - 1),
        "covered": _covers(estimate, truth),
        "warned": any("scatter" in warning for warning in estimate.warnings),
        "cpu": cpu,
    }


def fragility(seed: int) -> Row:
    (model, quantity, _), truths = scattering.earthquake(swept=True), scattering.FRAGILITIES
    start = time.process_time()
    curve = sd.sweep(model, quantity, "intensity", truths, budget=400, seed=seed)
    pairs = list(zip(curve, truths.values(), strict=True))
    return {
        "errors": [abs(estimate.value / truth - 1) for estimate, truth in pairs],
        "covered": [_covers(*pair) for pair in pairs],
        "cpu": time.process_time() - start,
    }


def _publish_campaigns(args: argparse.Namespace) -> None:
    def root_mean_square(rows: list[Row], key: str) -> str:
        return f"{np.sqrt(np.mean(np.square(column(rows, key)))):.1%}"

    header = ["problem", "runs: median; most", "converged", "false stops", "covered"]
    header += ["or warned", "error: median; rms", "space-filling: rms", "CPU s"]
    lines = [
        [
            name,
            f"{np.median(column(rows, 'runs')):g}; {max(column(rows, 'runs'))}",
            *(sum(column(rows, key)) for key in ("converged", "false stop", "covered")),
            sum(row["covered"] or row["warned"] for row in rows),
            f"{np.median(column(rows, 'error')):.1%}; {root_mean_square(rows, 'error')}",
            root_mean_square(rows, "space-filling"),
            f"{np.median(column(rows, 'cpu')):.0f}",
        ]
        for (name,), rows in study.run("scatter", campaign, [(k,) for k in _CASES], args).items()
    ]
    study.publish("scatter", header, lines)


def _publish_fragility(args: argparse.Namespace) -> None:
    rows = study.run("scatter-fragility", fragility, [()], args)[()]
    errors, covered = np.array(column(rows, "errors")), np.array(column(rows, "covered"))
    each = zip(scattering.FRAGILITIES.items(), np.median(errors, 0), covered.sum(0), strict=True)
    lines = [[level, truth, f"{error:.1%}", count] for (level, truth), error, count in each]
    lines.append(["all four", "", "", covered.all(1).sum()])
    study.publish("scatter-fragility", ["intensity", "truth", "median error", "covered"], lines)


def main() -> None:
    parts = {"campaigns": _publish_campaigns, "fragility": _publish_fragility}
    args = study.options(__doc__, 20, list(parts))
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
