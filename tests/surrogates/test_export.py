"""`as_gpytorch`: the fitted surrogate as a real BoTorch model."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.fit import fit_gpytorch_mll

import seqdesign as sd
from tests.helpers import fixed_data, flat, matern, plane

AT = {"load": np.array([3e4, 5e4, 9e4, 1.2e5]), "depth": np.array([0.9, 1.0, 1.1, 0.8])}
X = torch.tensor(np.transpose(list(AT.values())))


def wavy(load, depth):
    return 5e-3 * load / depth**2 + 30 * np.sin(load / 1e4)


def trained(run=wavy, **options):
    model = sd.Model()
    model.random("load", sd.Gumbel(mean=5e4, cov=0.25))
    model.random("depth", sd.Normal(mean=1, std=0.05))
    model.surrogate("y", run, **options)
    u = 1.4 * fixed_data().normal(size=(2, 16))
    at = {"load": sd.Gumbel(mean=5e4, cov=0.25).from_normal(u[0]).numpy(), "depth": 1 + u[1] / 20}
    return model.condition("y", run(**at), at=at)


CASES = {
    "default": {},
    "noisy": {"noise_std": 3},
    "rounded": {"run": lambda load, depth: 5 * np.round(wavy(load, depth) / 5)},
    "exponential": {"run": lambda load, depth: np.exp(load / 5e3 - 20 * depth)},
    "own kernel": {"gp": sd.GP(kernel="gaussian", mean=100)},
    "fixed": {"gp": sd.GP(kernel=matern(1e4, [2e4, 0.2]), mean=250, fit="fixed")},
    "trend": {"gp": sd.GP(trend=sd.Chaos(order=2))},
}


@pytest.mark.parametrize("case", CASES)
def test_it_predicts_as_the_surrogate_does(case):
    model = trained(**CASES[case])
    gp = sd.as_gpytorch(model, "y")
    assert isinstance(gp, gpytorch.models.ExactGP)
    median, std = model.predict("y", at=AT)
    for posterior in (gp.posterior(X), gp.posterior(X[:, None])):
        assert ((posterior.mean.flatten() - median).abs() < 0.02 * std).all()
        variance = posterior.distribution.covariance_matrix.diagonal(dim1=-2, dim2=-1)
        assert torch.allclose(variance.flatten().sqrt(), std, rtol=0.02, atol=0)


def test_training_it_moves_its_kernel_and_leaves_the_surrogate_alone():
    model = trained()
    gp, before = sd.as_gpytorch(model, "y"), model.predict("y", at=AT)[0]
    kernel = gp.covar_module.base_kernel
    assert len(list(kernel.named_priors())) == 4
    fitted = kernel.log_lengths.detach().clone()
    kernel.log_lengths.data += 2
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp))
    assert (kernel.log_lengths - fitted).abs().max() < 1
    assert torch.equal(model.predict("y", at=AT)[0], before)
    assert torch.equal(sd.as_gpytorch(model, "y").covar_module.base_kernel.log_lengths, fitted)


@pytest.mark.filterwarnings("ignore:Very small noise values")
def test_botorch_can_condition_it_and_optimise_on_it():
    gp = sd.as_gpytorch(trained(), "y")
    before = gp.posterior(X[-1:])
    std = before.variance.sqrt().item()
    new = before.mean.detach() + std
    told = gp.condition_on_observations(X[-1:], new, noise=torch.full_like(new, 1e-6))
    assert told.posterior(X[-1:]).mean.item() == pytest.approx(new.item(), abs=0.1 * std)
    x = X[:, None].clone().requires_grad_()
    LogExpectedImprovement(gp, best_f=300.0)(x).sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()
    assert qKnowledgeGradient(gp, num_fantasies=3)(X[None]).isfinite().all()


@pytest.mark.parametrize(
    "model",
    [
        flat(lambda a, b: min(1 + a, 4 * b - a)),
        flat(lambda a, b: np.inf if a > 1 else plane(a, b)),
        flat(plane, cheaper=[sd.Fidelity(plane)]),
    ],
    ids=["kinked", "collapse", "cheaper"],
)
def test_a_surrogate_of_several_gps_is_refused_with_the_cure(model):
    if model.graph.nodes["g"].get("cheaper"):
        model = sd.train(model, 8, fidelity=0)
    with pytest.raises(sd.InputError, match="as_botorch"):
        sd.as_gpytorch(sd.train(model, 40), "g")


def test_a_node_that_is_no_surrogate_is_refused():
    with pytest.raises(sd.InputError, match="'load'"):
        sd.as_gpytorch(trained(), "load")
