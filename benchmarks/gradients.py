"""What gradients would save on the frame: each run is told with a close neighbour along each input.

Only the runs that the campaign asks for are counted. Probes get no neighbours, since they are
judged by their own results.
"""

import numpy as np

from benchmarks import study
from benchmarks.published import PUBLISHED
from benchmarks.study import Row

STEP = 0.02  # standard deviations
FIRST_RUNS = 4
MOST_RESULTS = 1950  # of the 2,000 that a surrogate holds


def campaign(seed: int) -> Row:
    import seqdesign as sd

    problem = PUBLISHED["frame"]
    steps = STEP * np.diag([law.std() for law in problem.inputs])
    engine = sd.Engine(initial=FIRST_RUNS * (len(steps) + 1))
    run, calls = sd.Campaign(*problem.model(), seed=seed, engine=engine), 0
    while len(run.experiments) < MOST_RESULTS:
        (request,) = run.ask()
        x = np.array(list(request.inputs.values()))
        run.tell(request.id, float(problem.g(*x[:, None])[0]))
        calls += 1
        for near in x + steps if request.reason != "probe" else ():
            inputs = dict(zip(request.inputs, near, strict=True))
            run.add("g", float(problem.g(*near[:, None])[0]), inputs=inputs)
        if request.reason == "probe" and run.result().stopped_by == "converged":
            break
    result = run.result()
    estimate = result.estimate
    return {
        "calls": calls,
        "converged": result.stopped_by == "converged",
        "error": estimate.value / problem.truth - 1,
        "stated": estimate.cov,
    }


def main() -> None:
    (rows,) = study.run("gradients", campaign, [()], study.options(__doc__, 3, ["frame"])).values()
    table = [
        [
            seed,
            r["calls"],
            "yes" if r["converged"] else "no",
            f"{r['error']:+.0%}",
            f"{r['stated']:.0%}",
        ]
        for seed, r in enumerate(rows)
    ]
    study.publish("gradients", ["seed", "calls", "converged", "error", "stated error"], table)


if __name__ == "__main__":
    main()
