import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMaxValueEntropy,
    qMultiStepLookahead,
    qNegIntegratedPosteriorVariance,
    qSimpleRegret,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import seqdesign as sd
from seqdesign.inference.view import View
from seqdesign.model.model import state_of
from tests.helpers import assert_near, flat, plane, standard


@pytest.fixture(scope="module")
def model():
    model = sd.Model()
    model.design_variable("x", 0, 4)
    model.parameter("bias", sd.Normal(mean=0, std=0.01))
    model.surrogate("y", lambda x: np.sin(x))
    model.surrogate("z", lambda y: 2 * y)
    model.function("profit", lambda z, x, bias: z - x + bias)
    return sd.train(model, 10)


@pytest.mark.parametrize(
    "make",
    [
        PosteriorMean,
        qSimpleRegret,
        lambda m: LogExpectedImprovement(m, best_f=0.6),
        lambda m: qLogExpectedImprovement(m, best_f=0.6),
        lambda m: qLogNoisyExpectedImprovement(
            m, torch.tensor([[0.2], [3.0]], dtype=torch.float64)
        ),
    ],
)
def test_plain_botorch_optimises_over_the_output(model, make):
    torch.manual_seed(0)
    wrapped = sd.as_botorch(model, "profit")
    best, _ = optimize_acqf(make(wrapped), wrapped.bounds, q=1, num_restarts=2, raw_samples=32)
    assert float(best) == pytest.approx(np.pi / 3, abs=0.05)  # where 2 cos x = 1


def test_a_surrogates_posterior_is_its_gps_and_is_joint(model):
    x = torch.tensor([[4.5], [4.501]], dtype=torch.float64)
    posterior, (mean, std) = (
        sd.as_botorch(model, "y").posterior(x),
        model.predict("y", at={"x": x[:, 0]}),
    )
    assert torch.allclose(posterior.mean[:, 0], mean, atol=0.02 * float(std[0]))
    assert torch.allclose(posterior.variance[:, 0].sqrt(), std, rtol=0.05)
    assert torch.corrcoef(posterior.rsample(torch.Size([50]))[..., 0].T)[0, 1] > 0.99


@pytest.fixture(scope="module")
def twins():
    """A SingleTaskGP, and the same through a model."""
    x = torch.tensor([[0.05], [0.3], [0.5], [0.95]], dtype=torch.float64)
    gp = SingleTaskGP(x, (5 * x).sin()).eval()
    model = sd.Model()
    model.design_variable("x", 0, 1)
    model.surrogate("y", inputs=["x"], gp=gp)
    return gp, sd.as_botorch(model, "y")


GRID = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]


def test_conditioning_twice_in_batches_is_botorchs(twins):
    x, y = GRID[[3, 15]], torch.tensor([[[0.9], [-0.3]], [[0.2], [-0.9]]], dtype=torch.float64)
    twins[0].posterior(GRID)  # GPyTorch conditions only a model that has predicted
    theirs, ours = (
        m.condition_on_observations(x[:1], y[:, :1])
        .condition_on_observations(x[1:].expand(2, 1, 1), y[:, 1:])
        .posterior(GRID[:, None, None])
        for m in twins
    )
    assert torch.allclose(ours.mean, theirs.mean, atol=1e-6)
    assert torch.allclose(ours.variance, theirs.variance, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "q"),
    [
        (lambda m: qKnowledgeGradient(m, num_fantasies=64), 65),
        (lambda m: qNegIntegratedPosteriorVariance(m, GRID), 1),
        (lambda m: qMultiStepLookahead(m, batch_sizes=[1], num_fantasies=[64]), 65),
    ],
)
def test_look_ahead_functions_agree_with_botorchs_own_model_and_can_be_optimised(twins, make, q):
    torch.manual_seed(0)
    x = torch.cat([GRID[[2, 8, 15], None], GRID[7].expand(3, q - 1, 1)], 1)
    theirs, ours = (make(m)(x).detach() for m in twins)
    assert torch.allclose(ours, theirs, rtol=0.02)
    size = make(twins[1]).get_augmented_q_batch_size(1) if q > 1 else 1
    start = torch.rand(2, size, 1, dtype=torch.float64, requires_grad=True)
    make(twins[1])(start).sum().backward()
    assert start.grad[:, 0].abs().min() > 0


def test_the_knowledge_gradient_goes_where_botorchs_own_does(twins):
    found = []
    for wrapped in twins:
        torch.manual_seed(0)
        function = qKnowledgeGradient(wrapped, num_fantasies=16)
        found.append(optimize_acqf(function, twins[1].bounds, 1, 2, raw_samples=32)[0])
    assert float(found[1]) == pytest.approx(float(found[0]), abs=0.05)


def test_what_cannot_look_ahead_is_refused_with_the_cure(model, twins):
    with pytest.raises(sd.InputError, match="only a surrogate, over its own inputs"):
        qKnowledgeGradient(sd.as_botorch(model, "profit"), 2)(GRID[:3][None])
    with pytest.raises(sd.InputError, match="Use a Monte Carlo one"):
        qMaxValueEntropy(twins[1], GRID, train_inputs=GRID)(GRID[:1][None])


def test_a_single_task_gp_trained_elsewhere_continues_in_a_campaign():
    torch.manual_seed(0)
    x = 1.5 * torch.randn(12, 2, dtype=torch.float64)
    gp = SingleTaskGP(x, plane(*x.T)[:, None], input_transform=Normalize(2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    model, query = flat(plane, gp=gp), torch.randn(5, 2, dtype=torch.float64)
    mean, std = model.predict("g", at={"a": query[:, 0], "b": query[:, 1].numpy()})
    expected = gp.posterior(query)
    assert torch.allclose(mean, expected.mean[:, 0]) and torch.allclose(
        std**2, expected.variance[:, 0]
    )
    campaign = sd.Campaign(model, sd.Failure("g"))
    assert_near(campaign.run(sd.Converged() | sd.Budget(experiments=40)).estimate, stats.norm.sf(3))
    assert "initial" not in {e.reason for e in campaign.experiments}


def test_the_device_is_honoured_and_a_missing_one_is_refused():
    model = sd.Model(device="meta")  # holds no data, so any stray CPU tensor would be an error
    model.random("a", sd.Gumbel(mean=1, std=1))
    model.function("g", lambda a: 2 * a)
    assert (
        View.whole(state_of(model)).values(np.zeros((3, 1)), strict=False)["g"].device.type
        == "meta"
    )
    with pytest.raises(ValueError, match="device 'nowhere'"):
        sd.Model(device="nowhere")


class TwoArguments(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slopes = torch.nn.Parameter(torch.tensor([0.5, 0.25]))

    def forward(self, a, b):
        return 3 - self.slopes[0] * a - self.slopes[1] * b


def one_argument():
    layer = torch.nn.Linear(2, 1)
    layer.load_state_dict({"weight": torch.tensor([[-0.5, -0.25]]), "bias": torch.tensor([3.0])})
    return layer


def exported(module, example):
    rows = torch.export.Dim("rows")
    return torch.export.export(module, example, dynamic_shapes=[{0: rows}] * len(example))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("matrix", [True, False])
@pytest.mark.parametrize(
    "compile",
    [
        lambda module, _: torch.jit.script(module),
        torch.jit.trace,
        exported,
        lambda *both: torch.export.export(*both).module(),
    ],
    ids=["script", "trace", "export", "export for three rows"],
)
def test_a_compiled_module_is_a_function_in_double_precision(compile, matrix):
    example = (torch.zeros(3, 2),) if matrix else (torch.zeros(3), torch.ones(3))
    model = standard("a", "b")
    model.function(
        "g", compile(one_argument() if matrix else TwoArguments(), example), inputs=["a", "b"]
    )
    x = model.sample(10)
    assert x["g"] == pytest.approx(3 - 0.5 * x["a"] - 0.25 * x["b"], abs=1e-12)


def test_scipys_newer_distributions_may_depend_on_a_parent():
    model = sd.Model()
    model.parameter("p", sd.Normal(mean=0, std=0.6))
    model.random("x", lambda p: stats.Normal(mu=p, sigma=0.8))
    model.measurement("test", of="x")
    posterior = model.condition("test", 1.0).posterior("p")
    assert (posterior.mean, posterior.std) == pytest.approx((0.36, 0.48), rel=0.01)
    estimate = sd.estimate(model, sd.Failure("x", above=3))
    assert estimate.value == pytest.approx(stats.norm.sf(3), rel=0.05)


def test_a_gp_whose_forward_rescales_its_inputs_is_refused():
    class Rescaling(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.likelihood.noise = 1e-3
            self.mean_module = gpytorch.means.ConstantMean()
            self.covar_module = gpytorch.kernels.RBFKernel()

        def forward(self, x):
            prior = self.mean_module(x / 2), self.covar_module(x / 2)
            return gpytorch.distributions.MultivariateNormal(*prior)

    x = torch.linspace(-2, 2, 40, dtype=torch.float64)
    with pytest.raises(sd.InputError, match="does more than apply"):
        flat(None, "a", gp=Rescaling(x[:, None], 3 - x))


def test_too_many_samples_are_refused():
    with pytest.raises(sd.InputError, match="at most 10,000,000"):
        standard("a").sample(10**9)
