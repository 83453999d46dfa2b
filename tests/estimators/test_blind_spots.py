"""What an estimator could miss, it finds or owns up to."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from tests.helpers import assert_near, flat, over_seeds, plane, standard, warned

G = sd.Failure("g")


def misled(size, seed):
    """A surrogate that knows the lesser of two modes very well, and the other not at all."""
    known, hidden = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, 2)))[0].T
    names = [f"x{i}" for i in range(size)]
    model = flat(lambda *x: min(5 - known @ x, 30 * (4.6 - hidden @ x)), names)
    x = 1.2 * np.random.default_rng(seed).normal(size=(4 * size + 10, size))
    x = x[x @ hidden < 4]
    return model.condition("g", 5 - x @ known, at=dict(zip(names, x.T, strict=True)))


@pytest.mark.parametrize("size", [3, 10])
@pytest.mark.parametrize("seed", range(3))
def test_mfis_finds_a_mode_that_its_surrogate_lacks(size, seed):
    check = sd.estimate(misled(size, seed), G, sd.MFIS(), seed=seed)
    assert check.calls == {"g": 200} and warned(check, "does not know")
    assert_near(check, 2.399e-6, cov=0.5)


def test_mfis_says_what_it_could_not_have_noticed():
    model = sd.train(flat(lambda *x: 4 - sum(x) / 10**0.5, "abcdefhijk"), 40)
    thorough, hasty = (sd.estimate(model, G, sd.MFIS(samples=n)) for n in (200, 24))
    assert thorough.unexplored < 0.2 * thorough.value and not thorough.warnings
    assert hasty.unexplored > hasty.value and warned(hasty, "could not have noticed")


def test_mfis_outlives_a_solver_that_crashes_far_out():
    def run(*x):
        return 3 - sum(x) / 6**0.5 if min(np.abs(x)) < 3 else np.nan

    check = sd.estimate(sd.train(flat(run, "abcdef"), 30), G, sd.MFIS())
    assert_near(check, stats.norm.sf(3), cov=0.15)
    assert warned(check, "crashed")


def test_subset_simulation_notices_a_jump_that_its_levels_lead_away_from():
    """About half of the time a chain meets the jump by chance, and the error is then large."""
    model = standard("a")
    model.random("r", sd.Normal(mean=12, std=1))
    model.random("s", sd.Normal(mean=5.5, std=1))
    model.function("g", lambda a, r, s: np.where(a > 3.7, 0.3 * r, r) - s)
    estimates = [sd.estimate(model, G, sd.SubsetSimulation(), seed=seed) for seed in range(16)]
    noticed = [estimate for estimate in estimates if warned(estimate, "levels led away")]
    assert len(noticed) >= 2
    assert np.median([estimate.value for estimate in noticed]) == pytest.approx(1.062e-4, rel=0.2)
    assert sum(e.quantile(0.001) < 1.062e-4 < e.quantile(0.999) for e in estimates) >= 14


@pytest.mark.parametrize(
    ("method", "g", "words"),
    [
        (sd.CrossEntropy(max_levels=1), lambda a, b: 6 - a, "did not reach"),
        (sd.ImportanceSampling(), lambda a, b: np.where(a > 2.2, -1.0, 1.0), "No design point"),
        (sd.FORM(), plane, "no bound on the error"),
        # About four of these fail, and Sobol' points make that nearly sure.
        (sd.MonteCarlo(samples=2048, sobol=True), lambda a, b: 2.9 - a, "rests on only about"),
    ],
)
def test_a_method_out_of_its_depth_says_so(method, g, words):
    assert warned(sd.estimate(flat(g, vectorized=True), G, method), words)


def test_cross_entropy_climbs_a_narrow_band():
    model = flat(lambda a, b: 4 - a + 300 * (b - 1) ** 2, vectorized=True)
    b = np.linspace(0, 2, 20_001)
    truth = stats.norm.sf(4 + 300 * (b - 1) ** 2) @ stats.norm.pdf(b) * 1e-4
    estimate = sd.estimate(model, G, sd.CrossEntropy())
    assert_near(estimate, truth)
    assert not estimate.warnings


def test_the_errors_of_two_expansions_do_not_cancel():
    model = standard("a", "b")
    model.surrogate("R", lambda a: 10 + a + np.sin(3 * a) / 2)
    model.surrogate("S", lambda b: 6 + b + np.sin(3 * b) / 2)
    model.function("g", lambda R, S: R - S)
    estimate = sd.estimate(sd.train(model, 64), G, sd.SurrogateOnly(chaos=sd.Chaos(order=1)))
    low, high = estimate.interval()
    assert 5e-4 < low < 5.0e-3 < high < 3e-2


@over_seeds
def test_a_sampler_says_that_it_counts_a_simulators_noise(seed):
    rng = np.random.default_rng(seed)
    model = flat(
        lambda a: 3 - a + 0.5 * rng.normal(size=len(a)), "a", noise_std=0.5, vectorized=True
    )
    noisy = sd.estimate(model, G, seed=seed)
    assert_near(noisy, stats.norm.sf(3 / 1.25**0.5))
    assert warned(noisy, "noise-free")
    assert not warned(sd.estimate(sd.train(model, 30), G, sd.SurrogateOnly()), "noise-free")


def test_a_level_on_the_wrong_side_of_its_tail_is_pointed_out():
    wrong, model = sd.CVaR("g", tail="lower"), flat(plane, vectorized=True)
    estimates = [
        sd.estimate(model, wrong, sd.MonteCarlo()),
        wrong.from_samples(np.arange(5000)),
        sd.Campaign(model, wrong).run(sd.Budget(experiments=8)).estimate,
    ]
    assert all(warned(estimate, "level=0.01") for estimate in estimates)
    assert not sd.estimate(model, sd.CVaR("g", 0.01, "lower"), sd.MonteCarlo()).warnings


def test_answers_from_a_cheaper_model_alone_say_so():
    model = flat(plane, cheaper=[sd.Fidelity(lambda a, b: plane(a, b) + 1)])
    model = sd.train(model, 8, fidelity=0)
    for ask in (
        lambda: model.predict("g", at={"a": 0, "b": 0}),
        lambda: model.sample(3),
        lambda: model.evaluate([0, 0]),
        lambda: sd.as_botorch(model, "g"),
    ):
        with pytest.warns(UserWarning, match="'g' has results from a cheaper model only"):
            ask()
    assert warned(sd.estimate(model, G, sd.SurrogateOnly()), "cheaper model only")


@pytest.mark.parametrize("method", [sd.SurrogateOnly(samples=4096), sd.MFIS(candidates=4096)])
@pytest.mark.parametrize("height", [0, 6])
def test_a_tail_warns_of_spikes_that_the_gp_smooths_over(method, height):
    def g(a, b):
        return a + np.sin(b) + height * np.exp(-(((a - b) / 0.03) ** 2))

    trained = sd.train(flat(g, gp=sd.GP(kernel="matern")), 150)
    assert warned(sd.estimate(trained, sd.CVaR("g", 0.99), method), "has spikes") == bool(height)
    assert not warned(sd.estimate(trained, G, method), "has spikes")
