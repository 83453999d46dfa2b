"""Campaigns whose simulators give gradients, and the derivatives of their answers."""

import argparse
import resource
import time

import numpy as np

import seqdesign as sd
from benchmarks import differentiable, study
from benchmarks.study import Row, column

_FALSE_STOP = 0.15
_BUDGET = 120
_SLIPS = (-1.0, 1000.0, 0.001)  # factors on one derivative: a wrong sign, or a wrong unit
_CASES = {
    "truss": lambda _: differentiable.published("truss"),
    "beam on a field": lambda _: differentiable.beam(),
    "frame": lambda _: differentiable.published("frame"),
    "softening building": lambda _: differentiable.building(),
    "hidden curved modes": differentiable.hidden_curved_mode,
    "truss, one derivative wrong": lambda seed: differentiable.published(
        "truss", {f"x{seed % 10}": _SLIPS[seed % len(_SLIPS)]}
    ),
}
_STEP_RUNS, _STEP_INPUTS = 60, 100


def campaign(name: str, seed: int) -> Row:
    (model, quantity, truth), start = _CASES[name](seed), time.process_time()
    run = sd.Campaign(model, quantity, seed=seed)
    result = run.run(sd.Converged() | sd.Budget(_BUDGET))
    estimate, converged = result.estimate, result.stopped_by == "converged"
    low, high = estimate.interval()
    row = {
        "runs": len(run.experiments),
        "converged": converged,
        "error": estimate.value / truth - 1,
        "false stop": converged and abs(estimate.value / truth - 1) > _FALSE_STOP,
        "covered": low <= truth <= high,
        "warned": any("derivative" in text or "gradient" in text for text in estimate.warnings),
        "cpu": time.process_time() - start,
    }
    if name == "softening building":
        truths = differentiable.BUILDING_DERIVATIVES
        found = sd.derivatives(run.model, quantity, by=truths, seed=seed)
        row["derivatives"] = [
            [found[k].value / x - 1, abs(found[k].std / x)] for k, x in truths.items()
        ]
    return row


def step(seed: int) -> Row:
    """Time one step, with all its fits, on a response that curves in all its inputs."""
    model, names = sd.Model(), [f"x{i}" for i in range(_STEP_INPUTS)]
    for name in names:
        model.random(name, sd.LogNormal(mean=1, cov=0.2))

    def g(*x: np.ndarray) -> np.ndarray:
        return 112 - np.sum(x, 0) - np.cumsum(x, 0)[::10].std(0) / 10 - np.square(x).mean(0)

    model.surrogate("g", inputs=names)
    run, solver = sd.Campaign(model, sd.Failure("g"), seed=seed), differentiable.adjoint(g, names)
    for x in np.random.default_rng(seed).lognormal(0.05, 0.25, (_STEP_RUNS, _STEP_INPUTS)):
        run.add("g", solver(*x), inputs=dict(zip(names, x, strict=True)))
    times = []
    for _ in range(4):  # The first fits everything, and the later ones choose among all the checks.
        start = time.process_time()
        (request,) = run.ask()
        times.append(time.process_time() - start)
        run.tell(request.id, solver(*request.inputs.values()))
    return {"cpu": times, "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def _publish_campaigns(args: argparse.Namespace) -> None:
    found = study.run("gradients", campaign, [(name,) for name in _CASES], args)
    header = ["problem", "runs: median; most", "converged", "false stops", "covered"]
    header += ["error: median; worst", "gradient warned of", "CPU s"]
    lines = []
    for (name,), rows in found.items():
        runs, errors = column(rows, "runs"), np.abs(column(rows, "error"))
        counts = (sum(column(rows, key)) for key in ("converged", "false stop", "covered"))
        lines.append(
            [
                name,
                f"{np.median(runs):g}; {max(runs)}",
                *counts,
                f"{np.median(errors):.1%}; {errors.max():.1%}",
                sum(column(rows, "warned")),
                f"{np.median(column(rows, 'cpu')):.0f}",
            ]
        )
    study.publish("gradients", header, lines)
    each = np.transpose(column(found["softening building",], "derivatives"), (1, 2, 0))
    lines = [
        [
            f"`{name}`",
            f"{np.median(np.abs(errors)):.1%}; {np.abs(errors).max():.1%}",
            f"{np.median(stds):.1%}",
            (np.abs(errors) <= 1.96 * stds).sum(),
        ]
        for name, (errors, stds) in zip(differentiable.BUILDING_DERIVATIVES, each, strict=True)
    ]
    study.publish("derivatives", ["by", "error: median; worst", "stated", "covered"], lines)


def _publish_step(args: argparse.Namespace) -> None:
    args = argparse.Namespace(**vars(args) | {"seeds": 1})
    (row,) = study.run("gradient-step", step, [()], args)[()]
    line = [_STEP_RUNS, _STEP_INPUTS, f"{max(row['cpu']):.1f}", f"{row['memory']:.2f}"]
    study.publish("gradient-step", ["runs", "inputs", "CPU s", "peak GB"], [line])


def main() -> None:
    parts = {"campaigns": _publish_campaigns, "step": _publish_step}
    args = study.options(__doc__, 10, list(parts))
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
