"""The scorecard's true answers, its test of a change, and its switches."""

import pkgutil
from dataclasses import replace

import numpy as np
import pytest

import seqdesign as sd
from benchmarks.scorecard import families, running
from benchmarks.scorecard.baseline import Baseline
from benchmarks.scorecard.features import FEATURES
from benchmarks.scorecard.formulas import Formula
from benchmarks.scorecard.problem import Outcome, Problem
from benchmarks.scorecard.recipes import SHAPES, Recipe
from benchmarks.scorecard.running import GENERATED, Case, cases_of
from benchmarks.scorecard.screen import Card
from benchmarks.scorecard.switches import SWITCHES, switched
from tests.helpers import fixed_data, flat, plane

KINDS = [
    *(Recipe(shape, 3) for shape in SHAPES),
    *(Recipe("parabola", 2, (name,)) for name in FEATURES if name != "simulated gauge"),
    Recipe("knee", 2, ("hidden mode", "count", "crash")),
    Recipe("series", 4, ("scenarios", "cheaper model", "outputs")),
    Recipe("kink", 2, ("VaR", "hidden mode")),
    Recipe("wave", 2, ("CVaR", "count")),
    Formula("sum", 3),
    Formula("product", 4),
    *(kind for kind in families.FAMILIES["scatter"] if kind.feature != "cheaper model"),
]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_true_answer_agrees_with_plain_sampling_of_its_simulator(kind):
    problem = kind(fixed_data(1), distance=1.8)
    model = problem.model
    if "theta" in model.graph:
        read = model.graph.nodes["test"]["run"]
        model = model.condition("test", [read() for _ in range(400)])
    found = sd.estimate(model, problem.quantity, sd.MonteCarlo(samples=40_000), retries=0)
    # The rounded result reaches the limit half a step before the response does.
    allowed = 0.3 * problem.truth if "rounding" in str(kind) else 4 * found.std
    assert found.value == pytest.approx(problem.truth, abs=allowed)


def test_any_combination_makes_a_problem():
    rng = np.random.default_rng(0)
    recipes = [families.combination(rng) for _ in range(40)]
    assert len(set(recipes)) > 25
    assert all(0 < recipe(rng).truth < np.inf for recipe in recipes)


def test_a_wrong_stop_and_a_wrong_decision_are_false_stops():
    right = Problem(flat(plane), sd.Failure("g"), 1.35e-3)
    result = right.run(seed=0)
    assert not right.outcome(result).false_stop and right.outcome(result).finished
    wrong = replace(right, truth=2e-3).outcome(result)
    assert wrong.false_stop and not wrong.covered
    decision = replace(right, goal=sd.Decided(1e-2))
    result = decision.run(seed=0)
    assert not decision.outcome(result).false_stop
    assert replace(decision, truth=2e-2).outcome(result).false_stop


def test_the_baseline_holds_every_problem_of_the_fixed_draw_and_of_fresh_ones():
    outcomes = Baseline.read().outcomes
    assert outcomes.keys() == {case.key for case in cases_of(running.FAMILIES, 0)}
    assert all(0 in by_draw and len(by_draw) >= 2 for by_draw in outcomes.values())


def simulated(draw, rng, runs=1.0, error=1.0, false_stops=0.002):
    """Return outcomes that scatter about as real ones do, with these factors on two figures."""
    outcomes = {}
    for case in cases_of(GENERATED, draw):
        cost, score = 30 * rng.lognormal(0, 0.2), 0.7 * error * rng.normal()
        outcomes[case] = Outcome(
            finished=rng.random() < 0.95,
            false_stop=rng.random() < false_stops,
            covered=abs(score) < 1.96,
            error=0.03 * score,
            stated=0.03,
            runs=runs * cost,
            cpu=cost / 10,
        )
    return outcomes


@pytest.fixture(scope="module")
def baseline():
    baseline, rng = Baseline(), fixed_data()
    for draw in range(4):
        baseline.add(simulated(draw, rng))
    return baseline


def test_chance_alone_seldom_fails_the_scorecard(baseline):
    rng = fixed_data(1)
    assert sum(bool(Card(simulated(99, rng), baseline).worse) for _ in range(20)) <= 2


@pytest.mark.parametrize(
    ("change", "figure"),
    [
        ({"runs": 1.12}, "runs (all)"),
        ({"error": 2.0}, "error/stated (all)"),
        ({"error": 2.0}, "coverage (all)"),
        ({"false_stops": 0.06}, "false stops (all)"),
    ],
)
def test_a_real_change_fails_it(baseline, change, figure):
    assert figure in Card(simulated(99, fixed_data(2), **change), baseline).worse


def test_an_improvement_passes(baseline):
    assert Card(simulated(99, fixed_data(2), runs=0.7, error=0.5), baseline).worse == []


def test_one_problem_that_takes_far_more_runs_is_named(baseline):
    case = Case("smooth", 3)
    outcome = replace(baseline.outcomes[case.key][0], runs=165.0)
    (line,) = Card({case: outcome}, baseline).news()
    assert line.startswith("smooth 3 (parabola in 4, bent) took 165 runs")


def test_a_baseline_survives_its_file(baseline, tmp_path):
    baseline.write(tmp_path / "baseline.jsonl")
    read = Baseline.read(tmp_path / "baseline.jsonl")
    before, after = (each.outcomes["noise 2"][3] for each in (baseline, read))
    assert read.commits == baseline.commits
    assert (after.runs, after.error) == pytest.approx((before.runs, before.error), rel=1e-3)
    assert (after.finished, after.covered) == (before.finished, before.covered)


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_replaces_names_that_exist_and_puts_them_back(name):
    def present():
        return [pkgutil.resolve_name(f"seqdesign.{path}") for path in SWITCHES[name].replacements]

    before = present()
    with switched([name]):
        assert all(new != old for new, old in zip(present(), before, strict=True))
    assert present() == before
    assert {*SWITCHES[name].families} <= {*running.FAMILIES}


def test_a_switch_reaches_the_campaign():
    usual, without = (running.run_case(Case("smooth", 0, 0, off)) for off in ((), ("corners",)))
    assert without.runs < usual.runs - 2


def test_an_outcome_with_numpy_values_is_stored(tmp_path):
    baseline = Baseline()
    baseline.add({Case("noise", 2): Outcome(covered=np.True_, right=np.False_)})
    baseline.write(tmp_path / "baseline.jsonl")
    (outcome,) = Baseline.read(tmp_path / "baseline.jsonl").outcomes["noise 2"].values()
    assert outcome.covered is True and outcome.right is False
