"""Means, decisions, tails and sign-offs on whole models, against their exact answers."""

import math
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.study import Row, column
from benchmarks.whole_models import TEST_COST, WholeModel

METHODS = ["default", "CrossEntropy", "campaign"]
MEANS, DECISIONS = 210, 126  # whole cycles of the posteriors and the twists
CAMPAIGN_MEANS = 84  # A campaign takes forty times as long as an estimate, so it gets fewer.
MOST_EXPERIMENTS = 60
MEAN_HEADER = [
    "error",
    "stated",
    "coverage",
    "warned",
    "far off, warned",
    "far off, silent",
    "CPU s",
]
FAR_OFF = 1.5  # a factor
# Warnings that say the value itself may be wrong. That a campaign stalled is not among them.
ALARMS = (
    "outside the bounds",
    "mean itself is uncertain",
    "has not passed the checks",
    "No failure was found",
    "extrapolation",
    "rests on only about",
    "did not reach",
    "particles mixed poorly",
    "too thin",
    "read through a surrogate",
)


def _campaign(case: WholeModel, stop: Any, seed: int) -> tuple[Any, list[Any]]:
    """The result, and the results of the tests that the campaign bought."""
    import seqdesign as sd

    quantity = sd.Failure("g")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "campaign.db"
        if case.twist in ("new_goal", "new_prior"):
            model = case.model(shift=1.5 * (case.twist == "new_prior"))
            with sd.Campaign(model, quantity, seed=seed, path=path) as first:
                first.run(sd.Decided(0.3) | sd.Budget(cost=2 * TEST_COST))
        with sd.Campaign(case.model(), quantity, seed=seed, path=path) as campaign:
            result = campaign.run(stop)
            tests = [e for e in campaign.experiments if (e.name, e.state) == ("test", "done")]
    return result, list(map(case.result_of, tests))


def mean(index: int, method: str, family: int, seed: int) -> Row:
    return mean_with(index, method, family, "", seed)


def mean_with(index: int, method: str, family: int, solver: str, seed: int) -> Row:
    return scored_mean(WholeModel(index, family, solver=solver), method, seed)


def scored_mean(case: WholeModel, method: str, seed: int) -> Row:
    import seqdesign as sd

    later = []
    case.mean()
    start = time.process_time()
    if method == "campaign":
        result, later = _campaign(
            case, sd.Converged() | sd.Budget(MOST_EXPERIMENTS, 6 * TEST_COST), seed
        )
        estimate = result.estimate
    else:
        chosen = None if method == "default" else sd.CrossEntropy()
        estimate = sd.estimate(case.for_estimates(), sd.Failure("g"), chosen, seed=seed)
    cpu, truth = time.process_time() - start, case.mean(later)
    error = math.hypot(estimate.sampling_std, estimate.diagnostics.get("surrogate_std", 0))
    outside = estimate.unexplored_parts.get("bounds", 0)
    low, high = estimate.interval()
    return {
        "cpu": cpu,
        "truth": truth,
        "ratio": estimate.value / truth,
        "error": error / truth,
        "covered": abs(estimate.value - truth) <= 1.96 * error + outside,
        "in interval": low <= truth <= high,
        "alarmed": any(words in text for text in estimate.warnings for words in ALARMS),
        "outside": outside / truth,
        "warnings": list(estimate.warnings),
        "calls": sum(estimate.calls.values()),
        "kinds": [case.posterior, case.effect, case.structure, case.twist],
    }


def decidable(index: int, family: int) -> WholeModel:
    """A model with inspections, whose probability at nature's parameters is 1e-8 to 0.1."""
    for attempt in range(1000):
        case = WholeModel(index, 1000 * (1 + family) + attempt, inspected=True)
        if 1e-8 < case.at_nature() < 0.1:
            return case
    raise RuntimeError(f"no decidable model for {index}")


def decision(index: int, family: int, seed: int) -> Row:
    import seqdesign as sd

    case = decidable(index, family)
    truth = case.at_nature()
    target = truth * 3 ** np.random.default_rng([12, family, index]).uniform(-1, 1)
    start = time.process_time()
    result, _ = _campaign(
        case, sd.Decided(target) | sd.Budget(MOST_EXPERIMENTS, 12 * TEST_COST), seed
    )
    return {
        "cpu": time.process_time() - start,
        "side": "below" if truth < target else "above",
        "decision": result.decision,
        "leaning": "below" if result.estimate.value < target else "above",
        "confidence": result.confidence,
        "stopped": result.stopped_by,
        "calls": sum(result.estimate.calls.values()),
    }


def far_off(row: Row) -> bool:
    return not 1 / FAR_OFF < row["ratio"] < FAR_OFF


def mean_summary(rows: Sequence[Row]) -> list[str]:
    return [
        f"{np.median(np.abs(np.subtract(column(rows, 'ratio'), 1))):.1%}",
        f"{np.median(column(rows, 'error')):.1%}",
        f"{np.mean(column(rows, 'covered')):.1%}",
        str(sum(row["alarmed"] for row in rows)),
        str(sum(far_off(row) and row["alarmed"] for row in rows)),
        str(sum(far_off(row) and not row["alarmed"] for row in rows)),
        f"{np.median(column(rows, 'cpu')):.1f}",
    ]


def decision_summary(rows: Sequence[Row], side: str) -> list[object]:
    same = [row for row in rows if row["side"] == side]
    right = sum(row["decision"] == side for row in same)
    undecided = sum(row["decision"] is None for row in same)
    return [side, len(same), right, len(same) - right - undecided, undecided]


def main() -> None:
    args = study.options(__doc__, 1, ["means", "decisions"], ["tuning"])
    family = 1 if "tuning" in args.parts else 0
    if "means" in args.parts:
        counts = dict.fromkeys(METHODS, MEANS) | {"campaign": CAMPAIGN_MEANS}
        cases = [(index, method, family) for method in METHODS for index in range(counts[method])]
        results = study.run("means", mean, cases, args)
        table = []
        for method in METHODS:
            rows = [row for case, runs in results.items() if case[1] == method for row in runs]
            table.append([method, len(rows), *mean_summary(rows)])
        study.publish("means", ["method", "models", *MEAN_HEADER], table)
    if "decisions" in args.parts:
        results = study.run("decisions", decision, [(i, family) for i in range(DECISIONS)], args)
        rows = [row for runs in results.values() for row in runs]
        study.publish(
            "decisions",
            ["the truth is", "campaigns", "right", "wrong", "undecided"],
            [decision_summary(rows, side) for side in ("below", "above")],
        )


if __name__ == "__main__":
    main()
