"""Time in the model, and failure over a life as a quantity like any other."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks.scorecard.over_time import Life
from tests.helpers import assert_mean_near, assert_near, fixed_data, over_seeds

G = sd.Failure("g")
UNIT = sd.Normal(mean=0, std=1)
SCORES = np.linspace(-8, 8, 1601)
WEIGHTS = stats.norm.pdf(SCORES) * 0.01


def timed(*fresh, periods=10):
    model = sd.Model()
    model.time("year", range(1, periods + 1))
    for name in fresh:
        model.random(name, UNIT, each="year")
    return model


def wearing(kind="function", **options):
    model = timed("load")
    model.random("a", UNIT)
    getattr(model, kind)("strength", lambda a, year: 5 + 0.8 * a - 0.1 * year, **options)
    model.function("g", lambda strength, load: strength - load)
    return model


def surviving(until, start=5.0):
    """The chance of that for each of SCORES, in the wearing model."""
    return ndtr(start + 0.8 * SCORES[:, None] - 0.1 * np.arange(1, until + 1)).prod(1)


TRUTH = 1 - surviving(10) @ WEIGHTS


@pytest.mark.parametrize(
    "method",
    [None, sd.MonteCarlo(samples=100_000), sd.ImportanceSampling(), sd.SubsetSimulation()],
    ids=str,
)
def test_every_sampler_takes_failure_in_any_period(method):
    assert_near(sd.estimate(wearing(), G, method), TRUTH, cov=0.2)


def test_form_finds_the_last_period_and_its_load():
    estimate = sd.estimate(wearing(), G, sd.FORM())
    (point,) = estimate.design_points
    assert estimate.value == pytest.approx(TRUTH, rel=0.1) and point.inputs["year"] == 10
    assert point.inputs["load"] == pytest.approx(4 + 0.8 * point.inputs["a"], abs=0.01)
    assert point.alpha["load"] < -0.5 and point.alpha["a"] > 0.5 and not point.alpha["year"]


def test_until_ends_the_life_and_fix_asks_about_one_period():
    assert_near(sd.estimate(wearing(), sd.Failure("g", until=4)), 1 - surviving(4) @ WEIGHTS)
    assert_near(sd.estimate(wearing().fix(year=4), G), ndtr(-4.6 / 1.64**0.5))


@settings(max_examples=15)
@given(st.floats(-1, 6), st.floats(0.05, 2), st.sampled_from([-1, 1]))
def test_a_load_is_integrated_out_exactly(start, bend, side):
    model = timed("load", periods=3)
    model.function("g", lambda load, year: np.expm1(bend * (start + year / 4 - side * load)))
    found = sd.service_life(model, G).per_period
    truths = ndtr(-start - np.arange(1, 4) / 4)
    assert [found[year].value for year in (1, 2, 3)] == pytest.approx(truths, rel=0.02)


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (lambda a: 3.5 - a.abs(), 2 * ndtr(-3.5)),
        (lambda a: (a - 2.2).abs() - 0.1, ndtr(2.3) - ndtr(2.1)),
        (lambda a, b: 3.5 - 0.6 * a + 0.8 * b, ndtr(-3.5)),
        (lambda a, b: torch.minimum(3 - a, 3.2 - b), 1 - ndtr(3) * ndtr(3.2)),
        (lambda a, b, c: 16 - a**2 - b**2 - c**2, stats.chi2(3).sf(16)),
        (lambda a: 2.5 - a.floor(), ndtr(-3)),
    ],
    ids=["two sides", "a narrow band", "two loads", "two modes", "a sphere", "steps"],
)
def test_any_shape_of_a_period_s_failure(g, truth):
    model = timed("a", "b", "c", periods=2)
    model.function("g", g)
    assert sd.service_life(model, G).per_period[2].value == pytest.approx(truth, rel=0.07)


def test_fresh_inputs_may_be_correlated_with_each_other():
    model = timed("a", "b")
    model.correlate(["a", "b"], 0.5)
    model.function("g", lambda a, b: 6 - a - b)
    assert_near(sd.estimate(model, G), 1 - ndtr(6 / 3**0.5) ** 10)


def test_a_process_agrees_with_brute_force():
    model = timed(periods=20)
    model.field("load", UNIT, at="year", length=4)
    model.function("g", lambda load, year: 3 - 0.03 * year - load)
    years = np.arange(1, 21)
    covariance = np.exp(-(((years[:, None] - years) / 4) ** 2))
    paths = fixed_data().multivariate_normal(0 * years, covariance, 400_000, method="eigh")
    truth = (paths >= 3 - 0.03 * years).any(1).mean()
    assert sd.estimate(model, G).value == pytest.approx(truth, rel=0.06)
    drawn = model.sample(4000)["load"]
    assert np.corrcoef(drawn.T)[0] == pytest.approx(covariance[0], abs=0.07)


def test_samples_have_a_value_in_each_period():
    drawn = wearing().sample(3000)
    assert drawn["a"].shape == (3000,) and drawn["g"].shape == (3000, 10)
    assert drawn["strength"] == pytest.approx(5 + 0.8 * drawn["a"][:, None] - 0.1 * drawn["year"])
    assert abs(np.corrcoef(drawn["load"].T)[0, 1]) < 0.08


def test_survival_teaches_about_an_input_that_lasts():
    failure = sd.Failure("g", below=2.5)
    known = wearing().survived(failure, until=6)
    weights = WEIGHTS * surviving(6, 2.5) / (WEIGHTS @ surviving(6, 2.5))
    assert known.posterior("a").mean == pytest.approx(weights @ SCORES, abs=0.01)
    truth = 1 - (WEIGHTS @ surviving(10, 2.5)) / (WEIGHTS @ surviving(6, 2.5))
    assert_mean_near(sd.estimate(known, failure), truth)
    assert_near(sd.service_life(known, failure).cumulative[10], truth)
    twice = known.survived(failure, until=3)
    assert twice.posterior("a").mean == known.posterior("a").mean


def test_an_inspection_that_measures_updates_the_life():
    model = wearing()
    model.measurement("gauge", of="strength", noise_std=0.4)
    known = model.condition("gauge", 3.6, at={"year": 4})
    weights = WEIGHTS * stats.norm.pdf(3.6, 4.6 + 0.8 * SCORES, 0.4)
    assert_near(
        sd.service_life(known, G).cumulative[10], 1 - weights @ surviving(10) / weights.sum()
    )
    assert sd.Campaign(known, G).ask()[0].inputs == {"year": 4}


@pytest.mark.parametrize("solver", ["time", "history"])
@over_seeds
def test_a_campaign_learns_a_life(solver, seed):
    problem = Life(solver, 12)(fixed_data(seed))
    campaign = sd.Campaign(problem.model, G, seed=seed)
    result = campaign.run(sd.Converged() | sd.Budget(50))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, problem.truth)
    times = {e.inputs.get("age", e.period) for e in campaign.experiments}
    assert times <= {*np.arange(1, 13) / 12}


def test_a_history_goes_through_the_file_by_hand(tmp_path):
    def history(a):
        return [5 + 0.8 * a - 0.1 * year for year in range(1, 11)]

    model = timed("load")
    model.random("a", UNIT)
    model.surrogate("strength", inputs=["a"], over="year")
    model.function("g", lambda strength, load: strength - load)
    for _ in range(5):
        with sd.Campaign(model, G, path=tmp_path / "c.db") as campaign:
            (request,) = campaign.ask()
            campaign.tell(request.id, history(**request.inputs))
    campaign = sd.Campaign(model, G, path=tmp_path / "c.db")
    assert list(campaign.experiments[0].value.values()) == history(0.0)
    assert campaign.estimate().value == pytest.approx(TRUTH, rel=0.15)
    told = model.condition(
        "strength", [history(a) for a in (-4, -2, 0, 3)], at={"a": [-4, -2, 0, 3]}
    )
    median, _ = told.predict("strength", at={"a": -1, "year": 7})
    assert float(median) == pytest.approx(3.5, abs=0.05)


def test_a_sampler_runs_a_history_once_for_each_sample():
    years = np.arange(1, 11)
    model = timed("load")
    model.random("a", UNIT)
    model.surrogate(
        "fe", lambda a: {"strength": 5 + 0.8 * a - 0.1 * years}, outputs=["strength"], over="year"
    )
    model.function("g", lambda strength, load: strength - load)
    estimate = sd.estimate(model, sd.Failure("g", below=2), sd.MonteCarlo(samples=1500))
    assert estimate.calls == {"fe": 1500}
    assert_near(estimate, 1 - surviving(10, 3) @ WEIGHTS)


@over_seeds
def test_a_life_is_decided_and_checked(seed):
    campaign = sd.Campaign(wearing("surrogate"), G, seed=seed)
    assert campaign.run(sd.Decided(2 * TRUTH) | sd.Budget(40)).decision == "below"
    assert_near(sd.estimate(campaign.model, G, sd.MFIS(), seed=seed), TRUTH, cov=0.2)


def test_the_cheapest_design_that_lasts():
    model = timed("load")
    model.design_variable("d", 3, 8)
    model.random("a", UNIT)
    model.function("g", lambda d, a, year, load: d + 0.8 * a - 0.1 * year - load)
    method = sd.ImportanceSampling()
    found = sd.minimize(model, "d", constraints=[sd.Constraint(G, at_most=TRUTH)], method=method)
    assert found.feasible and 4.97 < found.design["d"] < 5.15


def test_a_model_with_time_goes_through_networkx():
    model = wearing()
    model.field("wind", UNIT, at="year", length=3)
    model.surrogate("sag", inputs=["a"], over="year")
    assert repr(sd.Model.from_networkx(model.graph)) == repr(model)


def _correlate_fresh_and_lasting():
    wearing().correlate(["a", "load"], 0.3)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: sd.Model().time("year", [3, 2]), "later than"),
        (lambda: sd.Model().time("year", 25), "must list"),
        (lambda: timed().time("day", [1]), "one too many"),
        (lambda: sd.Model().random("a", UNIT, each="year"), "model.time"),
        (lambda: timed().random("a", UNIT, each="yr"), "'year'"),
        (lambda: wearing().surrogate("s", inputs=["load"], over="year"), "Drop over="),
        (_correlate_fresh_and_lasting, "lasts"),
        (lambda: sd.estimate(wearing(), sd.Failure("g", until=4.5)), "not on the time axis"),
        (lambda: sd.estimate(wearing(), sd.Failure("a", until=4)), "does not change"),
        (lambda: sd.estimate(wearing(), sd.CVaR("g")), "fix"),
        (lambda: sd.sobol_indices(wearing(), "g"), "fix"),
        (lambda: sd.estimate(wearing().survived(G, until=10), G), "later time"),
        (lambda: wearing().survived(G, until=11), "not on the time axis"),
        (lambda: sd.service_life(wearing(), sd.VaR("g")), "needs a Failure"),
        (lambda: sd.service_life(wearing(), G, method=sd.FORM()), "until="),
    ],
)
def test_bad_input_names_its_cure(act, message):
    with pytest.raises(sd.InputError, match=message):
        act()
