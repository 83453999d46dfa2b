"""Expectation propagation and the piecewise predictor, against rejection sampling."""

import numpy as np
import pytest
import torch
from scipy import stats

import seqdesign as sd
from seqdesign.model.model import state_of
from seqdesign.surrogates.data import Runs
from seqdesign.surrogates.propagation import Sites, propagate
from seqdesign.surrogates.rounding import step_of
from seqdesign.surrogates.sorting import Join, sort_into_pieces
from tests.helpers import fixed_data, flat, plane

X = np.array([-1.5, -0.5, 0.2, 0.9, 2.0])
COVARIANCE = 0.5 + np.exp(-0.5 * np.subtract.outer(X, X) ** 2)


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ([-np.inf, -np.inf, 0, 0, -np.inf], [0, 0, np.inf, np.inf, 0]),
        ([-1, -1, 0, 0, -2], [1, 0.5, 1, 2, 0]),
    ],
)
def test_the_moments_and_the_evidence_are_those_of_rejection_sampling(low, high):
    draws = fixed_data().multivariate_normal(np.zeros(5), COVARIANCE, 10**6)
    kept = draws[((draws > low) & (draws < high)).all(1)]
    sites, constant = propagate(COVARIANCE, np.array(low), np.array(high), Sites.none(5))
    noisy = COVARIANCE + np.diag(1 / sites.precision)
    gain = COVARIANCE @ np.linalg.inv(noisy)
    assert gain @ sites.values == pytest.approx(kept.mean(0), abs=0.03)
    assert np.sqrt(np.diag(COVARIANCE - gain @ COVARIANCE)) == pytest.approx(kept.std(0), rel=0.1)
    quadratic = sites.values @ np.linalg.solve(noisy, sites.values)
    evidence = constant - 0.5 * (quadratic + np.linalg.slogdet(noisy)[1])
    assert evidence == pytest.approx(np.log(len(kept) / len(draws)), abs=0.1)


def test_the_score_runs_through_the_mixture_and_far_points_are_sure():
    model = sd.train(flat(lambda a, b: np.inf if a > 1 else b), 40)
    predictor = state_of(model).predictor("g")
    x = torch.tensor([[1.02, 0.5], [-1.0, 0.0]], dtype=torch.float64)
    mean, std = predictor.boundaries[0].marginals(x)
    scores = torch.tensor(stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    values = predictor.value(x, scores[:, None])
    near = values[:, 0]
    assert (
        0.05
        < near.isinf().double().mean()
        == pytest.approx(stats.norm.cdf(mean[0] / std[0]), abs=1e-3)
    )
    assert (near[near.isfinite()].diff() > 0).all()
    assert near[near.isfinite()].mean() == pytest.approx(0.5, abs=0.01)
    assert mean[1] / std[1] < -6


def test_crashes_at_random_make_no_region():
    rng = fixed_data()
    a, b = 1.4 * rng.normal(size=(2, 60))
    campaign = sd.Campaign(flat(None), sd.Failure("g"))
    for i in range(60):
        campaign.add(
            "g", np.nan if i % 8 == 3 else plane(a[i], b[i]), inputs={"a": a[i], "b": b[i]}
        )
    assert campaign.estimate().unexplored_parts.get("crashes", 0) < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_a_jump_is_found_in_any_direction_and_none_in_a_smooth_function(seed):
    rng = fixed_data(seed)
    x, normal = 1.5 * rng.normal(size=(50, 3)), rng.normal(size=3)
    smooth, beyond = x[:, 0] + 0.1 * x[:, 1] ** 2, x @ normal > np.quantile(x @ normal, 0.7)
    for height in (np.full(50, 2), 1 + x[:, 2]):  # The second changes its sign along the jump.
        sorting = sort_into_pieces(x, smooth + height * beyond)
        in_second = sorting.labels != sorting.labels[beyond.argmin()]
        assert sorting.join is Join.JUMP and (in_second == beyond)[abs(height) > 0.2].all()
    assert sort_into_pieces(x, smooth) is None


@pytest.mark.parametrize("step", [0.01, 0.25, 3.0, 1e4])
def test_a_step_is_found_unless_the_inputs_are_on_a_grid_too(step):
    x = fixed_data().normal(size=(12, 2))
    y = 20 * step * plane(*x.T)
    assert step_of(Runs.of(x, step * np.round(y / step))) == pytest.approx(step)
    assert step_of(Runs.of(x, y)) == step_of(Runs.of(x.round(), step * plane(*x.round().T))) == 0
