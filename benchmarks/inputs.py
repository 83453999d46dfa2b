"""Counts, fields, copulas, calibration and proof loads, against answers found by other means."""

import cProfile
import pstats
import resource
import time
from typing import Any

import numpy as np

from benchmarks import study, trust
from benchmarks.campaigns import HEADER, scored, summary
from benchmarks.study import Row, column

MOST_RUNS, MOST_PROOFS = 150, 20
PROOF_LEVELS, STRUCTURES = (None, 7.5, 8.5, 9.5), 100
LIMITS = {"clayton": (6.1, 9.45), "gumbel": (6.1, 9.4)}
MODELS = 7  # whole ones, for each kind


def campaign(name: str, seed: int) -> Row:
    import seqdesign as sd
    from benchmarks import real_inputs as cases

    stop = sd.Converged() | sd.Budget(MOST_RUNS)
    if name == "beam on a field":
        return scored(sd.Campaign(*cases.beam(), seed=seed), cases.beam_truth(), stop)
    if name == "crack":
        file = study.model_file("crack")
        run, truth = (
            sd.Campaign(file["model"], file["quantity"], seed=seed),
            cases.crack_truth(True),
        )
        row = scored(run, truth, sd.Converged(0.03) | sd.Budget(MOST_RUNS))
        estimate = run.estimate()  # its interval is that of the event itself, from 0 to 1
        width = (
            1.96 * np.hypot(estimate.sampling_std, estimate.diagnostics["surrogate_std"]) / truth
        )
        return row | {"width": width, "covered": abs(row["error"]) <= width}
    make, truth = (
        (cases.trucks, cases.TRUCKS) if name == "a count" else (cases.impact, cases.IMPACT)
    )
    return scored(sd.Campaign(make("surrogate"), cases.G, seed=seed), truth, stop)


def copula(family: str, limit: float, seed: int) -> Row:
    import seqdesign as sd
    from benchmarks import real_inputs as cases

    truth = cases.tied_by_openturns(family, limit)
    estimate = sd.estimate(*cases.tied(family, limit), seed=seed)
    return {"truth": truth, "error": estimate.value / truth - 1, "std": estimate.std / truth}


def proof(level: float | None, seed: int) -> Row:
    import seqdesign as sd
    from benchmarks import real_inputs as cases

    model, safe = cases.proof_load(seed, level)
    stop = sd.Decided(cases.PROOF_TARGET) | sd.Budget(MOST_PROOFS)
    result = sd.Campaign(model, cases.G, seed=seed).run(stop)
    wrong = result.decision == ("above" if safe else "below")
    return {"cost": result.estimate.cost, "decided": bool(result.decision), "wrong": wrong}


def field_size(points: int, seed: int) -> Row:
    """In a process of its own, so that the peak memory is its own."""
    import seqdesign as sd
    from benchmarks import real_inputs as cases

    start = time.process_time()
    model, quantity = cases.beam(points)
    declared = time.process_time()
    sd.Campaign(model, quantity, seed=seed).run(sd.Budget(60))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"declare": declared - start, "run": time.process_time() - declared, "memory": memory}


def marginals(seed: int) -> Row:
    import seqdesign as sd
    from benchmarks.published import PUBLISHED

    profile = cProfile.Profile(time.process_time)
    profile.runcall(sd.Campaign(*PUBLISHED["frame"].model(), seed=seed).run, sd.Budget(80))
    timings: Any = pstats.Stats(profile)
    rows = timings.stats.items()
    own = (
        row[3] for (file, _, name), row in rows if file.endswith("random.py") and name == "value"
    )
    return {"share": sum(own) / timings.total_tt}


def whole(kind: str, index: int, method: str, family: int, seed: int) -> Row:
    from benchmarks.whole_inputs import KINDS

    return trust.scored_mean(KINDS[kind](index, family), method, seed)


def _whole_table(args: Any) -> list[list[object]]:
    from benchmarks.whole_inputs import KINDS

    family = 1 if "tuning" in args.parts else 0
    cases = [
        (kind, MODELS * k + i, method, family)
        for k, kind in enumerate(KINDS)
        for i in range(MODELS)
        for method in trust.METHODS
    ]
    results, table = study.run("whole-inputs", whole, cases, args, seeds=1), []
    for kind, method in [*((k, "all") for k in KINDS), *(("all", m) for m in trust.METHODS)]:
        own = (runs for c, runs in results.items() if kind == c[0] or method == c[2])
        rows = [row for runs in own for row in runs]
        table.append([kind, method, len(rows), *trust.mean_summary(rows)])
    return table


def main() -> None:
    parts = ["campaigns", "crack", "copulas", "proof", "sizes", "marginals", "whole"]
    args = study.options(__doc__, 10, parts, ["tuning"])
    for part, names in (
        ("campaigns", ["a count", "an absent load", "beam on a field"]),
        ("crack", ["crack"]),
    ):
        if part in args.parts:
            results = study.run(f"inputs-{part}", campaign, [(name,) for name in names], args)
            table = [[name, *summary(rows)] for (name,), rows in results.items()]
            study.publish(f"inputs-{part}", ["problem", *HEADER], table)
    if "copulas" in args.parts:
        cases = [(family, limit) for family, limits in LIMITS.items() for limit in limits]
        table = []
        for (family, _), rows in study.run("copulas", copula, cases, args).items():
            errors, stds = column(rows, "error"), column(rows, "std")
            shares = (f"{x:.1%}" for x in (np.mean(errors), np.std(errors, ddof=1), np.mean(stds)))
            table.append([family, f"{rows[0]['truth']:.3e}", *shares])
        study.publish("copulas", ["copula", "OpenTURNS", "mean error", "scatter", "stated"], table)
    if "proof" in args.parts:
        results = study.run("proof", proof, [(k,) for k in PROOF_LEVELS], args, STRUCTURES)
        table = [
            [level or "chosen", f"{np.mean(column(rows, 'cost')):.1f}"]
            + [sum(column(rows, key)) for key in ("decided", "wrong")]
            for (level,), rows in results.items()
        ]
        study.publish("proof", ["level", "mean tests", f"decided of {STRUCTURES}", "wrong"], table)
    if "sizes" in args.parts:
        table = []
        for points in (100, 1000, 10_000):
            ((row,),) = study.run("sizes", field_size, [(points,)], args, seeds=1).values()
            table.append(
                [
                    f"{points:,}",
                    *(f"{row[k]:.2f}" for k in ("declare", "run")),
                    round(row["memory"]),
                ]
            )
        study.publish("sizes", ["points", "CPU s to declare", "for 60 runs", "peak MB"], table)
    if "marginals" in args.parts:
        (rows,) = study.run("marginals", marginals, [()], args, min(args.seeds, 3)).values()
        share = f"{np.median(column(rows, 'share')):.0%}"
        study.publish("marginals", ["problem", "CPU time in marginals"], [["frame", share]])
    if "whole" in args.parts:
        header = ["kind", "method", "estimates", *trust.MEAN_HEADER]
        study.publish("whole-inputs", header, _whole_table(args))


if __name__ == "__main__":
    main()
