"""Every property of a solver is found whatever other properties it has. These are fits alone."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import seqdesign as sd
from benchmarks.botorch_models import fitted as fitted_by_botorch
from benchmarks.real_solvers import wobble
from seqdesign.model.model import state_of
from seqdesign.surrogates.transforms import Power, Reciprocal
from tests.helpers import fixed_data, flat, standard, warned

NOISE, STEP = 0.03, 0.1
FORMS = {
    "smooth": lambda a, b: 3 - a + 0.1 * b**2,
    "kinked": lambda a, b: np.minimum(3 - a + 0.02 * b**2, 2 * (2 - b) + 0.5 * a),
    "jumping": lambda a, b: 3 - a + 0.3 * b - 2.5 * (b > 1),
}
RESULTS = {
    "exact": lambda y, a, b: y,
    "noisy": lambda y, a, b: y + NOISE * np.vectorize(wobble)(0, a, b),
    "rounded": lambda y, a, b: STEP * np.round(y / STEP),
}


def conditioned(g, x, model=None, **options):
    at = dict(zip("abc", x.T, strict=False))
    return (model or flat(None, list(at))).condition("g", g(*x.T), at=at, **options)


def fitted(g, x, model=None):
    return state_of(conditioned(g, x, model)).predictor("g")


@pytest.mark.parametrize("cheaper", [False, True], ids=["alone", "cheaper"])
@pytest.mark.parametrize("collapses", [False, True], ids=["standing", "collapse"])
@pytest.mark.parametrize("results", RESULTS)
@pytest.mark.parametrize("form", FORMS)
def test_all_that_is_there_is_found_and_nothing_else(form, results, collapses, cheaper):
    def g(a, b):
        y = RESULTS[results](FORMS[form](a, b), a, b)
        return np.where(collapses & (a + b < -3.5), -np.inf, y)

    rng, model = fixed_data(), flat(None, cheaper=[sd.Fidelity(FORMS[form])] * cheaper)
    runs, cheap_runs, fresh = np.split(rng.uniform(-3.5, 3.5, (490, 2)), [60, 90])
    if cheaper:
        coarse = lambda a, b: 0.9 * FORMS[form](a, b) + 0.2 * np.sin(a)  # noqa: E731
        model = conditioned(coarse, cheap_runs, model, fidelity=0)
    predictor = fitted(g, runs, model)
    found = predictor.findings

    assert found.kinked == (form == "kinked")
    assert any("jumps by about 2." in remark for remark in found.remarks) == (form == "jumping")
    assert len(predictor.boundaries) == collapses + (form == "jumping")
    assert found.step == pytest.approx(STEP * (results == "rounded"))
    if results == "noisy":
        assert NOISE / 1.6 < found.noise_found < 1.6 * NOISE and found.rough_error
    else:
        assert not found.noise_found

    clear = fresh[(fresh.sum(1) > -2.5) & (np.abs(fresh[:, 1] - 1) > 0.6)]
    median, std = (part.numpy() for part in predictor.predict(torch.as_tensor(clear)))
    errors = np.abs(median - FORMS[form](*clear.T))
    assert np.quantile(errors, 0.9) < (0.005 if results == "exact" else 0.04)
    assert np.mean(errors < 3 * std + 1e-3) > 0.85


@pytest.mark.parametrize("noise_std", [1e-6, 0.02])
def test_a_declared_noise_hides_no_kink(noise_std):
    def g(a, b):
        return FORMS["kinked"](a, b) + noise_std * np.vectorize(wobble)(0, a, b)

    runs = fixed_data().uniform(-3.5, 3.5, (50, 2))
    found = fitted(g, runs, flat(None, noise_std=noise_std)).findings
    assert found.kinked and not found.noise_found and found.rough_error == (noise_std > 1e-3)


def test_a_tiny_declared_noise_hides_no_rounding_and_a_matching_one_stands_for_it():
    def g(a, b):
        return RESULTS["rounded"](FORMS["smooth"](a, b), a, b)

    runs = fixed_data().uniform(-3, 3, (20, 2))
    steps = [fitted(g, runs, flat(None, noise_std=s)).findings.step for s in (1e-6, 0.029)]
    assert steps == pytest.approx([STEP, 0])


def test_a_runaway_keeps_the_noise_that_was_found():
    def g(a, b):
        left = 3 - 0.6 * a - 0.8 * b + 0.02 * np.vectorize(wobble)(0, a, b)
        return np.where(left > 0, 1 / left, np.inf)

    runs = fixed_data().uniform(-4, 4, (60, 2))
    repeats = [[1.5, 2], [1.51, 2.01], [2.5, 1], [2.51, 1.01]]  # A campaign makes such pairs.
    predictor = fitted(g, np.vstack([runs, repeats]))
    assert predictor.findings.noise_found and not predictor.boundaries


TRANSFORMS = {
    "exponential": lambda m: np.expm1(2 * m),
    "cube": lambda m: m**3,
    "reciprocal": lambda m: 1 / (9 - m),
    "falling exponential in other units": lambda m: 40 - 1e-3 * np.exp(-1.5 * m),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_steep_map_of_a_simple_margin_is_undone(name):
    def g(a, b, c):
        return TRANSFORMS[name](2 - (a + b + c) / 3**0.5)

    runs, fresh = np.split(2 * fixed_data().normal(size=(220, 3)), [20])
    # These lie on the limit state.
    fresh = (fresh - fresh.mean(1, keepdims=True)) / 2 + 2 / 3**0.5
    median, _ = fitted(g, runs).predict(torch.as_tensor(fresh))
    ends = sorted(TRANSFORMS[name](np.array([-0.1, 0.1])))
    assert (ends[0] < median.numpy()).all() and (median.numpy() < ends[1]).all()


def test_no_map_makes_a_value_impossible():
    predictor = fitted(lambda a, b: np.exp(2 * a + b), 1.5 * fixed_data().normal(size=(20, 2)))
    values = torch.tensor([-1e3, -1.0, 0.0, 1e-3, 1.0, 1e9], dtype=torch.float64)
    output_map = predictor.output_map()
    assert output_map.from_latent(output_map.to_latent(values)) == pytest.approx(
        values, 1e-12, 1e-9
    )


@pytest.mark.parametrize("offset", [0, 1e5, 1e8])
@pytest.mark.parametrize("step", [0, 0.002])
def test_an_offset_is_not_taken_for_rounding_and_hides_none(offset, step):
    def g(a, b):
        y = offset + 0.006 * a + 0.008 * b
        return step * np.round(y / step) if step else y

    assert fitted(g, fixed_data().normal(size=(12, 2))).findings.step == pytest.approx(step)


def test_an_offset_changes_neither_the_probability_nor_the_indices():
    model = sd.train(flat(lambda a, b: 1e8 + 0.006 * a + 0.008 * b), 12)
    estimate = sd.estimate(model, sd.Failure("g", above=1e8 + 0.03), sd.SurrogateOnly())
    assert estimate.value == pytest.approx(1.350e-3, rel=0.05) and not estimate.warnings
    assert sd.sobol_indices(model, "g").first == pytest.approx({"a": 0.36, "b": 0.64}, abs=0.01)


@pytest.mark.parametrize(
    ("g", "is_marker"),
    [
        (lambda a, b: np.where(b > 0.5, -1.0, 1.3 - a), True),
        (lambda a, b: np.maximum(0.0, 0.5 - a + 0.1 * b**2), False),
    ],
    ids=["marker", "cut off"],
)
def test_a_marker_among_real_results_is_told_from_a_response_that_is_cut_off(g, is_marker):
    remarks = fitted(g, fixed_data().normal(size=(60, 2))).findings.remarks
    assert any("marker" in remark for remark in remarks) == is_marker


def test_an_infinite_output_may_feed_another_surrogate():
    model = standard("a", "b")
    model.surrogate("y", lambda a: np.inf if a > 3 else 2 * a + 5)
    model.surrogate("g", lambda y, b: 20 - y - 3 * b)
    a, (y, b) = np.r_[-3:2.9:8j, 2.98, 3.02, 3.5, 4, 5], fixed_data().uniform(-4, 4, (2, 20))
    model = model.condition("y", np.where(a > 3, np.inf, 2 * a + 5), at={"a": a})
    model = model.condition("g", 15 - 2 * y - 3 * b, at={"y": 5 + 2 * y, "b": b})
    estimate = sd.estimate(model, sd.Failure("g"), sd.SurrogateOnly(samples=8192))
    assert estimate.value == pytest.approx(1.362e-3, rel=0.2)


def test_a_new_specimen_is_predicted_no_more_surely_than_whole_specimens_are():
    rng, scores = fixed_data(), []
    specimen, speed = np.repeat(np.arange(12), 12), np.tile(np.linspace(-2, 2, 12), 12)
    for _ in range(12):
        sizes = rng.uniform(-1.7, 1.7, (16, 2))  # The last four specimens are new.
        factors = (1 + 0.1 * sizes[:, 0]) * (1 + 0.04 * rng.normal(size=16))
        runs = np.c_[sizes[specimen], speed]
        predictor = fitted(lambda a, b, c, k=factors[specimen]: k * np.exp(0.6 * c), runs)
        median, std = predictor.predict(torch.as_tensor(np.c_[sizes[12:], np.zeros(4)]))
        scores += list(np.abs(median.numpy() - factors[12:]) / std.numpy())
    assert np.mean(np.less(scores, 2)) >= 0.85


def test_a_full_grid_is_not_taken_for_groups():
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 4)] * 3), -1).reshape(-1, 3)
    assert fitted(lambda a, b, c: np.sin(a) + b * c, grid).between_groups is None


@pytest.mark.parametrize("data", range(4))
def test_a_piece_that_is_a_plane_to_within_rounding_keeps_its_evidence(data):
    def g(a, b):
        return FORMS["kinked"](a, b) + 1e-6 * np.vectorize(wobble)(0, a, b)

    assert fitted(g, fixed_data(data).uniform(-3.5, 3.5, (50, 2))).findings.kinked


def test_a_cheaper_model_may_lack_an_output():
    model, cheaper = standard("a", "b"), [sd.Fidelity(lambda a, b: {"p": a + 0.1}, 0.5)]
    model.surrogate("solver", lambda a, b: {"p": a, "q": b}, outputs=["p", "q"], cheaper=cheaper)
    model.function("g", lambda p, q: 3 - np.maximum(p, q))
    result = sd.Campaign(model, sd.Failure("g")).run(sd.Converged() | sd.Budget(60))
    assert result.stopped_by == "converged"
    assert result.estimate.value == pytest.approx(2.70e-3, rel=0.15)


@given(
    st.sampled_from([0, 1 / 3, 1 / 2, 1, -1]),
    st.floats(-100, 100),
    st.floats(0.01, 10),
    st.lists(st.floats(-300, 300), min_size=1, max_size=5),
)
def test_a_transform_is_undone_by_its_inverse_and_has_the_slope_it_states(kind, centre, near, y):
    centre, near, y = (torch.tensor(a, dtype=torch.float64) for a in (centre, near, y))
    is_a_power = abs(kind) < 1
    transform = (
        Power(centre, near, kind) if is_a_power else Reciprocal(centre, near, 9 * near, kind)
    )
    mapped = transform.forward(y.requires_grad_())
    (slopes,) = torch.autograd.grad(mapped.sum(), y)
    assert torch.allclose(transform.inverse(mapped), y, atol=1e-6)
    assert torch.allclose(transform.log_slope(y), slopes.log(), atol=1e-6)


def test_a_jump_may_change_its_height_and_its_sign():
    def g(a, b):
        return np.where(b > 0.5, 2 + a, 2 - 0.5 * a - b)

    runs, fresh = np.split(fixed_data().uniform(-3, 3, (450, 2)), [50])
    predictor, x = fitted(g, runs), torch.as_tensor(fresh)
    errors = np.abs(predictor.median(x).numpy() - g(*fresh.T))
    assert errors[np.abs(fresh[:, 1] - 0.5) > 0.4].max() < 0.01
    quantiles = predictor.value(x, torch.linspace(-3, 3, 13, dtype=x.dtype)[:, None])
    assert (quantiles.diff(dim=0) > -0.01).all() and (quantiles.diff(dim=0) > 1).any()


@pytest.mark.parametrize("signs", [(1, 1), (1, -1)])
def test_a_few_ruined_results_do_not_spoil_the_rest(signs):
    runs, fresh = np.split(fixed_data().uniform(-3, 3, (230, 2)), [30])
    y = FORMS["smooth"](*runs.T)
    y[np.argsort(runs[:, 0])[-2:]] = np.multiply(signs, [700, 900])
    fresh = fresh[fresh[:, 0] < 1]
    median = fitted(lambda a, b: y, runs).median(torch.as_tensor(fresh)).numpy()
    assert np.abs(median - FORMS["smooth"](*fresh.T)).max() < 0.02


def test_the_region_of_a_marker_among_real_results_counts_as_unexplored():
    def g(a, b):
        return np.where(b > 0.524, -1.0, 1.28 - a)

    model = conditioned(g, fixed_data().normal(size=(60, 2)))
    estimate = sd.estimate(model, sd.Failure("g"), sd.SurrogateOnly())
    assert estimate.value == pytest.approx(0.1, rel=0.1) and warned(estimate, "no result")
    assert estimate.unexplored_parts["markers"] == pytest.approx(0.3, abs=0.05)
    campaign = sd.Campaign(
        conditioned(g, fixed_data().normal(size=(60, 2)), flat(g)), sd.Failure("g")
    )
    result = campaign.run(sd.Converged() | sd.Budget(25))
    assert result.stopped_by == "stalled" and warned(result.estimate, "where it gives no result")


@pytest.mark.parametrize(
    "g",
    [
        lambda a, b, c: (8 + a) * np.exp(-0.07 * c) * (1 / (20 + b) + 0.1 * np.exp(-0.04 * c)),
        lambda a, b, c: np.sin(0.4 * a) * np.exp(0.1 * c) + (1 + 0.1 * b) ** 4,
    ],
    ids=["sag", "wave"],
)
def test_a_table_of_runs_is_honest_about_values_beyond_its_own(g):
    directions = fixed_data().normal(size=(4000, 3))
    far = 4 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    worst, held = far[[g(*far.T).argmax()]], 0
    for table in range(12):
        runs = stats.norm.ppf(stats.qmc.LatinHypercube(3, rng=fixed_data(table)).random(30))
        median, std = map(float, fitted(g, runs).predict(torch.as_tensor(worst)))
        held += abs(median - g(*worst.T).item()) < 2 * std
    assert held >= 11


OWN_GPS = {
    "kernel": sd.GP(kernel="matern"),
    "make": lambda x, y: fitted_by_botorch(SingleTaskGP(x, y)),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", OWN_GPS)
def test_a_gp_of_the_users_own_is_searched_for_kinks_and_markers_too(kind):
    def g(a, b):
        return np.where(a + b < -3.5, 1e10, np.minimum(3 - a, 4 * (1 - b)))

    runs = fixed_data().uniform(-3.5, 3.5, (60, 2))
    found = fitted(g, runs, flat(None, gp=OWN_GPS[kind])).findings
    assert found.kinked and "marker" in found.remarks[0]


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_does_not_depend_on_units_offsets_or_the_order_of_the_inputs(form):
    runs, fresh = np.split(fixed_data().uniform(-3.5, 3.5, (240, 2)), [40])
    plain = fitted(FORMS[form], runs).median(torch.as_tensor(fresh))

    def other_inputs(x):
        return np.c_[1e6 + 50 * x[:, 1], -1e-5 * x[:, 0]]

    model = sd.Model()
    model.random("a", sd.Normal(mean=1e6, std=50))
    model.random("b", sd.Normal(mean=0, std=1e-5))
    model.surrogate("g", inputs=["a", "b"])
    results = 1e5 - 1e-3 * FORMS[form](*runs.T)
    other = fitted(lambda a, b: results, other_inputs(runs), model)
    back = 1e3 * (1e5 - other.median(torch.as_tensor(other_inputs(fresh))))
    assert (back - plain).abs().quantile(0.97) < 0.005


def test_a_collapse_that_the_results_do_not_lead_up_to_is_no_runaway():
    def g(a, b):
        return np.where(b > 2, np.inf, 1 / (6 - a))

    predictor = fitted(g, fixed_data().uniform(-3, 3, (40, 2)))
    medians = predictor.median(torch.tensor([[0.0, 2.8], [0.0, 0.0]], dtype=torch.float64))
    assert predictor.boundaries and medians.tolist() == pytest.approx([np.inf, 1 / 6], rel=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_function_of_the_users_own_is_never_given_a_single_far_result():
    def make(x, y):
        assert len(y) > 1
        return OWN_GPS["make"](x, y)

    runs = fixed_data().uniform(-3, 3, (15, 2))
    y = np.r_[FORMS["smooth"](*runs[:-1].T), 900]
    assert not fitted(lambda a, b: y, runs, flat(None, gp=make)).boundaries


def test_a_response_that_meets_a_cap_is_one_gp_that_is_cut_off():
    def size(a, b):
        return np.minimum(np.exp(a + 0.5 * b), 4.0)

    x = 1.5 * fixed_data().normal(size=(30, 2))
    model = conditioned(size, x)
    a = np.array([1.2, 1.35, 3.0])
    median, std = model.predict("g", at={"a": a, "b": 0})
    assert median.numpy() == pytest.approx(size(a, 0), rel=0.005) and std[-1] == 0
    estimate = sd.estimate(model, sd.Failure("g", above=3.9), sd.SurrogateOnly())
    assert estimate.value == pytest.approx(stats.norm.sf(np.log(3.9) / 1.25**0.5), rel=0.04)
    assert not estimate.warnings


def test_equal_results_along_one_line_are_no_cap():
    def ridge(a, b):
        return 1 / (1 + (a - b) ** 2)

    diagonal = np.outer([0.0, -2.0, 0.7], [1, 1])
    predictor = fitted(ridge, np.vstack([diagonal, fixed_data().uniform(-2, 2, (12, 2))]))
    assert not predictor.findings.caps and not predictor.boundaries


def test_a_cap_far_above_the_other_results_keeps_its_value():
    """The others rise too steeply to predict the cap, which must not make it a missing result."""

    def g(a, b):
        return np.where(a + b > 1.5, 9.0, np.exp(0.5 * a + 0.3 * b))

    model = conditioned(g, fixed_data().normal(size=(60, 2)))
    estimate = sd.estimate(model, sd.Failure("g", above=8), sd.SurrogateOnly())
    assert estimate.value == pytest.approx(stats.norm.sf(1.5 / 2**0.5), rel=0.25)
