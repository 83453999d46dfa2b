"""Risk-averse design on the heat problem and the wing, and the CVaR of the composite plate."""

import functools
import time
from argparse import Namespace

import numpy as np
from scipy import stats

from benchmarks import study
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
    var = np.quantile(loads, 0.99)
    excess = np.maximum(loads - var, 0) / 0.01
    truth, error = var + excess.mean(), excess.std() / len(loads) ** 0.5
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
    args = study.options(__doc__, 10, ["heat", "wing", "plate"])
    for part in args.parts:
        globals()[f"{part}_table"](args)


if __name__ == "__main__":
    main()
