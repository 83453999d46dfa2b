"""The methods of two papers, on the examples of those papers."""

import functools
from argparse import Namespace
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import study
from benchmarks.estimators import rare_problem
from benchmarks.problems import SUITE
from benchmarks.study import Row, column

# Li, Li and Xiu (2011): for each example, the expansion's order, the most inputs in one of its
# terms, and the calls that the paper reports.
HYBRID = {
    "decay_ode": (7, 1, 600),
    "six_lognormals": (3, 3, 600),
    "ode_system": (3, 3, 600),
    "cantilever": (7, 2, 900),
}
HYBRID_LIMITS = {"decay_ode": 100, "six_lognormals": 0, "ode_system": 0.5}
HYBRID_SIZES = {"samples": 10_000, "level_samples": 5_000}  # the paper's
# For each structure of Lee and Kramer: its fine model, and the blocks of runs in its reference.
STRUCTURES = {"plate": ("ultimate_load", 8), "t_joint": ("peak_stress", 2)}
BLOCK = 2048  # runs, which is a power of two since they are Sobol points

model_file = functools.cache(study.model_file)


def hybrid(name: str, surrogate: str, seed: int) -> Row:
    import seqdesign as sd

    if name in HYBRID_LIMITS:
        model, quantity, truth = rare_problem(name, HYBRID_LIMITS[name])
    else:
        (model, quantity), truth = SUITE[name].model(), SUITE[name].truth
    order, interactions, _ = HYBRID[name]
    choice = sd.Chaos(order=order, interactions=interactions) if surrogate == "chaos" else "gp"
    estimate = sd.estimate(model, quantity, sd.Hybrid(surrogate=choice, **HYBRID_SIZES), seed=seed)
    return _scored(estimate, truth) | {"calls": sum(estimate.calls.values())}


def _scored(estimate: Any, truth: float, slack: float = 0.0) -> Row:
    low, high = estimate.interval()
    return {
        "error": abs(estimate.value / truth - 1),
        "covered": low - slack <= truth <= high + slack,
        "warned": bool(estimate.warnings),
    }


def _counts(rows: list[Row]) -> list[str]:
    return [f"{sum(column(rows, key))}/{len(rows)}" for key in ("covered", "warned")]


def hybrid_table(args: Namespace) -> None:
    cases = [(name, surrogate) for name in HYBRID for surrogate in ("chaos", "gp")]
    table = []
    for (name, surrogate), rows in study.run("hybrid", hybrid, cases, args).items():
        order, _, reported = HYBRID[name]
        calls, errors = column(rows, "calls"), column(rows, "error")
        table.append(
            [
                name,
                f"expansion of order {order}" if surrogate == "chaos" else "Gaussian process",
                f"{np.median(calls):,g}; {max(calls):,}",
                reported if surrogate == "chaos" else "-",
                f"{np.median(errors):.1%}; {max(errors):.1%}",
                *_counts(rows),
            ]
        )
    header = ["example", "surrogate", "calls: median; most", "the paper's calls"]
    study.publish("hybrid", [*header, "error: median; worst", "covered", "warned"], table)


def fine_runs(name: str, seed: int) -> Row:
    file = model_file(name)
    model, fine_model = file["model"], file[STRUCTURES[name][0]]
    u = stats.qmc.MultivariateNormalQMC(np.zeros(len(model.aleatory)), rng=seed).random(BLOCK)
    inputs = type(model).from_networkx(model.graph.subgraph(model.aleatory)).evaluate(u)
    points = np.transpose([inputs[input_name].numpy() for input_name in model.aleatory])
    return {"outputs": [fine_model(*x) for x in points]}


def _reference(name: str, args: Namespace) -> tuple[float, float]:
    """Return the CVaR of direct runs of the fine model, and its standard error."""
    blocks = study.run("fine-runs", fine_runs, [(name,)], args, STRUCTURES[name][1])[name,]
    outputs, level = np.concatenate(column(blocks, "outputs")), model_file(name)["quantity"].level
    var = np.quantile(outputs, level)
    excess = np.maximum(outputs - var, 0) / (1 - level)
    return float(var + excess.mean()), float(excess.std() / len(outputs) ** 0.5)


def mfis(name: str, surrogate: str, truth: float, error: float, seed: int) -> Row:
    import seqdesign as sd

    file = model_file(name)
    model, quantity = file["model"], file["quantity"]
    if surrogate == "DD-GPCE-Kriging":
        graph = model.graph
        trend = sd.Chaos(order=3, interactions=1)
        graph.nodes[quantity.node]["gp"] = sd.GP(kernel="gaussian", trend=trend, fit="loo")
        model = sd.Model.from_networkx(graph)
    return _scored(sd.estimate(model, quantity, file["method"], seed=seed), truth, 2 * error)


def structures_table(args: Namespace) -> None:
    references = {name: _reference(name, args) for name in STRUCTURES}
    surrogates = ("default", "DD-GPCE-Kriging")
    cases = [(name, gp, *references[name]) for name in STRUCTURES for gp in surrogates]
    table = []
    for (name, gp, truth, error), rows in study.run("structures", mfis, cases, args).items():
        errors = column(rows, "error")
        spread = f"{np.mean(errors):.2%}; {max(errors):.2%}"
        table.append([name, f"{truth:,.1f} ± {error:.1f}", gp, spread, *_counts(rows)])
    header = ["model", "reference CVaR", "surrogate", "error: mean; worst", "covered", "warned"]
    study.publish("structures", header, table)


def main() -> None:
    tables = {"hybrid": hybrid_table, "structures": structures_table}
    args = study.options(__doc__, 10, list(tables))
    for part in args.parts:
        tables[part](args)


if __name__ == "__main__":
    main()
