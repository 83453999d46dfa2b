"""The estimators against true values, against OpenTURNS, and against the papers' figures."""

import functools
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.problems import SUITE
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
PAPER_HYBRID_CALLS = {"decay_ode": [400, 600, 600], "six_lognormals": [400, 500, 500]}
# Problem, method, and the paper's mean error.
TAILS = [
    ("rastrigin", "SurrogateOnly", "0.20%"),
    ("rastrigin", "MFIS", "0.84%"),
    ("rastrigin_rho_0", "SurrogateOnly", "0.44%"),
    *(("rastrigin", f"MFIS, cheaper {i}", "-") for i in (1, 3, 4)),
    ("cross_in_tray", "SurrogateOnly", "4.95%"),
    ("cross_in_tray", "MFIS", "3.16%"),
]
CVAR = {"rastrigin": 18.879, "rastrigin_rho_0": 18.454, "cross_in_tray": -10.001}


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
        "warned": bool(estimate.warnings),
        "calls": estimate.calls.get(estimate.quantity.node, 0),
        "cheap": sum(count for label, count in estimate.calls.items() if label.endswith("]")),
    }


def rare(name: str, limit: float, method: str, seed: int) -> Row:
    import seqdesign as sd

    model, quantity, truth = rare_problem(name, limit)
    return scored(sd.estimate(model, quantity, getattr(sd, method)(), seed=seed), truth)


def hybrid(name: str, limit: float, surrogate: str, seed: int) -> Row:
    import seqdesign as sd

    (model, quantity, truth), method = rare_problem(name, limit), sd.Hybrid(surrogate=surrogate)
    full = sd.CrossEntropy(samples=method.samples, level_samples=method.level_samples)
    reference = (
        sd.estimate(model, quantity, full, seed=seed).value if surrogate == "cheaper" else truth
    )
    return scored(sd.estimate(model, quantity, method, seed=seed), reference)


def versus(name: str, library: str, seed: int) -> Row:
    problem = SUITE[name]
    if library == "seqdesign":
        import seqdesign as sd

        return scored(sd.estimate(*problem.model(), sd.CrossEntropy(), seed=seed), problem.truth)
    import openturns as ot

    def g(x: Any) -> Any:
        calls.append(len(x))
        return problem.g(*np.array(x).T)[:, None]

    calls: list[int] = []
    ot.RandomGenerator.SetSeed(seed)
    inputs = ot.RandomVector(ot.Normal(*np.transpose([moments for _, *moments in problem.inputs])))
    output = ot.CompositeRandomVector(
        ot.PythonFunction(len(problem.inputs), 1, func_sample=g), inputs
    )
    algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(
        ot.ThresholdEvent(output, ot.Less(), 0), 0.25
    )
    algorithm.setMaximumOuterSampling(1)
    algorithm.setBlockSize(2000)
    algorithm.run()
    return {
        "ratio": algorithm.getResult().getProbabilityEstimate() / problem.truth,
        "calls": sum(calls),
    }


def tail(name: str, method: str, seed: int) -> Row:
    import seqdesign as sd

    file = study.model_file(name.removesuffix("_rho_0"))
    model = file["build"](0.0) if name.endswith("_0") else file["model"]
    calls = 400 if name == "cross_in_tray" else 300
    if method == "SurrogateOnly":
        estimate = sd.estimate(
            sd.train(model, calls, seed=seed), file["quantity"], sd.SurrogateOnly(), seed=seed
        )
        return scored(estimate, CVAR[name]) | {"calls": calls}
    fidelity = int(method[-1]) - 1 if "cheaper" in method else None
    chosen = sd.MFIS(train=calls // 2, samples=calls // 2, fidelity=fidelity)
    return scored(sd.estimate(model, file["quantity"], chosen, seed=seed), CVAR[name])


def scatter(rows: list[Row]) -> float:
    return float(np.std(column(rows, "ratio"), ddof=1))


def errors(rows: list[Row]) -> np.ndarray:
    return np.abs(np.subtract(column(rows, "ratio"), 1))


def mean(rows: list[Row], key: str) -> float:
    return float(np.mean(column(rows, key)))


def calls_cell(rows: list[Row]) -> str:
    cheap = mean(rows, "cheap")
    return f"{mean(rows, 'calls'):,.0f}" + f" + {cheap:,.0f} cheap" * bool(cheap)


def rare_cell(rows: list[Row]) -> str:
    bias = (mean(rows, "ratio") - 1) / (scatter(rows) / len(rows) ** 0.5)
    return f"{calls_cell(rows)}; {scatter(rows):.0%}; {bias:+.1f}; {mean(rows, 'covered'):.0%}"


def main() -> None:
    args = study.options(__doc__, 30, ["rare", "openturns", "hybrid", "tails"])
    limits = [(name, limit) for name, (_, truths) in RARE.items() for limit in truths]
    if "rare" in args.parts:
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
    if "openturns" in args.parts:
        cases = [
            (n, k)
            for n in ("four_branch", "rp38_flat", "linear_10d")
            for k in ("seqdesign", "OpenTURNS")
        ]
        table = [
            [
                *case,
                f"{mean(r, 'calls'):,.0f}",
                f"{mean(r, 'ratio') - 1:+.1%}",
                f"{scatter(r):.1%}",
                f"{mean(r, 'calls') * scatter(r) ** 2:.1f}",
            ]
            for case, r in study.run(
                "openturns", versus, [*cases, ("hyperbola", "seqdesign")], args
            ).items()
        ]
        study.publish(
            "openturns",
            ["problem", "library", "calls", "bias", "scatter", "calls x scatter²"],
            table,
        )
    if "hybrid" in args.parts:
        cases = [
            (*row, s) for s in ("cheaper", "gp") for row in limits if row[0] in PAPER_HYBRID_CALLS
        ]
        table = [
            [
                f"{name}, {limit}",
                surrogate,
                f"{np.median(column(r, 'calls')):g}; {max(column(r, 'calls'))}",
                f"{np.median(column(r, 'cheap')):,.0f}",
                PAPER_HYBRID_CALLS[name][list(RARE[name][1]).index(limit)]
                if surrogate == "cheaper"
                else "-",
                f"{errors(r).mean():.2%}; {errors(r).max():.2%}",
            ]
            for (name, limit, surrogate), r in study.run("hybrid", hybrid, cases, args).items()
        ]
        study.publish(
            "hybrid",
            [
                "problem, limit",
                "stand-in",
                "calls: median; most",
                "cheap calls",
                "the paper's calls",
                "error: mean; worst",
            ],
            table,
        )
    if "tails" in args.parts:
        results = study.run("tails", tail, [row[:2] for row in TAILS], args)
        table = [
            [
                *case,
                calls_cell(r),
                f"{errors(r).mean():.2%}",
                paper,
                f"{mean(r, 'covered'):.0%}",
                f"{mean(r, 'warned'):.0%}",
                sum(not (x["covered"] or x["warned"]) for x in r),
            ]
            for (case, r), (_, _, paper) in zip(results.items(), TAILS, strict=True)
        ]
        study.publish(
            "tails",
            [
                "problem",
                "method",
                "calls",
                "mean error",
                "the paper's",
                "coverage",
                "warned",
                "missed with no warning",
            ],
            table,
        )


if __name__ == "__main__":
    main()
