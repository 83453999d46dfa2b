import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import seqdesign as sd
from seqdesign.model.model import state_of
from seqdesign.probability.mixtures import NormalMixture
from seqdesign.sampling import design_points
from seqdesign.sampling.adaptation import fit_mixture
from seqdesign.sampling.margins import margins
from seqdesign.sampling.proposals import Box
from seqdesign.sampling.pruning import Pruning
from seqdesign.sampling.target import Target
from tests.helpers import standard


def test_pruned_variance_matches_repeated_runs():
    rng, proposal, runs = np.random.default_rng(0), NormalMixture.around(np.array([[2.0]])), 3000
    values, errors = [], []
    for _ in range(runs):
        u, log_weights = proposal.sample(1000, rng)
        parts, pruning = (u[:, 0] > 2) * np.exp(log_weights), Pruning(abs(u[:, 0] - 2) < 0.3, 100)
        values.append(parts[pruning.settled].sum() + pruning.boost * parts[pruning.kept].sum())
        errors.append(pruning.error(parts[pruning.settled], parts[pruning.kept]))
    assert np.mean(values) == pytest.approx(stats.norm.sf(2), abs=4 * np.std(values) / runs**0.5)
    assert np.mean(np.square(errors)) == pytest.approx(np.var(values), rel=4 * (2 / runs) ** 0.5)


def fitted():
    rng = np.random.default_rng(1)
    points = rng.normal(size=(400, 2)) * [0.3, 1.6] + rng.choice([-3, 3], (400, 1)) * [1, 0]
    return fit_mixture(points, np.zeros(400), rng).defended(0.2)


@pytest.mark.parametrize("proposal", [Box(2), fitted()])
def test_proposals_are_unbiased(proposal):
    u, log_weights = proposal.sample(20_000, np.random.default_rng(0))
    parts = (np.abs(u[:, 0]) > 3) * np.exp(log_weights)
    assert parts.sum() == pytest.approx(2 * stats.norm.sf(3), abs=4 * parts.std() * 20_000**0.5)


def test_search_finds_all_four_design_points_of_a_hyperbola():
    starts = design_points.spread_starts(17, 2, np.random.default_rng(0))
    found = design_points.search(
        lambda u, _: 12.5 - np.abs(u.prod(1)),
        starts,
        iterations=40,
        tolerance=1e-3,
        step=1e-6,
        reach=20,
    )
    points = found.points[found.offsets < 1e-2]
    assert np.abs(points[design_points.distinct(points)]) == pytest.approx(
        np.full((4, 2), 12.5**0.5), abs=0.02
    )


@pytest.mark.parametrize(
    ("g", "eta"),
    [
        (lambda a, p, q: 2 - a + 3 * p - 4 * q, lambda a: (2 - a) / 5),
        (lambda a, p, q: np.minimum(1 + 0.01 * p + 0 * a, 6 - a + 2 * q), lambda a: (6 - a) / 2),
    ],
)
def test_eta_is_the_distance_to_the_limit_even_where_the_slope_is_zero(g, eta):
    model, u = standard("a"), np.linspace(-1, 3, 8)[:, None]
    for name in "pq":
        model.parameter(name, sd.Normal(mean=0, std=1))
    model.function("g", g)
    found = margins(Target.of(state_of(model), sd.Failure("g")), 0.0, u)[1]
    assert found.eta == pytest.approx(eta(u[:, 0]), rel=0.35 if eta(0) == 3 else 1e-9)


@pytest.mark.parametrize(
    ("losses", "level", "cvar"),
    [(range(1, 101), 0.95, 98), (range(5), 0.75, 3.8), (range(1, 11), 0.9, 10)],
)
def test_cvar_of_few_losses(losses, level, cvar):
    estimate = sd.CVaR("y", level=level).from_samples(list(losses))
    assert estimate.value == pytest.approx(cvar)
    assert "only about" in estimate.warnings[0]
    lower = sd.CVaR("y", level=1 - level, tail="lower").from_samples(-np.array(losses))
    assert lower.value == pytest.approx(-cvar)


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=40), st.floats(0.05, 0.95))
def test_cvar_is_the_minimum_of_rockafellar_and_uryasev(losses, level):
    y = np.array(losses)
    brute = min(t + np.maximum(y - t, 0).mean() / (1 - level) for t in y)
    assert sd.CVaR("y", level).from_samples(y).value == pytest.approx(brute, rel=1e-7, abs=1e-2)


def test_no_failure_gives_a_bound_and_never_zero_error():
    estimate = sd.Failure("y").from_samples(np.ones(10_000))
    assert estimate.interval() == pytest.approx((0, 2.995e-4), rel=1e-3)
    assert estimate.std > 0 and "No failure" in estimate.warnings[0]


def test_a_tail_beyond_every_sample_has_no_bound():
    estimate = sd.CVaR("y", level=0.999).from_samples(np.arange(100))
    assert estimate.interval()[1] == np.inf and estimate.to_dict()["std"] is None
