"""The surrogate of a stochastic simulator, on fixed data, against closed forms."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from seqdesign.surrogates.stochastic.shape import NORMAL, SCORES, Shape
from tests.helpers import assert_near, fixed_data, flat, standard, warned


def learned(simulate, count=400, **options):
    """Return a model that knows runs at normal inputs, widened so that they reach the tails."""
    rng = fixed_data()
    a, b = 1.6 * rng.normal(size=(2, count))
    model = flat(None, stochastic=True, **options)
    return model.condition("g", simulate(a, b, rng), at={"a": a, "b": b})


def by_the_surrogate(model, quantity):
    return sd.estimate(model, quantity, sd.SurrogateOnly(samples=2**13))


def test_the_shapes_include_the_normal_and_both_of_gumbel_s():
    assert NORMAL.values == pytest.approx(SCORES)
    assert NORMAL.information[:2, :2] == pytest.approx(np.diag([1, 2]), abs=1e-3)
    inner = np.abs(SCORES) < 5
    for skew, law in ((1, stats.gumbel_r), (-1, stats.gumbel_l)):
        expected = (law.ppf(ndtr(SCORES[inner])) - law.median()) * law.pdf(law.median()) * 2.5066
        assert Shape(np.array([skew, 0.0])).values[inner] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("side", [-1, 0, 1])
def test_the_gradient_of_a_likelihood_agrees_with_finite_differences(side):
    results, sides = np.array([-1.7, -0.3, 0.8, 3.1]), np.full(4, side)

    def found(numbers):
        residuals = (results - numbers[0]) * np.exp(-numbers[1])
        each = Shape(numbers[2:]).likelihoods(residuals, sides)
        return each._replace(logs=each.logs - numbers[1] * (side == 0))

    start, step = np.array([0, 0, 0.6, 0.2]), 0.02
    slopes = [found(start + h).logs - found(start - h).logs for h in step * np.eye(4)]
    assert found(start).slopes == pytest.approx(np.transpose(slopes) / (2 * step), abs=0.02)


def test_a_label_holds_two_over_pi_of_the_information_in_a_number():
    (information,) = NORMAL.information_between(np.zeros(1), np.zeros(1))
    assert information[0, 0] == pytest.approx(2 / np.pi)


@pytest.mark.parametrize(
    ("law", "transform"),
    [(stats.norm, np.positive), (stats.norm, np.exp), (stats.gumbel_r, np.positive)],
)
def test_the_centre_the_size_and_the_shape_are_learned(law, transform):
    def quantile(a, b, share):
        return transform(a + 0.1 * b**2 + 0.4 * np.exp(0.3 * b) * law.ppf(share))

    model = learned(lambda a, b, rng: quantile(a, b, rng.random(len(a))), 600)
    b, scores = np.meshgrid([-1.5, 1.5], [-2.0, 0.0, 2.0])
    value, std = model.predict("g", at={"a": 0.5, "b": b, "g scatter": scores})
    truth = quantile(0.5, b, ndtr(scores))
    assert (np.abs(value.numpy() - truth) < 3.5 * std.numpy()).all()
    assert (std.numpy() < 0.12 * np.ptp(truth, axis=0)).all()


def noisy_plane(a, b, rng):
    """It is normal, with a standard deviation of the root of two."""
    return 0.6 * a + 0.8 * b + rng.normal(size=len(a))


def test_the_scatter_is_an_input_of_the_design_point_and_of_the_indices():
    model = learned(noisy_plane)
    estimate = by_the_surrogate(model, sd.Failure("g", above=3))
    assert_near(estimate, ndtr(-3 / 2**0.5), sigmas=3, cov=0.3)
    assert not estimate.warnings
    assert estimate.sensitivity["g scatter"] == pytest.approx(0.5, abs=0.12)
    assert "g scatter=1." in " ".join(estimate.details().split())
    assert sd.sobol_indices(model, "g").first["g scatter"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("collapse", [np.inf, 1e10, 2.5, sd.Censored(above=2.5)])
def test_a_collapse_or_a_cap_is_a_result_past_the_others(collapse):
    def capped(a, b, rng):
        return [collapse if y > 2.5 else y for y in noisy_plane(a, b, rng)]

    estimate = by_the_surrogate(learned(capped), sd.Failure("g", above=2.4))
    assert_near(estimate, ndtr(-2.4 / 2**0.5), sigmas=3, cov=0.25)


def test_pass_or_fail_and_a_crash_are_matters_of_chance():
    truth = ndtr(-2 / 2**0.5)
    flags = learned(lambda a, b, rng: noisy_plane(a, b, rng) > 2)
    assert_near(by_the_surrogate(flags, sd.Failure("g", above=0.5)), truth, sigmas=3, cov=0.3)

    def crashing(a, b, rng):
        return np.where(noisy_plane(a, b, rng) > 2, np.nan, 9 + rng.normal(size=len(a)))

    model = learned(crashing, on_crash="failure")
    assert_near(by_the_surrogate(model, sd.Failure("g")), truth, sigmas=3, cov=0.3)


def test_states_of_damage_are_not_taken_for_a_smooth_scatter_in_silence():
    model = learned(lambda a, b, rng: 1.0 * np.digitize(noisy_plane(a, b, rng), [0, 2]), 150)
    assert warned(by_the_surrogate(model, sd.Failure("g", above=1.5)), "'g' scatters with")


def test_a_crash_that_was_never_seen_is_not_ruled_out():
    model = learned(noisy_plane, 100, on_crash="failure")
    assert warned(by_the_surrogate(model, sd.Failure("g", above=3)), "rarer than 0.03")


def test_outputs_that_share_their_scatter_do_so_in_the_model():
    def both(a, b, rng):
        shared, own = rng.normal(size=(2, len(a)))
        return {"demand": a + shared, "capacity": 3 + b + 0.8 * shared + 0.6 * own}

    model = learned(both, outputs=["demand", "capacity"])
    model.function("margin", lambda demand, capacity: capacity - demand)
    assert_near(by_the_surrogate(model, sd.Failure("margin")), ndtr(-3 / 2.4**0.5), 3, cov=0.25)


def test_a_cheaper_model_teaches_the_trend():
    rng = fixed_data()
    a, b = 1.6 * rng.normal(size=(2, 430))
    results = a + np.sin(1.5 * b) + 0.2 * rng.normal(size=430)
    model = flat(None, stochastic=True, cheaper=[sd.Fidelity()])
    alone = model.condition("g", results[:30], at={"a": a[:30], "b": b[:30]})
    helped = alone.condition("g", results[30:] + 1, at={"a": a[30:], "b": b[30:]}, fidelity=0)
    at = {"a": 0.0, "b": np.linspace(-3, 3, 25)}
    errors = [
        np.abs(m.predict("g", at=at)[0].numpy() - np.sin(1.5 * at["b"])) for m in (alone, helped)
    ]
    assert errors[1].mean() < 0.6 * errors[0].mean()


def test_a_second_mode_is_not_taken_for_a_wide_scatter():
    def two_modes(a, b, rng):
        return np.maximum(a + 0.3 * rng.normal(size=len(a)), 2.6 + 8 * (b - 2.4))

    estimate = by_the_surrogate(learned(two_modes, 200), sd.Failure("g", above=2.6))
    assert_near(estimate, 1 - ndtr(2.4) * ndtr(2.6 / 1.09**0.5), sigmas=3)


def two_peaks(a, b, rng):
    return a + np.where(rng.random(len(a)) < 0.7, -0.6, 1.4) + 0.25 * rng.normal(size=len(a))


def test_a_shape_that_does_not_fit_is_reported_and_shown():
    def outside_the_band(model):
        campaign = sd.Campaign(model, sd.Failure("g", above=3))
        ax = sd.plot.validation(campaign, "g", ax=Figure().subplots())
        return sum(len(k.get_xdata()) for k in ax.lines if k.get_label() == "outside it")

    odd = learned(two_peaks, 250)
    assert warned(by_the_surrogate(odd, sd.Failure("g", above=3)), "cannot match")
    assert outside_the_band(odd) > 60 > outside_the_band(learned(noisy_plane, 250))


def test_heavy_tails_are_reported():
    model = learned(lambda a, b, rng: a + 0.4 * rng.standard_t(3, len(a)))
    assert warned(by_the_surrogate(model, sd.Failure("g", above=3)), "'g' scatters with")


def test_an_event_that_needs_a_rarer_scatter_than_the_runs_show_says_so():
    model = learned(lambda a, b, rng: 0.1 * a + rng.normal(size=len(a)), 100)
    assert warned(by_the_surrogate(model, sd.Failure("g", above=4)), "rarer than one in 100")


def test_a_simulator_that_does_not_scatter_may_be_declared_stochastic():
    model = learned(lambda a, b, rng: 3 - 0.6 * a - 0.8 * b, 40)
    assert_near(by_the_surrogate(model, sd.Failure("g")), ndtr(-3))


def test_a_scatter_is_drawn_afresh_in_each_period():
    rng, model = fixed_data(), standard("a")
    model.time("year", range(1, 11))
    model.surrogate("g", inputs=["a", "year"], stochastic=True)
    a, years = 1.6 * rng.normal(size=500), rng.integers(1, 11, 500)
    model = model.condition("g", 0.5 * a + rng.normal(size=500), at={"a": a, "year": years})
    scores = np.linspace(-7, 7, 701)
    truth = np.average(1 - ndtr(2 - 0.5 * scores) ** 10, weights=stats.norm.pdf(scores))
    found = sd.estimate(model, sd.Failure("g", above=2), sd.SurrogateOnly(samples=1024))
    assert_near(found, truth, sigmas=3, cov=0.2)
