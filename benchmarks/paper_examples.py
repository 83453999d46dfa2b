"""The four examples of Agrell and Dahl (2021): at our defaults, and with the paper's settings."""

import resource
import time

import numpy as np

from benchmarks import study
from benchmarks.study import Row, column

TRUTH = {
    "one_dimensional": 2.32407e-2,
    "rp38": 8.0505e-3,
    "four_branch": 4.45733e-3,
    "pipeline": 1.552e-4,
}
PAPER_CALLS = {"one_dimensional": 4, "rp38": 12, "four_branch": 48, "pipeline": 36}
# The paper's prior mean, kernel variance and length scales for each surrogate. It gives no units
# for the pipeline's length scales of 1: they are taken as multiples of each input's size.
PRIORS = {
    "one_dimensional": {"g": (-0.5, 0.1, [0.5])},
    "rp38": {"y2": (1.0, 0.03, [20.0]), "z1": (5.0, 2.0, [0.5, 0.5])},
    "four_branch": {"g": (-1.0, 1.0, [3.0, 3.0])},
    "pipeline": {"capacity": (-10.0, 100.0, [20.0, 545.0, 200.0, 1.0])},
}
COSTS = {
    "burst_test": 1.1,
    "inspection_coarse": 1.11,
    "inspection_medium": 1.12,
    "inspection_fine": 1.13,
}


def campaign(name: str, settings: str, seed: int) -> Row:
    import gpytorch
    import torch

    import seqdesign as sd

    file = study.model_file(name)
    model, options = file["model"], {}
    if "nature" in file:  # each seed also gets its own lab and inspection results
        file["nature"].bit_generator.state = np.random.default_rng([1, seed]).bit_generator.state
    if settings != "default":
        graph = model.graph
        for node, (mean, variance, lengths) in PRIORS[name].items():
            kernel = gpytorch.kernels.ScaleKernel(
                gpytorch.kernels.MaternKernel(2.5, ard_num_dims=len(lengths))
            )
            kernel.outputscale, kernel.base_kernel.lengthscale = variance, torch.tensor(lengths)
            graph.nodes[node]["gp"] = sd.GP(
                kernel=kernel, mean=mean, fit="mle" if name == "rp38" else "fixed"
            )
        for node in COSTS.keys() & graph.nodes:
            graph.nodes[node]["cost"] = COSTS[node]
        model = sd.Model.from_networkx(graph)
        engine = sd.Engine(
            samples=10_000, kept=1000, tau=3, cost_rule="product", initial=1, guards=False
        )
        options = {"engine": engine, "criterion": "H1" if name == "one_dimensional" else "H3"}
    stop = (sd.Decided(target=1e-3) if name == "pipeline" else sd.Converged()) | sd.Budget(
        experiments=100
    )
    stop = file.get("stop") if settings == "default" else stop
    run = sd.Campaign(model, file["quantity"], seed=seed, **options)
    start = time.process_time()
    result = run.run(stop)
    calls, (low, high) = result.estimate.calls, result.estimate.interval()
    return {
        "step": (time.process_time() - start) / sum(calls.values()),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "calls": sum(calls.values()),
        "cost": result.estimate.cost,
        "stopped": result.stopped_by in ("converged", "decided"),
        "error": abs(result.estimate.value / TRUTH[name] - 1),
        "covered": low <= TRUTH[name] <= high,
        "below": result.decision == "below",
        "kinds": len({label.split("_")[0] for label in calls}),
    }


def outcome(name: str, rows: list[Row]) -> str:
    if name != "pipeline":
        errors = column(rows, "error")
        return f"error {np.median(errors):.1%} (worst {max(errors):.0%})"
    below, kinds = sum(column(rows, "below")), column(rows, "kinds").count(3)
    cost = np.median(column(rows, "cost"))
    return f"below 1e-3 in {below}, all three kinds in {kinds}, cost {cost:.0f}"


def main() -> None:
    args = study.options(__doc__, 10, ["default", "paper"])
    for part in args.parts:
        cases = [(name, part) for name in TRUTH]
        seeds = args.seeds if part == "default" else min(args.seeds, 5)
        table = [
            [
                name,
                f"{np.median(column(rows, 'calls')):g}",
                PAPER_CALLS[name],
                f"{sum(column(rows, 'stopped'))}/{len(rows)}",
                outcome(name, rows),
                f"{np.mean(column(rows, 'covered')):.0%}",
                f"{np.median(column(rows, 'step')):.3f}",
                f"{max(column(rows, 'memory')):.0f}",
            ]
            for (name, _), rows in study.run(
                f"examples-{part}", campaign, cases, args, seeds
            ).items()
        ]
        header = [
            "problem",
            "calls",
            "the paper's",
            "stopped",
            "result",
            "coverage",
            "CPU s a step",
            "peak MB",
        ]
        study.publish(f"examples-{part}", header, table)


if __name__ == "__main__":
    main()
