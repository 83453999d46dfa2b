"""The estimators that need no surrogate, against the true probabilities of rare events."""

import functools
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.study import Row, column

# Model file, side of the limit, and the true probability for each limit.
RARE = {
    "decay_ode": ("above", {100: 2.060643e-6, 400: 1.039798e-9, 1000: 2.461912e-12}),
    "six_lognormals": ("below", {0: 2.079e-6, -80: 4.591e-9, -160: 6.29e-12}),
    "ode_system": ("above", {0.5: 2.972e-6, 0.523: 8.727e-9, 0.55: 1.427e-12}),
    "heat": ("below", {1.14: 4.4543e-6, 0.95: 2.5359e-7, 0.75: 3.7825e-9}),
    "heat_level_3": ("below", {1.14: 1.7609e-4, 0.95: 1.6169e-5, 0.75: 4.4958e-7}),
}
METHODS = ["CrossEntropy", "MFCE", "ImportanceSampling", "SubsetSimulation"]


@functools.cache
def rare_problem(name: str, limit: float) -> tuple[Any, Any, float]:
    import seqdesign as sd

    file, (side, truths) = study.model_file(name.removesuffix("_level_3")), RARE[name]
    model, node = file["model"], file["quantity"].node
    if name == "heat_level_3":
        graph = model.graph
        graph.nodes[node].update(run=file["mesh"](3).run, cheaper=[file["mesh"](2)])
        model = sd.Model.from_networkx(graph)
    return model, sd.Failure(node, **{side: limit}), truths[limit]


def scored(estimate: Any, truth: float) -> Row:
    low, high = estimate.interval()
    return {
        "ratio": estimate.value / truth,
        "covered": low <= truth <= high,
        "calls": estimate.calls.get(estimate.quantity.node, 0),
        "cheap": sum(count for label, count in estimate.calls.items() if label.endswith("]")),
    }


def rare(name: str, limit: float, method: str, seed: int) -> Row:
    import seqdesign as sd

    model, quantity, truth = rare_problem(name, limit)
    return scored(sd.estimate(model, quantity, getattr(sd, method)(), seed=seed), truth)


def scatter(rows: list[Row]) -> float:
    return float(np.std(column(rows, "ratio"), ddof=1))


def mean(rows: list[Row], key: str) -> float:
    return float(np.mean(column(rows, key)))


def calls_cell(rows: list[Row]) -> str:
    cheap = mean(rows, "cheap")
    return f"{mean(rows, 'calls'):,.0f}" + f" + {cheap:,.0f} cheap" * bool(cheap)


def rare_cell(rows: list[Row]) -> str:
    bias = (mean(rows, "ratio") - 1) / (scatter(rows) / len(rows) ** 0.5)
    return f"{calls_cell(rows)}; {scatter(rows):.0%}; {bias:+.1f}; {mean(rows, 'covered'):.0%}"


def main() -> None:
    args = study.options(__doc__, 30, ["rare"])
    limits = [(name, limit) for name, (_, truths) in RARE.items() for limit in truths]
    results = study.run("rare", rare, [(*row, m) for row in limits for m in METHODS], args)
    table = [
        [
            f"{name}, {limit}",
            f"{RARE[name][1][limit]:.1e}",
            *(rare_cell(results[name, limit, m]) for m in METHODS),
        ]
        for name, limit in limits
    ]
    study.publish("rare", ["problem, limit", "true Pf", *METHODS], table)


if __name__ == "__main__":
    main()
