# %% [markdown]
# # With BoTorch and PyTorch
#
# A GP that you have fitted in BoTorch can be a surrogate node. Its data come with it, and its
# hyperparameters stay as you left them.

# %%
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import seqdesign as sd

torch.manual_seed(0)


def response(a, b):
    return a + 0.2 * b**2


x = 1.5 * torch.randn(15, 2, dtype=torch.float64)
gp = SingleTaskGP(x, response(*x.T)[:, None], input_transform=Normalize(2))
fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))

network = torch.nn.Linear(2, 1)  # any module can be a cheap node
network.load_state_dict({"weight": torch.tensor([[-1.0, -0.1]]), "bias": torch.tensor([3.5])})

model = sd.Model()
model.random("a", torch.distributions.Normal(0.0, 1.0))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("response", response, gp=gp)
model.function("margin", network, inputs=["response", "b"])
quantity = sd.Failure("margin")

# %% [markdown]
# The look-ahead is an `AcquisitionFunction`, so you can run your own loop around it.

# %%
acquisition = sd.LookAhead(model, quantity, "response")
best, gain = optimize_acqf(acquisition, acquisition.bounds, q=1, num_restarts=3, raw_samples=64)
a, b = best[0]
model = model.condition("response", response(a, b), at={"a": a, "b": b})
print(f"A run at {best[0].tolist()} should remove {float(gain):.0%} of the uncertainty.")

# %% [markdown]
# Or hand it to a campaign.

# %%
campaign = sd.Campaign(model, quantity)
print(campaign.run(sd.Converged() | sd.Budget(experiments=25)))

# %% [markdown]
# To have it refitted as results arrive, give a function that makes it. Any BoTorch model will do.


# %%
def make(X, Y):
    gp = SingleTaskGP(X, Y, input_transform=Normalize(2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


graph = model.graph
graph.nodes["response"]["gp"] = make
print(sd.Campaign(sd.Model.from_networkx(graph), quantity).run(sd.Budget(experiments=12)))

# %% [markdown]
# Any node is a BoTorch model, with the uncertainty of everything upstream of it.

# %%
margin = sd.as_botorch(campaign.model, "margin")
improvement = qLogExpectedImprovement(margin, best_f=5.0)
safest, _ = optimize_acqf(improvement, margin.bounds, q=1, num_restarts=3, raw_samples=64)
print(dict(zip(margin.inputs, safest[0].tolist(), strict=True)))

# %% [markdown]
# Gradients flow through the whole graph, to the inputs and to a module's weights.

# %%
u = torch.zeros(1, 2, requires_grad=True)
campaign.model.evaluate(u)["margin"].sum().backward()
print(u.grad, network.weight.grad)
assert torch.allclose(u.grad, torch.tensor([[-1.0, -0.1]]), atol=0.1)
