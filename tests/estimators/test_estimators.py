from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import seqdesign as sd
from benchmarks.estimators import RARE, rare_problem
from benchmarks.problems import SUITE, four_branch
from seqdesign.estimators.correctors import FallbackCorrector
from tests.helpers import (
    assert_mean_near,
    assert_near,
    flat,
    model_file,
    over_seeds,
    plane,
    standard,
)

G = sd.Failure("g")
SAMPLERS = [
    sd.MonteCarlo(samples=50_000),
    sd.MonteCarlo(samples=2**15, sobol=True),
    sd.ImportanceSampling(),
    sd.SubsetSimulation(),
    sd.CrossEntropy(),
    sd.CrossEntropy(family="gaussian"),
    sd.MFCE(),
    sd.MFCE(train=12),
    sd.MFIS(train=12),
    sd.MFIS(train=12, fidelity=0),
]
LOWER_CVAR = 3 - stats.norm.pdf(stats.norm.isf(0.01)) / 0.01


def counted_plane():
    counts = {"g": 0, "g[0]": 0}

    def version(label, shift):
        def run(a, b):
            counts[label] += len(a)
            return plane(a, b) + shift

        return run

    return flat(
        version("g", 0),
        vectorized=True,
        cost=2,
        cheaper=[sd.Fidelity(version("g[0]", 0.2), cost=0.5)],
    ), counts


@pytest.mark.parametrize("method", SAMPLERS, ids=lambda m: type(m).__name__)
@pytest.mark.parametrize(
    ("quantity", "truth"),
    [
        (G, stats.norm.sf(3)),
        (sd.VaR("g", 0.999), 3 + stats.norm.ppf(0.999)),
        (sd.CVaR("g", 0.01, "lower"), LOWER_CVAR),
    ],
    ids=["Failure", "VaR", "CVaR"],
)
def test_every_sampler_serves_every_quantity_and_counts_its_calls(method, quantity, truth):
    model, counts = counted_plane()
    estimate = sd.estimate(model, quantity, method)
    assert_near(estimate, truth, cov=0.2)
    assert estimate.calls == {label: count for label, count in counts.items() if count}
    assert estimate.cost == 2 * counts["g"] + 0.5 * counts["g[0]"]


@pytest.mark.parametrize("name", RARE)
@over_seeds
def test_the_rarest_rows(name, seed):
    model, quantity, truth = rare_problem(name, list(RARE[name][1])[-1])
    assert_near(sd.estimate(model, quantity, sd.CrossEntropy(), seed=seed), truth)


@pytest.mark.parametrize(
    "method", [sd.CrossEntropy(), sd.ImportanceSampling(), sd.SubsetSimulation()]
)
def test_all_four_regions_are_found(method):
    assert_near(
        sd.estimate(*SUITE["hyperbola"].model(), method),
        SUITE["hyperbola"].truth,
        cov=0.4 if isinstance(method, sd.SubsetSimulation) else 0.1,
    )


def test_cross_entropy_does_not_collapse_in_sixty_dimensions():
    model = flat(lambda *x: 4 - sum(x) / 60**0.5, [f"x{i}" for i in range(60)], vectorized=True)
    estimate = sd.estimate(model, G, sd.CrossEntropy(samples=4000))
    assert_near(estimate, stats.norm.sf(4))
    assert estimate.cov < 0.15


def test_form_and_sorm_match_openturns():
    def g(a, b, c):
        return 3 - a + 0.1 * b**2 - 0.05 * c**2 + 0.08 * b * c + 0.3 * b

    function = ot.SymbolicFunction(
        ["a", "b", "c"], ["3 - a + 0.1*b^2 - 0.05*c^2 + 0.08*b*c + 0.3*b"]
    )
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(3))), ot.Less(), 0
    )
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * 3)
    reference = ot.SORM(solver, event)
    reference.run()
    expected = reference.getResult()
    first, second = (sd.estimate(flat(g, "abc"), G, sd.FORM(second_order=k)) for k in (False, True))
    assert first.reliability_index == pytest.approx(expected.getHasoferReliabilityIndex(), abs=1e-3)
    assert second.value == pytest.approx(expected.getEventProbabilityHohenbichler(), rel=0.01)
    assert list(first.sensitivity.values()) == pytest.approx(
        list(expected.getImportanceFactors()), abs=0.01
    )


def test_form_adds_regions_and_handles_a_failing_origin():
    assert sd.estimate(flat(lambda a: 3 - abs(a), "a"), G, sd.FORM()).value == pytest.approx(
        2 * stats.norm.sf(3)
    )
    assert sd.estimate(flat(lambda a: a - 1, "a"), G, sd.FORM()).value == pytest.approx(
        stats.norm.cdf(1)
    )


@pytest.mark.parametrize("options", [{}, {"band": 0.05}])
def test_hybrid_reproduces_cross_entropy_from_few_calls(options):
    model, quantity, _ = rare_problem("six_lognormals", -80)
    sizes = {"samples": 10_000, "level_samples": 2000}
    hybrid = sd.estimate(model, quantity, sd.Hybrid(**sizes, **options))
    assert hybrid.value == pytest.approx(
        sd.estimate(model, quantity, sd.CrossEntropy(**sizes)).value
    )
    assert hybrid.calls["g"] < 600


@pytest.mark.parametrize("surrogate", ["gp", sd.Chaos(order=4)])
def test_hybrid_with_its_own_surrogate(surrogate):
    model, quantity, truth = rare_problem("six_lognormals", 0)
    estimate = sd.estimate(model, quantity, sd.Hybrid(surrogate=surrogate, samples=20_000))
    assert_near(estimate, truth)
    assert estimate.calls["g"] < 600


def test_a_pole_beyond_the_limit_does_not_spoil_a_hybrid_expansion():
    problem = SUITE["cantilever"]
    method = sd.Hybrid(surrogate=sd.Chaos(order=7, interactions=2), samples=10_000)
    estimates = [sd.estimate(*problem.model(), method, seed=seed) for seed in range(3)]
    for estimate in estimates:
        assert_near(estimate, problem.truth)
    assert min(estimate.calls["g"] for estimate in estimates) < 900


@pytest.mark.parametrize(("run", "falls_back"), [((5.0, 3.0), False), ((0.0, 5.0), True)])
def test_an_overlooked_run_ends_the_trust_only_if_no_failure_lies_before_it(run, falls_back):
    def plane(v, *_):
        return v[:, 0]

    def simulator(v, *_):
        return v.max(1)

    plane.predict = lambda v: (np.zeros(len(v)), None, None)  # It takes every run to be safe.
    plane.exhausted, plane.unresolved, simulator.unresolved = False, 0.0, 0.0
    correct = FallbackCorrector(plane, simulator, (np.array([run]), np.array([5.0])))
    samples = np.array([[3.5, 0.0], [0.0, 3.5]])
    losses = correct(samples, np.ones(2), lambda _: 3.0)
    assert losses.tolist() == [3.5, 3.5 * falls_back]


def test_a_hybrid_expansion_does_not_take_a_steep_failure_mode_for_an_outlier():
    model = sd.Model()
    for name in "abcd":
        model.random(name, sd.Normal(mean=0, std=1))
    model.surrogate("g", lambda a, b, c, d: np.minimum(3.3 - a, 30 * (2.8 - b)), vectorized=True)
    truth = 1 - stats.norm.cdf(3.3) * stats.norm.cdf(2.8)
    method = sd.Hybrid(surrogate=sd.Chaos(order=3, interactions=2), samples=4000)
    assert_near(sd.estimate(model, G, method), truth)


def test_hybrid_corrects_a_biased_cheaper_model_and_warns_of_a_narrow_band():
    model, _ = counted_plane()
    assert_near(sd.estimate(model, G, sd.Hybrid(samples=4000)), stats.norm.sf(3))
    assert "Widen band" in sd.estimate(model, G, sd.Hybrid(samples=4000, band=0.05)).warnings[0]


def test_mfce_saves_calls_on_the_heat_ladder():
    model, quantity, truth = rare_problem("heat", 0.75)
    ladder, plain = (
        sd.estimate(model, quantity, method) for method in (sd.MFCE(), sd.CrossEntropy())
    )
    assert_near(ladder, truth)
    assert ladder.calls["temperature"] <= plain.calls["temperature"] / 3


@pytest.mark.parametrize("method", [sd.MFCE(), sd.MFIS(train=20, fidelity=0, samples=2000)])
def test_a_misleading_cheaper_model_is_reported_and_adds_no_bias(method):
    model = flat(lambda a, b: 2 - a, vectorized=True, cheaper=[sd.Fidelity(lambda a, b: 2 - b)])
    estimate = sd.estimate(model, G, method)
    assert_near(estimate, stats.norm.sf(2))
    assert estimate.diagnostics["correlation"] < 0.5 and "correlation" in estimate.warnings[-1]


@over_seeds
def test_mfis_checks_a_finished_campaign(seed):
    campaign = sd.Campaign(flat(four_branch), G, seed=seed)
    campaign.run()
    check = sd.estimate(campaign.model, G, sd.MFIS(), seed=seed)
    assert_near(check, 4.45733e-3)
    assert check.calls == {"g": 200} and check.cov < 0.1 and not check.warnings
    assert sd.estimate(campaign.model, G, sd.SurrogateOnly()).calls == {}


@pytest.mark.parametrize(
    "method", [sd.CrossEntropy(samples=20_000), sd.FORM(), sd.SurrogateOnly(), None]
)
@over_seeds
def test_unknown_parameters_widen_the_interval_on_a_hierarchy(method, seed):
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=0.3))
    model.surrogate("y", lambda a: 2 * a, vectorized=True)
    model.surrogate("g", lambda y, p: 3 - y / 2 + p, vectorized=True)
    estimate = sd.estimate(sd.train(model, 12), G, method, seed=seed)
    assert_mean_near(estimate, stats.norm.sf(3 / 1.09**0.5), cov=0.07)
    assert estimate.interval() == pytest.approx(
        stats.norm.sf(3 + np.array([0.588, -0.588])), rel=0.25
    )


@pytest.mark.parametrize(
    "method",
    [sd.MonteCarlo(), sd.ImportanceSampling(), sd.SubsetSimulation(samples=500), sd.CrossEntropy()],
)
@pytest.mark.parametrize(("sign", "word"), [(1, "No failure"), (-1, "certain")])
def test_impossible_and_certain_events_say_so_and_end(method, sign, word):
    estimate = sd.estimate(flat(lambda a, b: sign * (1 + a**2), vectorized=True), G, method)
    assert estimate.value == (sign < 0) and estimate.std > 0 and word in estimate.warnings[0]


def test_no_failure_in_ten_thousand():
    estimate = sd.estimate(flat(lambda a, b: 9 - a, vectorized=True), G, sd.MonteCarlo())
    assert estimate.interval()[1] == pytest.approx(2.995e-4, rel=1e-3)


def test_nan_is_an_error_that_names_the_node_and_inputs():
    with pytest.raises(ValueError, match=r"'g' returned NaN at a=[23]\..*, b="):
        sd.estimate(flat(lambda a, b: np.nan if a > 2 else 1.0), G, sd.MonteCarlo())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: sd.estimate(m, sd.CVaR("g"), sd.FORM()), "not a CVaR"),
        (lambda m: sd.estimate(m, sd.VaR("g"), sd.Hybrid()), "not a VaR"),
        (lambda m: sd.estimate(m, G, sd.MFCE()), "needs a cheaper model"),
        (lambda m: sd.estimate(m, G, sd.MFIS()), "needs a surrogate with results"),
        (lambda m: sd.estimate(m, G, sd.SurrogateOnly()), "no results yet"),
        (lambda m: sd.estimate(m, G, "mfce"), "must be an object"),
        (lambda m: sd.estimate(m, sd.Failure("h")), "no node 'h'"),
        (lambda m: sd.estimate(m, G, sd.MonteCarlo(), budget=100), "budget of 100"),
        (lambda m: sd.MonteCarlo(samples=0.5), "whole number"),
        (lambda m: sd.Hybrid(band=1, batch=5), "band for the direct"),
        (lambda m: sd.train(m, 10, fidelity=0), "no fidelity 0"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_any_call(call, message):
    calls = []
    with pytest.raises(sd.SeqdesignError, match=message):
        call(flat(lambda a, b: calls.append(a)))
    assert not calls


def test_an_executor_changes_nothing_but_the_time():
    with ThreadPoolExecutor(3) as pool:
        assert sd.estimate(flat(plane), G, executor=pool) == sd.estimate(flat(plane), G)


def test_the_default_method_is_named():
    assert sd.estimate(flat(plane), G).method == "CrossEntropy"
    assert sd.estimate(counted_plane()[0], G).method == "MFCE"


@pytest.mark.parametrize(
    ("name", "truth"), [("rastrigin", 18.879), ("cross_in_tray", -10.001), ("cantilever", 4.994e-6)]
)
def test_model_files_have_their_stated_answers(name, truth):
    file = model_file(name)
    assert_near(
        sd.estimate(file["model"], file["quantity"], sd.CrossEntropy(samples=20_000)), truth
    )
