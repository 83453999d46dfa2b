"""Campaigns beyond the paper: any prior, fidelities, CVaR, components, batches and planning."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import study
from benchmarks.problems import SUITE, four_branch
from benchmarks.study import Row, column

HEADER = ["case", "calls", "cost", "error", "worst error", "coverage", "stopped", "CPU s"]


def scored(model: Any, quantity: Any, truth: float, stop: Any = None, **options: Any) -> Row:
    import seqdesign as sd

    start = time.process_time()
    result = sd.Campaign(model, quantity, **options).run(stop)
    low, high = result.estimate.interval()
    return {
        "cpu": time.process_time() - start,
        "calls": sum(result.estimate.calls.values()),
        "cost": result.estimate.cost,
        "error": abs(result.estimate.value / truth - 1),
        "covered": low <= truth <= high,
        "stopped": result.stopped_by in ("converged", "decided"),
        "std": result.estimate.std,
    }


def coverage(case: str, seed: int) -> Row:
    """A Weibull strength of unknown shape and scale, with censored tests and proof tests."""
    import torch

    import seqdesign as sd

    nature, model = np.random.default_rng([2, seed]), sd.Model()
    priors = {"shape": sd.LogNormal(mean=12, cov=0.25), "scale": sd.Gamma(mean=500, cov=0.08)}
    true = stats.weibull_min(
        **dict(
            zip(
                ("c", "scale"),
                (float(p.from_normal(nature.normal())) for p in priors.values()),
                strict=True,
            )
        )
    )
    for name, prior in priors.items():
        model.parameter(name, prior)
    model.random("strength", lambda shape, scale: sd.Weibull(shape=shape, scale=scale))
    model.random("load", sd.Normal(mean=100, std=10))
    model.surrogate("stress", lambda load: 2 * load + load**2 / 100, cost=0.5)
    model.function("margin", lambda strength, stress: strength - stress)

    def specimen() -> Any:
        return value if (value := true.ppf(nature.random())) < 500 else sd.Censored(above=500)

    model.measurement("specimen", of="strength", run=specimen)
    model.measurement(
        "proof",
        likelihood=lambda shape, scale: torch.distributions.Bernoulli(
            (-((420 / scale) ** shape)).exp()
        ),
        run=lambda: nature.random() < true.sf(420),
        cost=0.4,
    )
    load = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, 100, 10)
    truth = true.cdf(2 * load + load**2 / 100).mean()
    return scored(model, sd.Failure("margin"), truth, sd.Budget(experiments=16), seed=seed)


def fidelity(case: str, seed: int) -> Row:
    import seqdesign as sd

    file = study.model_file("heat")
    cheap = {"heat, level 8 alone": None, "with level 3": file["mesh"](3).run}.get(
        case, lambda a, b: 2 + np.sin(4 * a) * np.cos(3 * b)
    )
    graph = file["model"].graph
    graph.nodes["temperature"]["cheaper"] = [sd.Fidelity(cheap, cost=0.01)] if cheap else []
    return scored(sd.Model.from_networkx(graph), file["quantity"], SUITE["heat"].truth, seed=seed)


def cvar(case: str, seed: int) -> Row:
    import seqdesign as sd

    file = study.model_file("rastrigin")
    return scored(
        file["build"](0.9, [], sd.GP()),
        file["quantity"],
        18.879,
        sd.Budget(experiments=150),
        seed=seed,
    )


def components(case: str, seed: int) -> Row:
    file = study.model_file(case)
    return scored(file["model"], file["quantity"], SUITE["four_branch"].truth, seed=seed)


def planning(case: str, seed: int) -> Row:
    import seqdesign as sd

    options = {"seed": seed, "engine": sd.Engine(horizon=int(case[-1]))}
    if case.startswith("pipeline"):
        file = study.model_file("pipeline")
        file["nature"].bit_generator.state = np.random.default_rng([1, seed]).bit_generator.state
        stop = file["stop"] | sd.Budget(experiments=120)
        return scored(file["model"], file["quantity"], 1.552e-4, stop, **options)
    # A gauge with an unknown offset is of little use until it is calibrated, and calibration is
    # of no use by itself.
    nature, model = np.random.default_rng([3, seed]), sd.Model()
    wear, offset = nature.normal(0, [0.2, 2])
    model.random("load", sd.Normal(mean=0, std=1))
    model.parameter("wear", sd.Normal(mean=0, std=0.2))
    model.parameter("offset", sd.Normal(mean=0, std=2))
    model.function("margin", lambda load, wear: 3 - wear - load)
    model.function("reading", lambda wear, offset: wear + offset)
    for name, of, value, noise, cost in [
        ("gauge", "reading", wear + offset, 0.01, 4),
        ("calibration", "offset", offset, 0.01, 4),
        ("inspection", "wear", wear, 0.1, 5),
    ]:
        model.measurement(
            name,
            of=of,
            noise_std=noise,
            cost=cost,
            run=lambda v=value, s=noise: nature.normal(v, s),
        )
    stop = sd.Converged() | sd.Budget(cost=100)
    return scored(model, sd.Failure("margin"), stats.norm.sf(3 - wear), stop, **options)


def batches(case: str, seed: int) -> Row:
    """Each run sleeps for half a second."""
    import seqdesign as sd

    def slow(a: float, b: float) -> float:
        time.sleep(0.5)
        return four_branch(a, b)

    graph = study.model_file("four_branch")["model"].graph
    graph.nodes["g"]["run"] = slow
    campaign, start = (
        sd.Campaign(sd.Model.from_networkx(graph), sd.Failure("g"), seed=seed),
        time.monotonic(),
    )
    with ThreadPoolExecutor(4) as pool:
        while case == "ask(4) by hand" and not campaign.result().stopped_by:
            requests = campaign.ask(4)
            for request, value in zip(
                requests, pool.map(lambda e: slow(**e.inputs), requests), strict=True
            ):
                campaign.tell(request.id, value)
        estimate = campaign.run(executor=pool if case == "4 workers" else None).estimate
    error = abs(estimate.value / SUITE["four_branch"].truth - 1)
    return {"calls": estimate.calls["g"], "wall": time.monotonic() - start, "error": error}


CASES = {
    "coverage": ["Weibull strength"],
    "fidelity": ["heat, level 8 alone", "with level 3", "with an unrelated model"],
    "cvar": ["Rastrigin, rho 0.9"],
    "components": ["four_branch", "four_components"],
    "planning": [
        "pipeline, horizon 1",
        "pipeline, horizon 3",
        "gauge, horizon 1",
        "gauge, horizon 3",
    ],
    "batches": ["one at a time", "ask(4) by hand", "4 workers"],
}


def main() -> None:
    args = study.options(__doc__, 10, list(CASES))
    for part in args.parts:
        seeds = 10 * args.seeds if part == "coverage" else args.seeds
        results = study.run(part, globals()[part], [(case,) for case in CASES[part]], args, seeds)
        table = []
        for (case,), rows in results.items():
            median = {
                key: np.median(column(rows, key))
                for key in rows[0]
                if key not in ("covered", "stopped")
            }
            errors = [f"{np.mean(column(rows, 'error')):.2%}", f"{max(column(rows, 'error')):.2%}"]
            if part == "batches":
                table.append([case, f"{median['calls']:g}", *errors, f"{median['wall']:.1f}"])
                continue
            counts = [f"{sum(column(rows, key))}/{len(rows)}" for key in ("covered", "stopped")]
            table.append(
                [
                    case,
                    f"{median['calls']:g}",
                    f"{median['cost']:.4g}",
                    *errors,
                    *counts,
                    f"{median['cpu']:.1f}",
                ]
            )
        header = (
            ["case", "calls", "error", "worst error", "wall s"] if part == "batches" else HEADER
        )
        if part == "coverage":  # the error of a posterior that is still wide says nothing
            header, table = (
                [HEADER[i] for i in (0, 1, 5)],
                [[row[i] for i in (0, 1, 5)] for row in table],
            )
        study.publish(part, header, table)


if __name__ == "__main__":
    main()
