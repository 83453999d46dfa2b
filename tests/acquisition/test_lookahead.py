"""The criteria and the look-ahead, against brute force on a grid and real refits."""

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats

import seqdesign as sd
from seqdesign.probability.sigma_points import SigmaPoints
from tests.helpers import matern, standard

FAILURE, ENGINE = sd.Failure("margin"), sd.Engine(samples=2**15, kept=4000)
GRID = np.linspace(-6, 6, 4001)
MASS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


@pytest.fixture(scope="module")
def model():
    model = standard("a")
    model.parameter("p", sd.Normal(mean=0, std=0.15))
    model.surrogate(
        "y", inputs=["a"], noise_std=0.02, gp=sd.GP(kernel=matern(0.4, [2.0]), fit="fixed")
    )
    model.function("margin", lambda a, y, p: 1.5 - a - 0.5 * y + p)
    model.measurement("test", of="p", noise_std=0.1, cost=4)
    return model.condition("y", [0.1, -0.2], at={"a": [-1.0, 0.0]})


def brute_force(model, criterion):
    mean, std = (x.numpy() for x in model.predict("y", at={"a": GRID}))
    p = model.posterior("p")
    centre, slopes = 1.5 - GRID - 0.5 * mean + p.mean, np.array([0 * std + p.std, -0.5 * std])
    if criterion == "H1":
        sigma = SigmaPoints(2)
        return float(sigma.moments((centre + sigma.points @ slopes <= 0) @ MASS)[1])
    failing = stats.norm.cdf(-centre / np.hypot(*slopes))
    gamma = failing * (1 - failing)
    return gamma @ MASS if criterion == "H2" else (np.sqrt(gamma) @ MASS) ** 2


def after_refitting(model, criterion, name, at, mean, std):
    nodes, weights = hermegauss(15)
    refits = [brute_force(model.condition(name, mean + std * z, at=at), criterion) for z in nodes]
    return refits @ weights / weights.sum()


@pytest.mark.parametrize("criterion", ["H1", "H2", "H3"])
def test_criteria_and_look_ahead_match_brute_force(model, criterion):
    tolerance = 4 * 1.5 / ENGINE.kept**0.5  # four standard errors, at a scatter of 1.5 a sample
    run, test = (
        sd.LookAhead(model, FAILURE, name, criterion=criterion, engine=ENGINE)
        for name in ("y", "test")
    )
    assert run.uncertainty == pytest.approx(brute_force(model, criterion), rel=tolerance)
    for a in (0.5, 1.6, 3.0):
        mean, std = map(float, model.predict("y", at={"a": a}))
        expected = after_refitting(model, criterion, "y", {"a": a}, mean, np.hypot(std, 0.02))
        assert float(run.expected_uncertainty(torch.tensor([[[a]]]))) == pytest.approx(
            expected, rel=tolerance
        )
    expected = after_refitting(model, criterion, "test", None, 0.0, np.hypot(0.15, 0.1))
    assert float(test.expected_uncertainty(torch.zeros(1, 1, 0))) == pytest.approx(
        expected, rel=tolerance
    )


def test_h1_is_near_the_variance_of_sampled_failure_probabilities(model):
    e = np.random.default_rng(0).normal(size=(3000, 1, 2))
    sampled = (model.evaluate(GRID[::4, None], e)["margin"].numpy() <= 0) @ MASS[::4] * 4
    h1, h2, h3 = (
        sd.LookAhead(model, FAILURE, "y", criterion=c).uncertainty for c in ("H1", "H2", "H3")
    )
    assert h1 == pytest.approx(sampled.var(), rel=0.2)  # the unscented transform is second order
    assert sampled.var() < h3 < h2
    estimate = sd.Campaign(model, FAILURE).estimate()
    assert estimate.value == pytest.approx(sampled.mean(), abs=4 * sampled.std() / 256**0.5)
    assert np.mean(sampled < estimate.quantile(0.9)) == pytest.approx(0.9, abs=4 * 0.3 / 256**0.5)


def test_botorch_optimises_it(model):
    acquisition = sd.LookAhead(model, FAILURE, "y")
    options = {"num_restarts": 3, "raw_samples": 32, "options": {"seed": 0}}
    _, value = optimize_acqf(acquisition, acquisition.bounds, q=1, **options)
    assert value >= acquisition(torch.linspace(0, 3, 61).reshape(-1, 1, 1)).max() - 1e-4
    pair, _ = optimize_acqf(acquisition, acquisition.bounds, q=2, **options)
    assert abs(pair[0] - pair[1]) > 0.05
