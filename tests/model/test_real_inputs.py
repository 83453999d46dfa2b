"""Constants, counts, data, labels and copulas, through the methods and campaigns."""

import sys

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from benchmarks import real_inputs as cases
from tests.helpers import assert_mean_near, assert_near, flat, standard, unknown, warned

G = sd.Failure("g")
DISCRETE = [(cases.trucks, cases.TRUCKS), (cases.impact, cases.IMPACT)]


def with_input(distribution):
    model = sd.Model()
    model.random("x", distribution)
    return model


# Discrete inputs


@pytest.mark.parametrize(("make", "truth"), DISCRETE)
@pytest.mark.parametrize("method", [None, sd.CrossEntropy(), sd.Hybrid()])
def test_sampling_methods_serve_discrete_inputs(make, truth, method):
    assert_near(sd.estimate(make("surrogate" if method else "function"), G, method), truth)


@pytest.mark.parametrize("method", [sd.FORM(), sd.ImportanceSampling()])
def test_methods_that_follow_slopes_refuse_them_before_any_run(method):
    with pytest.raises(sd.InputError, match=r"'k' is discrete.*CrossEntropy"):
        sd.estimate(cases.trucks("surrogate"), G, method, budget=0)


@pytest.mark.parametrize(("make", "truth"), DISCRETE)
def test_a_campaign_converges_on_them(make, truth):
    result = sd.Campaign(make("surrogate"), G).run(sd.Converged() | sd.Budget(30))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, truth, cov=0.05)


def test_a_simulator_gets_only_values_that_a_count_can_take():
    model = sd.Model()
    model.random("rate", sd.LogNormal(mean=3, cov=0.1))
    model.random("k", lambda rate: stats.poisson(rate))
    model.random("n", stats.binom(20, 0.1))
    rng = np.random.default_rng(0)  # its noise calls for twins of runs
    model.surrogate(
        "g", lambda k, n, rate: 18 - k - n - rate + 0.05 * rng.normal(), bounds={"n": (0.5, 7.5)}
    )
    campaign = sd.Campaign(model, G)
    campaign.run(sd.Budget(22))
    counts = np.array([[e.inputs["k"], e.inputs["n"]] for e in campaign.experiments])
    assert (counts % 1 == 0).all() and counts[:, 0].max() > 8
    assert (counts[:, 1].min(), counts[:, 1].max()) == (1, 7)


def scenarios(kind):
    """The one value at which it fails is rare, and lies between the others."""
    model = sd.Model()
    model.random("k", sd.Discrete([0, 1, 2], [0.6, 1e-4, 0.3999]))
    model.random("r", sd.Normal(mean=5, std=1))
    getattr(model, kind)("g", lambda r, k: r - 5 * k * (2 - k))
    return model


def test_a_rare_scenario_between_likelier_ones_is_found_or_warned_of():
    truth = 0.5e-4 + ndtr(-5)
    assert_near(sd.estimate(scenarios("function"), G), truth, cov=0.03)
    assert_near(sd.Campaign(scenarios("surrogate"), G).run().estimate, truth, cov=0.05)
    assert warned(sd.estimate(scenarios("surrogate"), G, sd.CrossEntropy()), "a rare value")


def test_a_count_takes_the_correlation_that_was_asked_for():
    model = cases.trucks("function")
    model.correlate(["k", "r"], -0.6)
    drawn = model.sample(200_000)
    assert np.corrcoef(drawn["k"], drawn["r"])[0, 1] == pytest.approx(-0.6, abs=0.005)


def test_a_discrete_parameter_and_a_counted_result():
    model = standard("a")
    model.parameter("flaws", sd.Discrete([0, 1, 2], [0.7, 0.2, 0.1]))
    model.function("g", lambda a, flaws: 4 - flaws - a)
    model.measurement("echoes", likelihood=lambda flaws: stats.poisson(0.5 + 2 * flaws))
    model.measurement("cut open", of="flaws")
    chances = np.array([0.7, 0.2, 0.1]) * stats.poisson([0.5, 2.5, 4.5]).pmf(3)
    chances /= chances.sum()
    known = model.condition("echoes", 3)
    assert known.posterior("flaws").pdf([0, 1, 2]).numpy() == pytest.approx(chances, abs=2e-3)
    assert_mean_near(sd.estimate(known, G), chances @ ndtr([-4, -3, -2]), cov=0.03)
    assert_mean_near(sd.estimate(model.condition("cut open", 2), G), ndtr(-2), cov=0.03)
    with pytest.raises(sd.InputError, match="contradicts the prior"):
        model.condition("cut open", 1.5).posterior("flaws")


# Data


def column_of_data(limit):
    data = stats.norm(30, 3).ppf((np.arange(2000) + 0.5) / 2000)
    model = with_input(sd.Empirical(data))
    model.random("load", sd.Normal(mean=limit, std=1))
    model.function("g", lambda x, load: x - load)
    return model, ndtr(limit - data).mean()


def test_data_serve_a_common_event_and_warn_of_one_beyond_them():
    model, truth = column_of_data(25)
    assert_near(estimate := sd.estimate(model, G), truth, cov=0.02)
    assert not estimate.warnings
    model, _ = column_of_data(17)
    assert warned(sd.estimate(model, G), "beyond the data of 'x'")
    result = sd.Campaign(model, G).run(sd.Decided(1e-4))
    assert result.estimate.value < 1e-5 and result.decision is None
    assert result.estimate.unexplored_parts["data"] == pytest.approx(2 / 2001)


DATA = np.random.default_rng(0).normal(size=5000)


@pytest.mark.parametrize(
    "source", [DATA, list(DATA), torch.tensor(DATA), stats.gaussian_kde(DATA), stats.ecdf(DATA)]
)
def test_data_in_place_of_a_distribution_get_one_line_that_names_empirical(source):
    with pytest.raises(sd.InputError, match="Empirical") as error:
        with_input(source)
    assert len(str(error.value)) < 120


# Constants and errors


@pytest.mark.parametrize(
    "make",
    [
        lambda: 8.0,
        lambda: sd.Normal(mean=8, std=0),
        lambda: sd.LogNormal(mean=8, cov=0),
        lambda: stats.norm(8, 0),
    ],
)
def test_a_fixed_number_as_an_input_names_constant(make):
    with pytest.raises(sd.InputError, match=r"model\.constant"):
        with_input(make())


def spanning(span):
    model = standard("a")
    model.constant("span", span, unit="m")
    model.surrogate("g", lambda span, a: span / 8 - a)
    return model


def test_a_constant_reaches_the_simulator_and_not_its_gp(tmp_path):
    with sd.Campaign(spanning(24.0), G, path=tmp_path / "c.db") as campaign:
        assert_near(campaign.run().estimate, ndtr(-3), cov=0.05)
        assert {e.inputs["span"] for e in campaign.experiments} == {24.0}
        assert sum(e.reason == "initial" for e in campaign.experiments) == 3
        assert campaign.add("g", 2.5, inputs={"a": 0.5}).inputs == {"span": 24.0, "a": 0.5}
        assert campaign.model.predict("g", at={"a": 1.0})[0] == pytest.approx(2, abs=1e-3)
    with pytest.raises(sd.CampaignFileError, match="constant 30, and a run at 24"):
        sd.Campaign(spanning(30.0), G, path=tmp_path / "c.db")


def test_a_run_at_another_value_of_a_constant_is_stored_and_flagged():
    campaign = sd.Campaign(spanning(24.0), G)
    with pytest.warns(UserWarning, match="span=25, but that is 24"):
        campaign.tell(campaign.ask()[0].id, 3.0, inputs={"span": 25})
    with pytest.raises(sd.CampaignFileError, match="Experiment 1 does not fit"):
        campaign.ask()
    campaign.cancel(1)
    assert campaign.ask()[0].id == 2


def test_a_distribution_of_ones_own_stays_finite():
    class Rayleigh(stats.rv_continuous):
        def _cdf(self, x):
            return 1 - np.exp(-(x**2))

        def _ppf(self, q):
            return np.sqrt(-np.log(1 - q))

    model = with_input(Rayleigh(a=0)())
    model.surrogate("g", lambda x: 4 - x if np.isfinite(x) else 1 / 0)
    assert sd.train(model, 4).evaluate([[9.0], [30.0]])["x"].isfinite().all()
    assert_near(sd.estimate(model, G), np.exp(-16))


def test_an_impossible_distribution_gives_its_parents_value():
    model = standard("a")
    model.random("x", lambda a: sd.LogNormal(log_mean=torch.log(a + 2), log_std=0.1))
    with pytest.raises(sd.InputError, match=r"log_mean must be finite.*a=-[23]\.\d+"):
        model.sample(1000)


def test_labels_reach_the_table_and_the_graph_and_change_no_number():
    model = sd.Model()
    model.random("wind", sd.Normal(mean=0, std=1), unit="m/s", description="<b>yearly</b> maximum")
    model.constant("span", 24, unit="m")
    model.surrogate("fe", lambda wind: [wind, 1], outputs=["s", "sag"], unit={"sag": "mm"})
    copy = sd.Model.from_networkx(model.graph)
    assert repr(copy) == repr(model) and "in mm" in repr(model) and "in m/s" in repr(model)
    assert "&lt;b&gt;yearly" in model._repr_html_()
    with pytest.raises(sd.InputError, match="unit of 'x' must be text"):
        model.constant("x", 1, unit=3)


def test_a_command_writes_a_count_as_a_whole_number(tmp_path):
    run = [sys.executable, "-c", "import sys; print(len(range(int(sys.argv[1]))))", "{{k:d}}"]
    assert sd.Command(run, inputs=["k"], folder=tmp_path)(3.0) == 3


def test_form_takes_about_three_gradients_on_a_plane_in_100_inputs():
    names = [f"x{i}" for i in range(100)]
    estimate = sd.estimate(flat(lambda *x: 3 - sum(x) / 10, names), G, sd.FORM())
    assert estimate.value == pytest.approx(ndtr(-3), rel=1e-3) and estimate.calls["g"] <= 320


def test_form_in_many_inputs_still_finds_a_second_plane_and_hints_at_curvature():
    names = [f"x{i}" for i in range(12)]
    both = flat(lambda *x: 3 - abs(sum(x) / 12**0.5 + 0.01), names)
    assert sd.estimate(both, G, sd.FORM()).value == pytest.approx(2 * ndtr(-3), rel=0.01)
    bent = flat(lambda a, *x: 3 - a + 0.01 * np.square(x).sum(), names)
    first, second = (sd.estimate(bent, G, sd.FORM(second_order=k)) for k in (False, True))
    assert first.sampling_std == pytest.approx(first.value - second.value, rel=0.02)


# Dependence


@pytest.mark.parametrize(
    ("family", "limit"), [("clayton", 6.1), ("clayton", 9.45), ("gumbel", 6.1), ("gumbel", 9.4)]
)
def test_a_copula_agrees_with_openturns(family, limit):
    estimate = sd.estimate(*cases.tied(family, limit))
    assert_near(estimate, cases.tied_by_openturns(family, limit), cov=0.015)
    assert not estimate.warnings


def test_a_copula_warns_past_its_reach_and_survives_networkx():
    model, _ = cases.tied("clayton", 13)
    assert warned(sd.estimate(model, G), "cuts off tails")
    u = torch.tensor([[0.5, -1.0]], dtype=torch.float64, requires_grad=True)
    copy = sd.Model.from_networkx(model.graph)
    assert copy.evaluate(u)["g"] == model.evaluate(u)["g"]
    assert torch.autograd.gradcheck(lambda u: model.evaluate(u)["g"], u, atol=1e-4)


class Clayton:
    """With a parameter of 1."""

    def inverse_rosenblatt(self, w):
        return np.c_[w[:, 0], 1 / (1 + (w[:, 1] ** -0.5 - 1) / w[:, 0])]


def test_any_object_with_inverse_rosenblatt_serves_a_campaign():
    model = standard("a", "b")
    model.correlate(["a", "b"], copula=Clayton())
    model.surrogate("fe", lambda a, b: [a, b], outputs=["x", "y"])
    model.function("g", lambda x, y: torch.maximum(x, y) + 3)
    assert_near(sd.Campaign(model, G).run().estimate, 1 / (2 / ndtr(-3) - 1), cov=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": ["a", "b"]}, "exactly one of"),
        ({"names": ["a", "b"], "rho": Clayton()}, "as copula="),
        ({"names": ["a", "b"], "copula": 0.5}, "no inverse_rosenblatt"),
        ({"names": ["a", "b", "c"], "copula": Clayton()}, "n x 3 array"),
        ({"names": ["a", "p"], "rho": 0.5}, "function of the parameter"),
        ({"names": ["c", "d"], "copula": Clayton()}, "'d' depends on others already"),
        ({"names": ["a", "b", "c"], "rho": -0.9}, "not positive definite, or even singular"),
    ],
)
def test_bad_dependence_is_refused(arguments, message):
    model = unknown(standard(*"abcde"), "p")
    model.correlate(["d", "e"], 0.3)
    with pytest.raises(sd.InputError, match=message):
        model.correlate(**arguments)


@pytest.mark.parametrize("marginal", [sd.Normal(mean=1, std=0.2), sd.LogNormal(mean=1, cov=0.2)])
def test_a_singular_matrix_works(marginal):
    x, model = np.linspace(0, 10, 20), sd.Model()
    for i in range(20):
        model.random(f"x{i}", marginal)
    matrix = np.exp(-(((x[:, None] - x) / 3) ** 2))
    model.correlate(model.aleatory, matrix)
    assert np.corrcoef(list(model.sample(100_000).values())) == pytest.approx(matrix, abs=0.012)


def test_perfect_correlation_works():
    model = flat(lambda a, b: 6 - a - b)
    model.correlate(["a", "b"], 1)
    assert_near(sd.Campaign(model, G).run().estimate, ndtr(-3), cov=0.05)


def test_a_measurement_of_one_parameter_teaches_its_correlated_partner():
    model = unknown(standard("a"), "p", "q")
    model.correlate(["p", "q"], 0.8)
    model.function("g", lambda a, q: 4 - a - q)
    model.measurement("test", of="p", noise_std=1)
    known = model.condition("test", 2.0)
    assert (known.posterior("q").mean, known.posterior("q").std) == pytest.approx((0.8, 0.68**0.5))
    assert_mean_near(sd.estimate(known, G), ndtr(-3.2 / 1.68**0.5), cov=0.02)


def test_parameters_in_a_copula_against_weighted_samples():
    model = unknown(sd.Model(), "p", "q")
    model.correlate(["p", "q"], copula=Clayton())
    model.function("g", lambda q: q + 2.5)
    model.measurement("test", of="p", noise_std=0.7)
    p, q = stats.norm.ppf(Clayton().inverse_rosenblatt(stats.qmc.Sobol(2, rng=0).random(2**19))).T
    weights = stats.norm(p, 0.7).pdf(-2)
    known = model.condition("test", -2.0)
    assert known.posterior("q").mean == pytest.approx(np.average(q, weights=weights), abs=0.02)
    assert_mean_near(sd.estimate(known, G), np.average(q < -2.5, weights=weights), cov=0.03)


# Nothing random


def nothing_random(kind):
    model = unknown(sd.Model(), "p", "q")
    getattr(model, kind)("g", lambda p, q: 3 - 0.6 * p - 0.8 * q)
    return model


@pytest.mark.parametrize("method", [None, sd.CrossEntropy(), sd.SubsetSimulation(), sd.FORM()])
def test_parameters_alone_give_their_posterior_probability(method):
    estimate = sd.estimate(nothing_random("function"), G, method)
    assert_mean_near(estimate, ndtr(-3), cov=0.15)
    assert estimate.epistemic_std == pytest.approx(estimate.value**0.5, rel=0.01)


def test_with_parameters_alone_a_campaign_converges_on_the_probability_and_does_not_decide():
    campaign = sd.Campaign(nothing_random("surrogate"), G)
    result = campaign.run()
    assert result.stopped_by == "converged"
    assert_mean_near(result.estimate, ndtr(-3), cov=0.05)
    assert campaign.run(sd.Decided(1e-5) | sd.Budget(30)).decision is None  # it is most likely safe


def test_with_parameters_alone_a_tail_is_that_of_the_posterior():
    estimate = sd.estimate(nothing_random("function"), sd.VaR("g", 0.99))
    assert estimate.value == pytest.approx(3 + 2.326, abs=0.03)
