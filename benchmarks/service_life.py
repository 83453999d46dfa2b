"""The curves of a life, plans of inspections and choices in money, against true values."""

import argparse
import time
from typing import Any

import numpy as np
from scipy.special import ndtr

import seqdesign as sd
from benchmarks import lives, study
from benchmarks.study import Row, column

# A name, with its model, its true curves and the most runs that it may take.
_CURVES: dict[str, tuple[Any, dict[int, Any], int | None]] = {
    "wearing bar": (lives.wearing_bar, lives.WEARING_BAR, None),
    "inspected crack": (lives.inspected_crack, lives.CRACK, None),
    "renewed crack": (lives.renewed_crack, lives.RENEWED_CRACK, None),
    "updated crack": (lambda: lives.updated(lives.inspected_crack()), lives.UPDATED_CRACK, None),
    "updated crack, a surrogate of one year": (
        lambda: lives.updated(lives.inspected_crack("surrogate")),
        lives.UPDATED_CRACK,
        60,
    ),
    "updated crack, a surrogate of the history": (
        lambda: lives.updated(lives.inspected_crack("history")),
        lives.UPDATED_CRACK,
        30,
    ),
}
_GIVEN_SCHEDULE = [(year, "inspection") for year in (5, 10, 15, 20, 25)]
_COST_OF_THE_GIVEN_SCHEDULE = 40.1
_STRUCTURES = 200
_TEST_NOISE, _TEST_COST = 1.5, 20.0
_MOST_FIXED_TESTS = 8


def curves(name: str, seed: int) -> Row:
    make, truth, budget = _CURVES[name]
    start, options = time.process_time(), {"budget": budget} if budget else {}
    life = sd.service_life(make(), lives.FAILURE, seed=seed, **options)
    pairs = [
        (curve[year], value)
        for year, values in truth.items()
        for curve, value in zip(
            (life.cumulative, life.per_period), np.atleast_1d(values), strict=False
        )
    ]
    return {
        "runs": sum(life.calls.values()),
        "converged": life.stopped_by == "converged" or budget is None,
        "error": max(abs(found.value / value - 1) for found, value in pairs),
        "covered": np.mean([f.interval()[0] <= value <= f.interval()[1] for f, value in pairs]),
        "cpu": time.process_time() - start,
    }


def plans(seed: int) -> Row:
    start, crack = time.process_time(), lives.updated(lives.inspected_crack())
    plan = sd.plan_inspections(
        crack, lives.FAILURE, list(lives.TOOLS), seed=seed, **lives.CRACK_COSTS
    )
    cpu, truth = time.process_time() - start, lives.true_cost(plan.schedule)
    given = sd.plan_inspections(
        lives.renewed_crack(),
        lives.FAILURE,
        ["inspection"],
        schedule=_GIVEN_SCHEDULE,
        seed=seed,
        **lives.RENEWAL_COSTS,
    )
    worths = [
        sd.Campaign(lives.tested_strength(noise), lives.CHOICE, seed=seed).value_of_information()
        for noise in lives.WORTHS
    ]
    return {
        "true cost": truth,
        "stated": abs(plan.expected_cost.value / truth - 1),
        "given": abs(given.expected_cost.value / _COST_OF_THE_GIVEN_SCHEDULE - 1),
        "worth": max(
            abs(rows[0]["worth"] / true - 1)
            for rows, true in zip(worths, lives.WORTHS.values(), strict=True)
        ),
        "cpu": cpu,
    }


def _risk_of_leaving(tests: int, mean_result: Any) -> Any:
    """Return the expected cost of failure, given the mean of so many tests, in closed form."""
    precision = 1.5**-2 + tests * _TEST_NOISE**-2
    mean = (10 * 1.5**-2 + tests * mean_result * _TEST_NOISE**-2) / precision
    return 1e5 * ndtr((5.5 - mean) / np.sqrt(1 + 1 / precision))


def _cost_of_a_fixed_number(tests: int) -> float:
    """Return the expected total cost of so many tests and then the best action, by quadrature."""
    scores = np.linspace(-8, 8, 4001)
    results = 10 + np.sqrt(1.5**2 + _TEST_NOISE**2 / max(tests, 1)) * scores
    best = np.minimum(_risk_of_leaving(tests, results), 500)
    return tests * _TEST_COST + np.average(best, weights=np.exp(-(scores**2) / 2))


def structure(seed: int) -> Row:
    """Draw a strength from the prior, and let a campaign test it and choose.

    The cost of a failure is averaged over what the tests leave unknown, which has the same
    mean as the cost at the true strength and far less scatter.
    """
    rng = np.random.default_rng([2, 9, seed])
    strength, results = rng.normal(10, 1.5), []

    def test() -> float:
        results.append(rng.normal(strength, _TEST_NOISE))
        return results[-1]

    model = lives.tested_strength(_TEST_NOISE, _TEST_COST, test)
    decision = sd.Campaign(model, lives.CHOICE, seed=seed).run().decision
    risk = _risk_of_leaving(len(results), np.mean(results or [0]))
    action = 500 if decision == "repair" else risk
    return {"tests": len(results), "cost": len(results) * _TEST_COST + action}


def _publish_curves(args: argparse.Namespace) -> None:
    found = study.run("lives", curves, [(name,) for name in _CURVES], args)
    header = ["life", "runs", "converged", "worst point: median; worst", "coverage", "CPU s"]
    lines = [
        [
            name,
            f"{np.median(column(rows, 'runs')):g}",
            f"{sum(column(rows, 'converged'))}/{len(rows)}",
            f"{np.median(column(rows, 'error')):.1%}; {max(column(rows, 'error')):.1%}",
            f"{np.mean(column(rows, 'covered')):.0%}",
            f"{np.median(column(rows, 'cpu')):.1f}",
        ]
        for (name,), rows in found.items()
    ]
    study.publish("lives", header, lines)


def _publish_plans(args: argparse.Namespace) -> None:
    rows = study.run("plans", plans, [()], args)[()]
    worst = {key: max(column(rows, key)) for key in rows[0]}
    lines = [
        ["the true cost of the plan for the updated crack", f"{worst['true cost']:.1f}"],
        ["the error of that plan's stated cost", f"{worst['stated']:.1%}"],
        ["CPU seconds for that plan", f"{worst['cpu']:.0f}"],
        ["the error in the cost of a given schedule, with renewal", f"{worst['given']:.1%}"],
        ["the error in the worth of a test", f"{worst['worth']:.1%}"],
    ]
    study.publish("plans", ["figure", f"worst of {len(rows)} seeds"], lines)


def _publish_choices(args: argparse.Namespace) -> None:
    rows = study.run("choices", structure, [()], args, _STRUCTURES)[()]
    costs = column(rows, "cost")
    error = np.std(costs, ddof=1) / np.sqrt(len(costs))
    fixed = [_cost_of_a_fixed_number(tests) for tests in range(_MOST_FIXED_TESTS + 1)]
    lines = [
        [
            "a campaign",
            f"{np.mean(column(rows, 'tests')):.1f}",
            f"{np.mean(costs):.0f} ± {error:.0f}",
        ],
        ["the best fixed number", int(np.argmin(fixed)), f"{min(fixed):.0f}"],
        ["no test", 0, f"{fixed[0]:.0f}"],
    ]
    study.publish("choices", ["tests are bought by", "tests", "mean total cost"], lines)


def main() -> None:
    parts = {"plans": _publish_plans, "choices": _publish_choices, "curves": _publish_curves}
    args = study.options(__doc__, 10, list(parts))
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
