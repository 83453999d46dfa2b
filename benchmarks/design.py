"""The cheapest safe design, and fragility curves."""

import functools
import time
from argparse import Namespace

import numpy as np
from scipy import stats

from benchmarks import study
from benchmarks.design_problems import (
    CURVES,
    FRAGILITIES,
    YOUN_CHOI_BEST,
    youn_choi_probabilities,
)
from benchmarks.study import Row, column

CURVE_SEEDS = 3  # A curve takes up to three minutes.
model_file = functools.cache(study.model_file)


def true_heat_cvar(design: dict[str, float], level: float) -> float:
    """By quadrature. Scaling both conductivities by e^t scales the temperature by e^-t."""
    difference, std = np.linspace(-10, 10, 801), 0.05**0.5
    weights = stats.norm.pdf(difference) / stats.norm.pdf(difference).sum()
    base = model_file("heat")["end_temperature"](
        1 + std * difference, 1 - std * difference, **design
    )
    side, probability = (1, 1 - level) if level > 0.5 else (-1, level)
    low, high = 1e-3, 1e3
    for _ in range(80):
        var = (low * high) ** 0.5
        scores = np.log(var / base) / std
        low, high = (
            (var, high)
            if side * (stats.norm.sf(side * scores) @ weights - probability) > 0
            else (low, var)
        )
    return float(
        base * np.exp(std**2 / 2) * stats.norm.sf(side * (scores - std)) @ weights / probability
    )


def learned(seed: int) -> Row:
    import seqdesign as sd

    file = model_file("youn_choi")
    constraints, method = file["constraints"], sd.ActiveLearning()
    start = time.process_time()
    found = sd.minimize(
        file["model"], file["quantity"], method=method, constraints=constraints, seed=seed
    )
    is_safe = max(youn_choi_probabilities(found.design)) <= constraints[0].at_most
    return {
        "cpu": time.process_time() - start,
        "excess": found.estimate.value / YOUN_CHOI_BEST - 1,
        "right": is_safe and found.feasible,
        "converged": found.stopped_by == "converged",
        "calls": found.calls["solver"],
    }


def learned_table(args: Namespace) -> None:
    rows = study.run("learned", learned, [()], args)[()]
    line = [
        "Youn and Choi",
        f"{np.median(column(rows, 'calls')):g}; {max(column(rows, 'calls'))}",
        f"{sum(column(rows, 'converged'))}/{len(rows)}",
        f"{np.median(column(rows, 'excess')):.2%}; {max(column(rows, 'excess')):.2%}",
        f"{sum(column(rows, 'right'))}/{len(rows)}",
        f"{np.median(column(rows, 'cpu')):.0f}",
    ]
    header = ["problem", "runs: median; most", "converged", "above the optimum: median; worst"]
    study.publish("learned", [*header, "right", "CPU s"], [line])


def fragility(name: str, seed: int) -> Row:
    import seqdesign as sd

    (model, quantity), values = CURVES[name].model(), CURVES[name].values
    start = time.process_time()
    curve = sd.sweep(model, quantity, "pga", values, seed=seed)
    cpu = time.process_time() - start
    middle = sd.Campaign(model.fix(pga=values[len(values) // 2]), quantity, seed=seed).run()
    low, high = np.transpose([estimate.interval() for estimate in curve])
    return {
        "cpu": cpu,
        "errors": (np.divide([estimate.value for estimate in curve], FRAGILITIES) - 1).tolist(),
        "covered": ((low <= FRAGILITIES) & (high >= FRAGILITIES)).tolist(),
        "converged": curve.stopped_by == "converged",
        "calls": curve.calls["margin"],
        "one campaign": middle.estimate.calls["margin"],
    }


def fragility_table(args: Namespace) -> None:
    results = study.run("fragility", fragility, zip(CURVES), args, min(args.seeds, CURVE_SEEDS))
    table = [
        [
            name,
            *(f"{np.median(column(rows, key)):g}" for key in ("calls", "one campaign")),
            f"{sum(column(rows, 'converged'))}/{len(rows)}",
            "{:.1%}; {:.1%}".format(*np.quantile(np.abs(column(rows, "errors")), [0.5, 1])),
            f"{np.mean(column(rows, 'covered')):.1%}",
            f"{np.median(column(rows, 'cpu')):.0f}",
        ]
        for (name,), rows in results.items()
    ]
    header = ["curve", "runs", "one campaign", "converged", "error: median; worst", "coverage"]
    study.publish("fragility", [*header, "CPU s"], table)


def main() -> None:
    args = study.options(__doc__, 10, ["learned", "fragility"])
    for part in args.parts:
        globals()[f"{part}_table"](args)


if __name__ == "__main__":
    main()
