"""The default surrogate on kinks, on positive inputs, and on many results."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.acquisition import pieces
from seqdesign.model.model import state_of
from seqdesign.probability.streams import stream
from seqdesign.sampling.population import draw_population
from seqdesign.sampling.stated_error import coherence
from seqdesign.sampling.target import Target
from seqdesign.surrogates.predictor import Observed
from tests.helpers import fixed_data, flat


def fitted(model, g, x):
    at = dict(zip("abc", x.T, strict=False))
    return state_of(model.condition("g", g(*x.T), at=at))


def errors(state, g, x):
    median, std = state.predictor("g").predict(torch.as_tensor(x))
    return np.abs(median.numpy() - g(*x.T)), std.numpy()


@pytest.mark.parametrize("extreme", [np.minimum, np.maximum])
@pytest.mark.parametrize("seed", range(2))
def test_a_kink_is_learned_from_a_few_runs_on_each_side(extreme, seed):
    def g(a, b, c):
        return extreme(1 + a - 0.5 * b + 0.05 * c**2, 4 * (b - c) + a)

    runs, fresh = np.split(1.5 * fixed_data(seed).normal(size=(540, 3)), [40])
    error, std = errors(fitted(flat(g, "abc"), g, runs), g, fresh)
    assert np.quantile(error, 0.95) < 0.03
    assert np.mean(error < 3 * std + 1e-3) > 0.9 and np.median(std) < 0.03


def test_a_vague_piece_has_no_chance_of_failing_at_a_run_that_was_safe():
    def g(a, b):
        return np.minimum(4 - a, 60 - 15 * b + 3 * np.sin(3 * a))

    rng = fixed_data()
    runs = np.vstack([rng.uniform(-3, 3, (20, 2)), rng.uniform([-2, 4], [2, 6], (10, 2))])
    predictor = fitted(flat(g), g, runs).predictor("g")
    bad, worst = (predictor.value(torch.as_tensor(runs), torch.tensor(e)).numpy() for e in (-2, -5))
    assert predictor.findings.kinked and (worst > np.minimum(g(*runs.T), bad) - 0.05).all()


def test_results_can_be_imagined_for_a_kink():
    def g(a, b):
        return np.minimum(1 + a, 4 * b - a)

    runs = 1.5 * fixed_data().normal(size=(30, 2))
    x, normals = torch.zeros(1, 2, dtype=torch.float64), torch.ones(1, 1, dtype=torch.float64)
    predictor = fitted(flat(g), g, runs).predictor("g")
    drawn = predictor.draw(x, normals, Observed(x, x[:, 0] + 0.3, 0.0))
    assert predictor.findings.kinked and drawn.item() == pytest.approx(0.3, abs=0.01)


def test_errors_far_from_every_run_do_not_cancel():
    def g(a, b):
        return 1 + np.sin(5 * a) * np.cos(5 * b)

    runs = fixed_data().uniform(-1, 1, (80, 2))
    view = Target.of(fitted(flat(g), g, runs), sd.Failure("g")).view
    among_them, beyond = (
        view.error_correlation("g", np.array([[-x, 0.0], [x, 0.0]]), np.zeros(2))[0, 1]
        for x in (0.8, 3.0)
    )
    assert abs(among_them) < 0.05 and beyond > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_function_keeps_one_gp(seed):
    def g(a, b):
        return np.sin(a) + 0.3 * a * b + np.exp(b / 3)

    runs = 1.5 * fixed_data(seed).normal(size=(35, 2))
    assert not fitted(flat(g), g, runs).predictor("g").findings.kinked


def test_a_stiffness_that_comes_near_zero_is_taken_by_its_logarithm():
    def g(a, b, c):
        return np.log(a * b**2 / c)

    model, law = sd.Model(), stats.truncnorm(-2.5, np.inf, loc=1, scale=0.4)
    for name in "abc":
        model.random(name, law)
    model.surrogate("g", g)
    scores = fixed_data().uniform(-3, 3, (210, 3))
    runs, fresh = np.split(law.ppf(stats.norm.cdf(scores)), [10])
    assert errors(fitted(model, g, runs), g, fresh)[0].max() < 0.03


def test_every_one_of_many_results_is_used_though_few_fit_the_hyperparameters():
    def g(a, b):
        return np.sin(2 * a) * np.cos(b) + a

    runs, fresh = np.split(fixed_data().uniform(-3, 3, (900, 2)), [700])
    state = fitted(flat(g), g, runs)
    assert errors(state, g, runs)[0].max() < 1e-3
    error, std = errors(state, g, fresh)
    assert np.median(error) < 1e-3 and np.mean(error < 3 * std) > 0.95


def test_the_stated_spread_lies_between_that_of_joint_paths_and_of_a_common_error():
    def g(a, b):
        return 2.5 - np.hypot(a, b) + 0.3 * np.sin(2 * a) * np.cos(2 * b)

    runs = fixed_data().uniform(-3.5, 3.5, (45, 2))
    target = Target.of(fitted(flat(g), g, runs), sd.Failure("g"))
    population = draw_population(target, 4096, stream(0))
    u, weights, rng = population.u, population.weights, fixed_data(1)
    paths = target.view.path_scores("g", u, 300, rng)
    along, common = (
        np.std((target.loss(u, e[..., None]) >= 0) @ weights)
        for e in (paths, rng.normal(size=(300, 1)))
    )
    assert along < coherence(population) * common < min(1.8 * along, 0.7 * common)


def test_no_run_seeks_a_piece_where_runs_have_crashed():
    def g(a, b):
        return np.minimum(3 - a, 20 * (2.5 - b) + a**2)

    rng = fixed_data()
    runs = np.vstack(
        [rng.uniform([-3, -3], [3.5, 2], (25, 2)), rng.uniform([-4, 2.7], [-2, 4], (4, 2))]
    )
    crashes = np.array([[-0.8, 2.8], [0.0, 2.7], [0.8, 2.8], [0.0, 3.3]])
    a, b = np.vstack([runs, crashes]).T
    results = np.r_[g(*runs.T), np.full(len(crashes), np.nan)]
    model = flat(None, on_crash="failure").condition("g", results, at={"a": a, "b": b})
    belief = sd.Campaign(model, sd.Failure("g"))._loop.policy().belief
    (node,) = belief.view.surrogates
    among_crashes = np.array([[0.1, 2.9], [-0.5, 3.0]])
    with mock.patch.object(pieces, "_showing", return_value=np.vstack([among_crashes, runs[-1:]])):
        assert pieces.where_a_piece_shows(belief, node) == pytest.approx(runs[-1:])
