"""VaR and CVaR from a GP that is still unsure, against brute force on the function itself."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.problems import SUITE, Problem, normals
from benchmarks.study import Row, column

LEVEL = 0.99
UNIT = (0.0, 1.0)
# The loss is minus each function. The first three are rough on the scale of the runs.
FUNCTIONS = {
    "ripples": Problem(normals(UNIT, UNIT), lambda a, b: np.sin(4 * a) * np.cos(3 * b) + a / 4, 0),
    "bumps": Problem(normals(*[UNIT] * 3), lambda *x: sum(np.cos(3 * v + 1) for v in x), 0),
    "ridges": Problem(normals(*[UNIT] * 4), lambda a, b, c, d: np.sin(2 * a * b) + c * d / 3, 0),
    **{name: SUITE[name] for name in ("four_branch", "wavy", "oscillator", "rp38_flat")},
}
RUNS, CAMPAIGN_RUNS = (30, 100), 80


@functools.cache
def brute_force(name: str) -> dict[str, float]:
    problem, rng = FUNCTIONS[name], np.random.default_rng(0)
    loss = -problem.g(*(rng.normal(mean, std, 4_000_000) for _, mean, std in problem.inputs))
    value_at_risk = np.quantile(loss, LEVEL)
    return {"VaR": value_at_risk, "CVaR": loss[loss >= value_at_risk].mean(), "std": loss.std()}


def tail(name: str, kind: str, runs: int | None, seed: int) -> Row:
    """From a GP trained on ``runs``, or else from a campaign."""
    import seqdesign as sd

    model, truth = FUNCTIONS[name].model()[0], brute_force(name)
    quantity = getattr(sd, kind)("g", 1 - LEVEL, "lower")
    if runs is None:
        # A tolerance is relative, so move the tail to ten of the function's stds from zero.
        offset = 10 * truth["std"] + truth[kind]
        model.function("moved", lambda g: g + offset)
        campaign = sd.Campaign(model, replace(quantity, node="moved"), seed=seed)
        estimate = campaign.run(sd.Converged(0.005) | sd.Budget(CAMPAIGN_RUNS)).estimate
    else:
        offset, trained = 0.0, sd.train(model, runs, seed=seed)
        estimate = sd.estimate(trained, quantity, sd.SurrogateOnly(), seed=seed)
    low, high = np.subtract(estimate.interval(), offset)
    return {
        "error": (offset - estimate.value - truth[kind]) / truth["std"],
        "width": (high - low) / 2 / truth["std"],
        "covered": low <= -truth[kind] <= high,
        "unsafe": -truth[kind] < low,
    }


def summary(rows: list[Row]) -> list[Any]:
    errors = np.array(column(rows, "error"))
    return [
        f"{np.median(errors):+.2f}",
        f"{np.mean(errors < 0):.0%}",
        f"{np.median(np.abs(errors)):.2f}",
        f"{np.median(column(rows, 'width')):.2f}",
        f"{np.mean(column(rows, 'covered')):.0%}",
        f"{np.mean(column(rows, 'unsafe')):.0%}",
    ]


def main() -> None:
    args = study.options(__doc__, 5, ["paths"])
    cases = list(itertools.product(FUNCTIONS, ("VaR", "CVaR"), (*RUNS, None)))
    results = study.run("paths", tail, cases, args)
    rough = list(FUNCTIONS)[:3]
    groups = {
        "three rough functions, trained": lambda name, runs: runs and name in rough,
        "four from the suite, trained": lambda name, runs: runs and name not in rough,
        "all seven, by a campaign": lambda name, runs: runs is None,
    }
    table = []
    for label, wanted in groups.items():
        rows = [
            row for (name, _, runs), each in results.items() if wanted(name, runs) for row in each
        ]
        table.append([label, len(rows), *summary(rows)])
    header = [
        "case",
        "runs",
        "bias",
        "too mild",
        "error",
        "half-width",
        "coverage",
        "unsafe misses",
    ]
    study.publish("paths", header, table)


if __name__ == "__main__":
    main()
