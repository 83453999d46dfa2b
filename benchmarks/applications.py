"""The last applications of two papers: the combustor's rare event, and the T-joint's CVaR."""

import functools
import itertools
import time
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize, stats

from benchmarks import study
from benchmarks.study import Row, column

JOINT_BLOCKS, JOINT_BLOCK, JOINT_LEVEL = 4, 1024, 0.99
COMBUSTORS = {2: "model", 5: "five_inputs"}
model_file = functools.cache(study.model_file)


@functools.cache
def combustor_probability(count: int, limit: float) -> float:
    """The peak rises with z1. So find where it crosses the limit, and integrate over the rest."""
    file = model_file("combustor")
    laws = list(file["INPUTS"].values())[:count]
    scores = np.linspace(-3, 7, 21)  # of z2, where failure lies
    minor = list(zip(*hermegauss(3), strict=True))
    total = 0.0
    for score, *others in itertools.product(scores, *[minor] * (count - 2)):
        u = [score, *(point for point, _ in others)]
        rest = [float(law.from_normal(x)) for law, x in zip(laws[1:], u, strict=True)]

        def excess(z: float, rest: list[float] = rest) -> float:
            return file["peak_temperature"](float(laws[0].from_normal(z)), *rest) - limit

        weight = np.prod([w / np.sqrt(2 * np.pi) for _, w in others]) * stats.norm.pdf(score)
        total += weight * stats.norm.cdf(optimize.brentq(excess, -11, 11, xtol=1e-4))
    return total * (scores[1] - scores[0])


def combustor(count: int, method: str, seed: int) -> Row:
    import seqdesign as sd

    file = model_file("combustor")
    model, quantity = file[COMBUSTORS[count]], file["quantity"]
    truth = combustor_probability(count, quantity.below)
    if method == "campaign, fine runs only":
        graph = model.graph
        graph.nodes["peak"]["cheaper"] = ()
        model = sd.Model.from_networkx(graph)
    file["interpolant"](count), file["reduced_model"](count)  # built once, and not timed
    start = time.process_time()
    kind = sd.ActiveLearning if method.startswith("campaign") else getattr(sd, method)
    estimate = sd.estimate(model, quantity, kind(), seed=seed)
    low, high = estimate.interval()
    return {
        "cpu": time.process_time() - start,
        "error": estimate.value / truth - 1,
        "covered": low <= truth <= high,
        "calls": estimate.calls,
        "cost": estimate.cost,
    }


def combustor_table(args: Namespace) -> None:
    methods = ["CrossEntropy", "MFCE", "campaign", "campaign, fine runs only"]
    results = study.run("combustor", combustor, itertools.product(COMBUSTORS, methods), args)
    table = []
    for (count, method), rows in results.items():
        errors, cost = np.array(column(rows, "error")), np.median(column(rows, "cost"))
        labels = ("peak", "peak[1]", "peak[0]")
        calls = (np.median([row["calls"].get(label, 0) for row in rows]) for label in labels)
        plain = np.median(column(results[count, "CrossEntropy"], "cost"))
        table.append(
            [
                count,
                method,
                "; ".join(f"{n:,g}" for n in calls),
                f"{errors.mean():+.1%}",
                f"{errors.std(ddof=1):.1%}",
                f"{sum(column(rows, 'covered'))}/{len(rows)}",
                f"{plain / cost:.1f}",
            ]
        )
    header = [
        "inputs",
        "method",
        "calls: fine; reduced; interpolant",
        "bias",
        "scatter",
        "coverage",
    ]
    study.publish("combustor", [*header, "times cheaper"], table)


def joint_block(seed: int) -> Row:
    file = model_file("t_joint")
    model = file["model"]
    u = stats.qmc.MultivariateNormalQMC(np.zeros(len(model.aleatory)), rng=seed).random(JOINT_BLOCK)
    inputs = type(model).from_networkx(model.graph.subgraph(model.aleatory)).evaluate(u)
    points = np.transpose([inputs[name].numpy() for name in model.aleatory])
    found: dict[str, Any] = {}
    for mesh, rows in (("COARSE", points[:100]), ("FINE", points)):
        start = time.process_time()
        found[mesh] = [file["peak_stress"](*x, elements=file[mesh]) for x in rows]
        found[f"{mesh} seconds"] = (time.process_time() - start) / len(rows)
    return found


def joint(seed: int) -> Row:
    import seqdesign as sd

    file = model_file("t_joint")
    return sd.estimate(file["model"], file["quantity"], file["method"], seed=seed).to_dict()


def joint_table(args: Namespace) -> None:
    blocks = study.run("joint-reference", joint_block, [()], args, seeds=JOINT_BLOCKS)[()]
    stresses = np.concatenate(column(blocks, "FINE"))
    truth, error = study.sample_cvar(stresses, JOINT_LEVEL)
    pairs = np.hstack([[b["COARSE"], b["FINE"][: len(b["COARSE"])]] for b in blocks])
    rows = study.run("joint", joint, [()], args)[()]
    errors = np.abs(np.divide(column(rows, "value"), truth) - 1)
    covered = sum(
        low - 2 * error <= truth <= high + 2 * error for low, high in column(rows, "interval")
    )
    seconds = (np.median(column(blocks, f"{mesh} seconds")) for mesh in ("FINE", "COARSE"))
    row = {
        f"reference CVaR ({len(stresses):,} fine runs)": f"{truth:.1f} ± {error:.1f} MPa",
        "error: mean; worst": f"{errors.mean():.2%}; {errors.max():.2%}",
        "agrees with it": f"{covered}/{len(rows)}",
        "warned": sum(map(bool, column(rows, "warnings"))),
        "correlation of the meshes": f"{np.corrcoef(pairs)[0, 1]:.2f}",
        "ms a run: fine; coarse": "; ".join(f"{1000 * s:.0f}" for s in seconds),
    }
    study.publish("joint", list(row), [list(row.values())])


def main() -> None:
    args = study.options(__doc__, 10, ["combustor", "joint"])
    for part in args.parts:
        globals()[f"{part}_table"](args)


if __name__ == "__main__":
    main()
