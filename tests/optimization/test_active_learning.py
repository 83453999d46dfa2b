"""Design from one GP over the designs and the inputs, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

import seqdesign as sd
from benchmarks.design_problems import YOUN_CHOI_BEST, youn_choi_probabilities
from seqdesign.campaign import active_learning
from tests.helpers import flat, model_file, over_seeds, plane, standard, unknown, warned

G, LIMIT = sd.Failure("g"), 1e-3
SAFE, BETA = [sd.Constraint(G, at_most=LIMIT)], stats.norm.isf(LIMIT)


def sized(g, inputs="a", parameters="", **options):
    model = unknown(standard(*inputs), *parameters)
    model.design_variable("size", 0, 8)
    model.surrogate("g", g, inputs=["size", *inputs, *parameters], **options)
    return model


def smallest(model, constraints=SAFE, **options):
    method = options.pop("method", sd.ActiveLearning())
    return sd.minimize(model, "size", constraints=constraints, method=method, **options)


def test_behind_estimate_it_is_a_campaign(tmp_path):
    found = sd.estimate(flat(plane), G, sd.ActiveLearning(), seed=3, path=tmp_path / "c.db")
    own = sd.Campaign(flat(plane), G, seed=3).run().estimate
    assert (found.value, found.calls, found.guarantee) == (own.value, own.calls, own.guarantee)
    assert (found.method, found.cost) == ("ActiveLearning", own.cost)
    assert sd.Campaign(flat(plane), G, path=tmp_path / "c.db").result().stopped_by == "converged"


def test_its_estimate_keeps_to_the_budget_and_says_so():
    found = sd.estimate(flat(plane), G, sd.ActiveLearning(), budget=6)
    assert found.calls == {"g": 6} and warned(found, "budget") and warned(found, "not passed")


def test_its_estimate_has_the_spread_that_its_tests_leave():
    model = unknown(standard("a"), "p")
    model.function("g", lambda a, p: 3 - a - p)
    model.measurement("gauge", of="p", noise_std=0.01, run=lambda: 0.0)
    found = sd.estimate(model, G, sd.ActiveLearning())
    assert found.value == pytest.approx(stats.norm.sf(3), rel=0.05) and found.cov <= 0.05


def test_runs_are_rescued_if_a_call_with_no_path_fails(monkeypatch):
    monkeypatch.setattr(active_learning, "WORTH_RESCUING", 0.0)
    calls = []

    def g(a, b):
        calls.append((a, b))
        if len(calls) == 6:
            raise KeyboardInterrupt
        return plane(a, b)

    with pytest.raises(KeyboardInterrupt) as error:
        sd.estimate(flat(g), G, sd.ActiveLearning())
    path = error.value.__notes__[-1].split("saved in ")[1].split(". To")[0]
    found = sd.estimate(flat(g), G, sd.ActiveLearning(), path=path)
    assert len(calls) == found.calls["g"] + 1


@pytest.mark.slow
def test_youn_and_choi_from_a_few_runs_of_one_solver():
    file = model_file("youn_choi")
    found = sd.minimize(
        file["model"], "cost", constraints=file["constraints"], method=file["method"]
    )
    assert found.feasible and found.stopped_by == "converged" and found.calls["solver"] <= 60
    assert found.estimate.value < 1.003 * YOUN_CHOI_BEST
    assert max(youn_choi_probabilities(found.design)) <= stats.norm.sf(3)


def test_it_resumes_and_a_finished_search_needs_no_run(tmp_path):
    calls = []

    def g(size, a):
        calls.append((size, a))
        return size - a

    early = smallest(sized(g), path=tmp_path / "c.db", budget=6)
    assert early.stopped_by == "budget" and warned(early, "may be a better design")
    assert not early.feasible and len(calls) == 6
    found = smallest(sized(g), path=tmp_path / "c.db")
    again = smallest(sized(g), path=tmp_path / "c.db")
    assert found.feasible and BETA < found.design["size"] < BETA + 0.04
    assert again.design == found.design and again.feasible
    assert len(calls) == len(set(calls)) == again.calls["g"] < 20


def test_a_steep_second_mode_moves_the_design():
    def g(size, a):
        return min(size - a, 60 * (size - 0.4 + a))

    found = smallest(sized(g))
    size = found.design["size"]
    truth = stats.norm.sf(size) + stats.norm.sf(size - 0.4)
    assert found.feasible and 0.8 * LIMIT < truth <= LIMIT
    assert "99% chance" in found.constraints[0].guarantee


def test_runs_at_other_designs_are_no_probes_of_this_one():
    def g(size, a):
        return min(3 - a, 50 * (a + 2.5 + 2 * abs(size - 4)))

    grid = np.array([(size, a) for size in (0, 1, 7, 8) for a in np.linspace(-6, 6, 5)])
    at = {"size": grid[:, 0], "a": grid[:, 1]}
    model = sized(g).condition("g", [g(*x) for x in grid], at=at).fix(size=4)
    found = sd.Campaign(model, G).run(sd.Converged(0.1) | sd.Budget(40)).estimate
    assert found.value == pytest.approx(stats.norm.sf(3) + stats.norm.sf(2.5), rel=0.2)


def test_the_better_of_two_basins_is_found_from_the_worse():
    def g(size, a):
        return 4.5 * np.exp(-((size - 2) ** 2) / 2) + 4.5 / (1 + np.exp(3 * (5.5 - size))) - a

    found = smallest(sized(g), start={"size": 7.5})
    best = optimize.brentq(lambda size: g(size, BETA), 0, 2)
    assert found.feasible and best < found.design["size"] < best + 0.03


def test_a_solver_that_takes_only_the_design_is_run_at_the_answer():
    calls = []

    def capacity(size):
        calls.append(size)
        return size + 0.4 * np.sin(size)

    model = standard("a")
    model.design_variable("size", 0, 8)
    model.surrogate("capacity", capacity)
    model.function("g", lambda capacity, a: capacity - a)
    found = smallest(model)
    size = found.design["size"]
    assert np.abs(np.array(calls) - size).min() < 0.04 and len(calls) < 15
    assert found.feasible and not found.warnings and BETA < capacity(size) < BETA + 0.04
    curve = sd.sweep(model, G, "size", [2, 3, 4])
    truths = [stats.norm.sf(capacity(size)) for size in (2, 3, 4)]
    assert [e.value for e in curve] == pytest.approx(truths, rel=0.1) and not curve.warnings


def test_no_design_is_called_feasible_if_none_is():
    found = smallest(sized(lambda size, a: size / 4 - a))
    assert not found.feasible and warned(found, "No feasible design")
    assert found.design["size"] > 7.9 and found.calls["g"] < 25


def test_what_lies_outside_the_bounds_counts_against_a_design():
    found = smallest(sized(lambda size, a: size - a, bounds={"a": (-2.5, 2.5)}))
    assert not found.feasible and warned(found, "cannot be run") and found.calls["g"] < 30


def test_the_interval_over_a_parameter_is_kept_inside_the_limit():
    found = smallest(sized(lambda size, a, p: size - a - 0.3 * p, parameters="p"))
    assert found.feasible and BETA + 0.3 * 1.96 < found.design["size"] < BETA + 0.3 * 2.8


@over_seeds
def test_designs_at_which_the_solver_crashes_are_left(seed):
    def g(size, a):
        if size < 4:
            raise RuntimeError("no mesh")
        return size - a

    found = smallest(sized(g), retries=0, budget=60, seed=seed)
    assert found.feasible and 4 <= found.design["size"] < 4.5


@pytest.mark.slow
def test_a_crash_that_means_failure_sets_the_design():
    def g(size, a):
        if a > size - 1:
            raise RuntimeError("collapse")
        return size - a

    method = sd.ActiveLearning(stop=sd.Converged(0.1) | sd.Budget(70))
    found = smallest(sized(g, on_crash="failure"), method=method, retries=0)
    assert found.feasible and BETA + 1 < found.design["size"] < BETA + 1.3


def test_a_cvar_with_a_cheaper_model_and_workers():
    def g(size, a):
        return 10 + (size - 3) ** 2 / 4 + a * (1 + size / 8)

    cheaper = [sd.Fidelity(lambda size, a: 0.9 * g(size, a) + size / 20, cost=0.02)]
    with ThreadPoolExecutor(2) as pool:
        options = {"method": sd.ActiveLearning(), "executor": pool}
        found = sd.minimize(sized(g, cheaper=cheaper), sd.CVaR("g", 0.99), **options)
    tail = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    truth = g(found.design["size"], tail)
    assert truth < 1.002 * g(3 - tail / 4, tail) and found.stopped_by == "converged"
    assert found.estimate.value == pytest.approx(truth, rel=0.005) and found.estimate.cov < 0.005
    assert found.calls["g[0]"] and found.calls["g"] < 25


def test_the_least_probability_for_a_mass_that_only_a_solver_gives():
    model = sized(lambda size, a: size - a)
    model.surrogate("mass", lambda size: np.exp(size / 3))
    light = [sd.Constraint("mass", at_most=np.e)]
    found = sd.minimize(model, G, constraints=light, method=sd.ActiveLearning())
    size = found.design["size"]
    assert found.feasible and 2.95 < size <= 3
    assert found.constraints[0].value == pytest.approx(np.exp(size / 3), rel=1e-4)
    assert found.estimate.value == pytest.approx(stats.norm.sf(size), rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": 5}, "give budget="),
        ({"method": sd.ActiveLearning(stop=sd.Decided(1e-3))}, "takes no Decided"),
        ({"budget": 2}, "before each simulator had its initial runs"),
        ({"start": {"size": 9}}, "must lie from 0 to 8"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(sd.SeqdesignError, match=message):
        smallest(sized(lambda size, a: size - a), **options)


def test_a_design_on_a_bound_is_tried_a_little_inside_it():
    tried = []

    def loss(size, a):
        tried.append(size)
        return 10 + size + a

    found = sd.minimize(sized(loss), sd.CVaR("g"), method=sd.ActiveLearning())
    assert found.design == {"size": pytest.approx(0, abs=0.01)} and found.stopped_by == "converged"
    assert pytest.approx(0.8) in tried
    # The history holds no run that was only planned, and leaves out only the initial ones.
    credited = sum(row["calls"].get("g", 0) for row in found.history)
    assert 0 < credited == len(tried) - 6
