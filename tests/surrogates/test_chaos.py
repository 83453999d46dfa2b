import numpy as np
import pytest
import torch

import seqdesign as sd
from seqdesign.surrogates.chaos import ChaosBasis
from seqdesign.surrogates.posterior import Posterior, Prior
from tests.helpers import assert_near, fixed_data, flat, matern, warned


def dependent(count, seed):
    z = fixed_data(seed).normal(size=(count, 3))
    return torch.tensor(np.c_[z[:, 0], 0.8 * z[:, 0] + 0.6 * z[:, 1], np.tanh(z[:, 2] + z[:, 0])])


def test_the_basis_is_orthonormal_on_fresh_dependent_samples():
    chaos, count = sd.Chaos(order=2, interactions=2), 200_000
    values = ChaosBasis(chaos, dependent(count, 0))(dependent(count, 1))
    assert values.shape[1] == chaos.terms(3) == 10
    error = (values**2).std(0).max() * (2 / count) ** 0.5
    assert (values.T @ values / count - torch.eye(10)).abs().max() < 5 * error


def test_universal_kriging_is_the_limit_of_a_wide_prior_and_leaves_one_out_exactly():
    x, query = dependent(20, 2), dependent(5, 3)
    y, noise, kernel = x.sin().sum(1), torch.zeros(20, dtype=torch.float64), matern(1.0, [1.0] * 3)
    basis = ChaosBasis(sd.Chaos(order=2), dependent(1000, 0))
    prior = Prior(kernel.requires_grad_(False), basis=basis)

    def wide(a, b):
        return kernel(a, b).to_dense() + 1e7 * basis(a) @ basis(b).T

    weights = torch.linalg.solve(wide(x, x), wide(x, query))
    mean, variance = Posterior(prior, x, y, noise).marginals(query)
    assert torch.allclose(mean, y @ weights, atol=1e-4)
    assert torch.allclose(
        variance, (wide(query, query) - wide(query, x) @ weights).diagonal(), atol=1e-3
    )
    errors, variances = Posterior(prior, x, y, noise).leave_one_out()
    mean, variance = Posterior(prior, x[1:], y[1:], noise[1:]).marginals(x[:1])
    assert torch.allclose(errors[0], y[0] - mean[0]) and torch.allclose(variances[0], variance[0])


def test_too_few_points_gives_the_number_needed():
    model = flat(lambda a, b: a, gp=sd.GP(trend=sd.Chaos(order=3)))
    with pytest.raises(ValueError, match="at least 9 samples"):
        sd.train(model, 5)
    few = model.condition("g", [1, 2], at={"a": [0, 1], "b": [1, 0]})
    with pytest.raises(ValueError, match="at least 9 results"):
        few.predict("g", at={"a": 0, "b": 0})


def test_an_expansion_says_when_the_event_is_beyond_its_runs():
    model = sd.train(flat(lambda a, b: 150 - np.exp(0.6 * a + 0.8 * b)), 64)
    method = sd.SurrogateOnly(chaos=sd.Chaos(order=3, interactions=2))
    assert warned(sd.estimate(model, sd.Failure("g"), method), "known only near its runs")
    assert not sd.estimate(model, sd.Failure("g", below=147), method).warnings


def test_an_expansion_by_itself_is_exact_for_a_polynomial():
    model = sd.train(flat(lambda a, b: a**2 + b**2), 20)
    method = sd.SurrogateOnly(samples=2**15, chaos=sd.Chaos(order=2))  # so few that all are kept
    estimate = sd.estimate(model, sd.VaR("g", 0.99), method)
    assert_near(estimate, -2 * np.log(0.01))  # chi-squared with two degrees is exponential
    assert estimate.epistemic_std < 1e-9
    # No run can show that the polynomial goes on beyond the runs, and a CVaR says so.
    tail = sd.estimate(model, sd.CVaR("g", 0.99), method)
    assert tail.value == pytest.approx(2 - 2 * np.log(0.01), rel=0.01) and tail.extrapolated > 0


@pytest.mark.parametrize("fit", ["map", "loo"])
def test_a_few_fine_runs_inherit_the_trend_of_a_cheaper_model(fit):
    def coarse(a, b):
        return a**3 - 2 * b**2 + 0.05 * np.sin(2 * a * b)

    def fine(a, b):
        return 1.2 * coarse(a, b) + 1

    # This kernel extrapolates nothing by itself, so only the trend can carry the cubic.
    gp = sd.GP(kernel="exponential", trend=sd.Chaos(order=3), fit=fit)
    model = flat(None, gp=gp, cheaper=[sd.Fidelity(coarse)])
    a, b = fixed_data().normal(size=(2, 46))
    model = model.condition("g", coarse(a, b)[6:], at={"a": a[6:], "b": b[6:]}, fidelity=0)
    model = model.condition("g", fine(a, b)[:6], at={"a": a[:6], "b": b[:6]})
    value, std = model.predict("g", at={"a": 5.0, "b": 0.0})  # far beyond every run
    assert float(value) == pytest.approx(fine(5.0, 0.0), rel=0.1)
    assert abs(float(value) - fine(5.0, 0.0)) < 3 * float(std)
