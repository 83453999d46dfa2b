import gpytorch
import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

import seqdesign as sd
from seqdesign.surrogates.default_kernel import CONSTANT_VARIANCE, TrendedMatern
from seqdesign.surrogates.hyperparameters import Objective
from tests.helpers import fixed_data, flat, matern

RNG = fixed_data()
X, QUERY = RNG.normal(size=(25, 2)), RNG.normal(size=(40, 2))


def smooth(x):
    return np.sin(x[:, 0]) + 0.3 * x[:, 1] ** 2


def at(x):
    return {"a": x[:, 0], "b": x[:, 1]}


def predict(x, y, query, **options):
    mean, std = flat(None, **options).condition("g", y, at=at(x)).predict("g", at=at(query))
    return mean.numpy(), std.numpy()


def test_fixed_gp_matches_gpytorch():
    class Reference(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x[:, 0] * 0 - 1, kernel(x))

    kernel, likelihood = matern(2.0, [0.7, 1.9]), gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = torch.tensor(0.05**2, dtype=torch.float64)
    with torch.no_grad():
        expected = Reference(torch.tensor(X), torch.tensor(smooth(X)), likelihood).eval()(
            torch.tensor(QUERY)
        )
        gp = sd.GP(kernel=kernel, mean=-1, fit="fixed")
        mean, std = predict(X, smooth(X), QUERY, gp=gp, noise_std=0.05)
        assert mean == pytest.approx(expected.mean.numpy(), abs=1e-7)
        assert std == pytest.approx(expected.stddev.numpy(), abs=1e-7)


def test_default_kernel_is_gpytorchs_matern_plus_a_polynomial():
    a, b = torch.tensor(X), torch.tensor(QUERY)
    ours = TrendedMatern(torch.tensor([0.5, 2.0], dtype=torch.float64), (2.0, 0.3, 0.1, 0.2))
    expected = matern(2.0, [0.5, 2.0])(a, b).to_dense() + CONSTANT_VARIANCE + 0.2 * a**2 @ (b**2).T
    assert torch.allclose(ours(a, b).to_dense(), expected + 0.3 * a @ b.T + 0.1 * (a @ b.T) ** 2)
    rough = TrendedMatern(torch.ones(2).double(), (1, 0, 0, 0), roughness=1)(a, b).to_dense()
    reference = gpytorch.kernels.MaternKernel(1.5).double()
    reference.lengthscale = torch.tensor(0.6, dtype=torch.float64).sqrt()
    assert torch.allclose(rough - CONSTANT_VARIANCE, reference(a, b).to_dense())
    assert torch.allclose(ours(a, diag=True), ours(a).to_dense().diagonal())


@pytest.mark.parametrize("directions", [0, 2])
def test_the_closed_form_fit_agrees_with_gpytorchs_likelihood_and_autograd(directions):
    x, y, noise = torch.tensor(X), torch.tensor(smooth(X)), torch.full([25], 1e-3).double()
    objective = Objective(X, smooth(X), noise.diag().numpy(), warp=False, prior=True)
    slots, rng = objective.slots, fixed_data(3)

    class Reference(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.covar_module(x))

    differences = []
    for _ in range(3):
        vector = np.r_[objective.centre, np.zeros(2 * directions)]
        vector += rng.normal(0, 0.5, len(vector))
        for unused in (slots.warp, slots.noise):
            vector[unused] = objective.centre[unused]
        gp = Reference(x, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        gp.covar_module = kernel = objective.at(vector).kernel(x.device).requires_grad_()
        reference = -25 * gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)(gp(x), y)
        reference.backward()
        loss, gradient = objective(vector)
        for slot, parameter in [
            (slots.lengths, kernel.log_lengths),
            (slots.amplitudes, kernel.log_amplitudes),
            (slots.roughness, kernel.log_roughness),
            (slots.directions, kernel.directions),
        ]:
            expected = parameter.grad.numpy().ravel()
            assert np.ravel(gradient[slot]) == pytest.approx(expected, rel=1e-4, abs=1e-4)
        differences.append(loss - reference.item())
    assert np.ptp(differences) < 1e-4  # The closed form leaves out the constants.


def test_closed_form_gradient_matches_differences():
    objective = Objective(X, smooth(X), np.zeros((25, 25)), warp=True, prior=True)
    point = np.r_[objective.centre - 0.8, 0.3, -0.2]
    numeric = approx_fprime(point, lambda v: objective(v)[0], 1e-6)
    assert objective(point)[1] == pytest.approx(numeric, abs=5e-3)


@pytest.mark.parametrize(
    "gp",
    [
        sd.GP(),
        sd.GP(fit="mle"),
        sd.GP(fit="loo"),
        sd.GP(mean=-3.0),
        sd.GP(kernel="gaussian"),
        sd.GP(kernel="exponential", trend=sd.Chaos(order=2)),
        sd.GP(kernel=gpytorch.kernels.RQKernel(), mean=gpytorch.means.LinearMean(2)),
    ],
)
def test_every_setup_interpolates_and_predicts(gp):
    assert predict(X, smooth(X), X, gp=gp)[0] == pytest.approx(smooth(X), abs=2e-3)
    mean, std = predict(X, smooth(X), QUERY, gp=gp)
    assert np.median(np.abs(mean - smooth(QUERY))) < 0.1 * smooth(QUERY).std()
    assert np.mean(np.abs(mean - smooth(QUERY)) < 4 * std) > 0.8


def test_repeated_points_fit_and_contradictions_are_reported():
    x = np.vstack([X, X[:1], X[:1] + 1e-12])
    assert predict(x, smooth(x), X)[0] == pytest.approx(smooth(X), abs=1e-4)
    with pytest.raises(sd.InputError, match="'g' has two different results"):
        predict(x, smooth(x) + np.eye(27)[25], X)


@pytest.mark.parametrize("count", [800, 801])
def test_many_points_interpolate(count):
    x = fixed_data(1).normal(size=(count, 2))
    assert predict(x, smooth(x), x)[0] == pytest.approx(smooth(x), abs=1e-3)


def test_std_at_the_data_is_at_most_the_noise():
    noisy = smooth(X) + 0.008 * fixed_data(2).normal(size=25)
    assert predict(X, noisy, X, noise_std=0.008)[1].max() <= 0.008


@pytest.mark.parametrize(("inputs", "output"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(inputs, output):
    model = sd.Model()
    for name in "ab":
        model.random(name, sd.Normal(mean=0, std=inputs))
    model.surrogate("g", inputs=["a", "b"])
    model = model.condition("g", output * smooth(X), at=at(inputs * X))
    mean, _ = model.predict("g", at=at(inputs * QUERY))
    assert mean.numpy() / output == pytest.approx(predict(X, smooth(X), QUERY)[0], abs=1e-3)


def test_a_kernel_may_ignore_diag_but_must_fit_the_inputs():
    class Plain(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **_):
            return (-torch.cdist(x1, x2)).exp()

    assert predict(X, smooth(X), X, gp=sd.GP(kernel=Plain(), fit="fixed"))[1].max() < 1e-3
    with pytest.raises(ValueError, match="'g': its kernel has 2 length scales for 1 input"):
        flat(None, "a", gp=sd.GP(kernel=matern(1.0, [1.0, 1.0])))
