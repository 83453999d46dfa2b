"""Risk-averse design, fragility curves, and the CVaR of the composite plate."""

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

HEAT = {
    "lower 1e-7": (1e-7, 0.074514),
    "lower 1e-8": (1e-8, 0.067966),
    "upper 1e-7": (1 - 1e-7, 0.88019),
}
PLATE_BLOCKS, PLATE_BLOCK = 8, 2048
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


def heat(row: str, method: str, seed: int) -> Row:
    import seqdesign as sd

    level, best = HEAT[row]
    quantity = sd.CVaR("temperature", level, row.split()[0])
    options = {"method": getattr(sd, method)(), "warm_start": method == "MFCE", "seed": seed}
    found = sd.minimize(model_file("heat_design")["model"], quantity, **options)
    return {
        "excess": true_heat_cvar(found.design, level) / best - 1,
        "calls": found.calls["temperature"],
    }


def learned(problem: str, seed: int) -> Row:
    import seqdesign as sd

    file = model_file("youn_choi" if problem == "Youn and Choi" else "heat_design")
    model, constraints = file["model"], file.get("constraints", ())
    if problem == "heat, fine runs only":
        graph = model.graph
        graph.nodes["temperature"]["cheaper"] = ()
        model = sd.Model.from_networkx(graph)
    start = time.process_time()
    found = sd.minimize(
        model, file["quantity"], method=sd.ActiveLearning(), constraints=constraints, seed=seed
    )
    if constraints:
        excess = found.estimate.value / YOUN_CHOI_BEST - 1
        right = max(youn_choi_probabilities(found.design)) <= constraints[0].at_most
    else:
        level, best = HEAT["upper 1e-7"]
        truth, (low, high) = true_heat_cvar(found.design, level), found.estimate.interval()
        excess, right = truth / best - 1, low <= truth <= high
    return {
        "cpu": time.process_time() - start,
        "excess": excess,
        "right": right and found.feasible,
        "converged": found.stopped_by == "converged",
        "calls": found.calls["solver" if constraints else "temperature"],
        "cost": found.cost,
    }


def learned_table(args: Namespace) -> None:
    problems = ["Youn and Choi", "heat, fine runs only", "heat, with its cheaper meshes"]
    table = [
        [
            problem,
            f"{np.median(column(rows, 'calls')):g}; {max(column(rows, 'calls'))}",
            f"{np.median(column(rows, 'cost')):.0f}",
            f"{sum(column(rows, 'converged'))}/{len(rows)}",
            f"{np.median(column(rows, 'excess')):.2%}; {max(column(rows, 'excess')):.2%}",
            f"{sum(column(rows, 'right'))}/{len(rows)}",
            f"{np.median(column(rows, 'cpu')):.0f}",
        ]
        for (problem,), rows in study.run("learned", learned, zip(problems), args).items()
    ]
    header = ["problem", "fine runs: median; most", "cost", "converged"]
    study.publish("learned", [*header, "above the optimum: median; worst", "right", "CPU s"], table)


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
    first, *slower = zip(CURVES)
    results = study.run("fragility", fragility, [first], args)
    results |= study.run("fragility-slower", fragility, slower, args, min(args.seeds, 5))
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


def wing(seed: int) -> Row:
    import seqdesign as sd

    file = model_file("wing")
    found = sd.minimize(
        file["model"],
        file["quantity"],
        method=file["method"],
        constraints=file["constraints"],
        designs=30,
        seed=seed,
    )
    plain = sd.CrossEntropy(
        samples=file["method"].samples, level_samples=file["method"].level_samples
    )
    single = sd.estimate(file["model"].fix(**found.design), file["quantity"], plain, seed=seed)
    return {"first": found.history[0], "found": found.to_dict(), "single": single.to_dict()}


def plate_block(seed: int) -> Row:
    file = model_file("plate")
    model = file["model"]
    u = stats.qmc.MultivariateNormalQMC(np.zeros(28), rng=seed).random(PLATE_BLOCK)
    inputs = type(model).from_networkx(model.graph.subgraph(model.aleatory)).evaluate(u)
    points, seconds = np.transpose([inputs[name].numpy() for name in model.aleatory]), []
    for fine, rows in ((False, points[:200]), (True, points)):
        file["plate"](fine)
        start = time.process_time()
        loads = [file["ultimate_load"](*x, fine=fine) for x in rows]
        seconds.append((time.process_time() - start) / len(rows))
    return {"loads": loads, "seconds": seconds}


def plate(seed: int) -> Row:
    import seqdesign as sd

    file = model_file("plate")
    return sd.estimate(file["model"], file["quantity"], file["method"], seed=seed).to_dict()


def heat_table(args: Namespace) -> None:
    results = study.run(
        "heat", heat, [(row, m) for row in HEAT for m in ("MFCE", "CrossEntropy")], args
    )
    table = []
    for row in HEAT:
        ours, cold = (np.median(column(results[row, m], "calls")) for m in ("MFCE", "CrossEntropy"))
        excess = column(results[row, "MFCE"], "excess")
        table.append(
            [
                row,
                f"{np.median(excess):.2%}; {max(excess):.2%}",
                f"{ours:,.0f}",
                f"{cold:,.0f}",
                f"{ours / cold:.2f}",
            ]
        )
    study.publish(
        "heat",
        [
            "tail",
            "above the optimum: median; worst",
            "MFCE calls",
            "cold CrossEntropy calls",
            "ratio",
        ],
        table,
    )


def wing_table(args: Namespace) -> None:
    (run,) = study.run("wing", wing, [()], args, seeds=1)[()]
    first, found, single = run["first"], run["found"], run["single"]

    def line(
        name: str, design: dict[str, float], fuel: float, stress: str, calls: dict[str, int]
    ) -> list[object]:
        return [
            name,
            ", ".join(f"{x:.3g}" for x in design.values()),
            f"{fuel:.1f}",
            stress,
            f"{calls['fuel']:,}",
        ]

    table = [
        line(
            "start, MFCE",
            first["design"],
            first["value"],
            f"{first['constraints'][0]:.3f}",
            first["calls"],
        ),
        line(
            "best, MFCE",
            found["design"],
            found["estimate"]["value"],
            f"{found['constraints'][0]['value']:.3f}",
            found["estimate"]["calls"],
        ),
        line("best, CrossEntropy", found["design"], single["value"], "-", single["calls"]),
    ]
    study.publish(
        "wing",
        [
            "design, method",
            "tip, root, twist",
            "fuel CVaR, t",
            "stress CVaR (limit 1)",
            "calls for the fuel estimate",
        ],
        table,
    )


def plate_table(args: Namespace) -> None:
    blocks = study.run("plate-reference", plate_block, [()], args, seeds=PLATE_BLOCKS)[()]
    loads = np.sort(np.concatenate(column(blocks, "loads")))
    truth, error = study.sample_cvar(loads, 0.99)
    coarse, fine = np.median(column(blocks, "seconds"), axis=0)
    rows = study.run("plate", plate, [()], args, seeds=2 * args.seeds)[()]
    covered = sum(low <= truth <= high for low, high in column(rows, "interval"))
    row = [
        f"{truth:.0f} ± {error:.0f} N",
        f"{np.mean(np.abs(np.divide(column(rows, 'value'), truth) - 1)):.2%}",
        f"{covered}/{len(rows)}",
        f"{1000 * fine:.1f}; {1000 * coarse:.1f}",
        f"{10_000 * fine / (50 * fine + 200 * coarse):.0f}",
    ]
    study.publish(
        "plate",
        [
            f"reference CVaR ({len(loads):,} fine runs)",
            "mean error",
            "coverage",
            "ms a run: fine; coarse",
            "times cheaper than 10,000 fine runs",
        ],
        [row],
    )


def main() -> None:
    args = study.options(__doc__, 10, ["learned", "fragility", "heat", "wing", "plate"])
    for part in args.parts:
        globals()[f"{part}_table"](args)


if __name__ == "__main__":
    main()
