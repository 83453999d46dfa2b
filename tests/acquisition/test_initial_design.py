"""The initial design gives every slope, and does much of the search."""

import numpy as np
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.acquisition.initial import corner_apart
from tests.helpers import assert_near, fixed_data, flat, over_seeds

G = sd.Failure("g")


def names(count):
    return [f"x{index}" for index in range(count)]


def asked(model, count, **options):
    requests = sd.Campaign(model, G, **options).ask(count)
    return np.array([list(request.inputs.values()) for request in requests])


@pytest.mark.parametrize("size", [1, 2, 3, 7, 10, 30])
def test_the_corners_are_nearly_orthogonal(size):
    corners, rng = np.zeros((0, size)), fixed_data()
    for _ in range(size + 1):
        corners = np.vstack([corners, corner_apart(corners, rng)])
    design = np.c_[np.ones(size + 1), corners]
    # A Hadamard matrix has an efficiency of one, and random signs have about 0.4.
    assert np.linalg.det(design.T @ design / (size + 1)) ** (1 / (size + 1)) > 0.75


def test_it_passes_most_planes_at_a_usual_distance():
    runs = asked(flat(lambda *x: 0.0, names(12)), 14)
    normals = stats.uniform_direction(12).rvs(5000, random_state=fixed_data())
    assert not runs[0].any() and ((normals @ runs.T).max(1) > 4).mean() > 0.93


def test_the_paper_s_engine_stays_near_the_median_inputs():
    runs = asked(flat(lambda *x: 0.0, names(12)), 14, engine=sd.Engine(guards=False))
    assert np.linalg.norm(runs, axis=1).max() < 3.01


def test_after_a_crash_it_stays_near_the_median_inputs():
    model = flat(lambda *x: 3 - x[0] if np.linalg.norm(x) < 6 else np.nan, names(6))
    campaign = sd.Campaign(model, G)
    campaign.run(sd.Budget(9), retries=0)
    assert [e.state for e in campaign.experiments] == ["done", "failed", *["done"] * 7]


@over_seeds
def test_a_plane_in_many_inputs_needs_few_runs_after_it(seed):
    campaign = sd.Campaign(flat(lambda *x: 3.5 - sum(x) / 5, names(25)), G, seed=seed)
    result = campaign.run(sd.Converged() | sd.Budget(36))
    assert result.stopped_by == "converged" and "99%" in result.estimate.guarantee
    assert_near(result.estimate, stats.norm.sf(3.5))


@over_seeds
def test_the_search_ends_although_every_corner_fails(seed):
    model = flat(lambda *x: 14 - np.square(x).sum(), names(8))
    result = sd.Campaign(model, G, seed=seed).run(sd.Converged() | sd.Budget(45))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, stats.chi2(8).sf(14))
