# %% [markdown]
# # A criterion of your own
#
# A campaign chooses each run by a criterion, which scores how much a run at some inputs would
# teach. This tutorial writes a new criterion, and compares it with the built-in ones on a system
# that has four failure modes. Its true failure probability is 4.457e-3.

# %%
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction

import seqdesign as sd


def margin(a, b):
    return min(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6 / 2**0.5 - abs(a - b))


model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("margin", margin)
failure, truth = sd.Failure("margin"), 4.457e-3

# %% [markdown]
# ## The three measures of the paper
#
# Agrell and Dahl (2021) give three measures of what is still uncertain. H1 is the variance of the
# failure probability itself, which they estimate by the unscented transform. H2 and H3 are upper
# bounds on it, which add up the doubt about whether each point fails. A campaign gives all three
# for any of its steps.

# %%
campaign = sd.Campaign(model, failure)
campaign.run()
for step in (10, 20):
    found = campaign.criteria(after=step)
    print(f"After {step} runs:", ", ".join(f"{k} = {found[k]:.1e}" for k in ("H1", "H2", "H3")))
sd.plot.criteria(campaign)

# %% [markdown]
# ## Writing a criterion
#
# A criterion is any BoTorch acquisition function of a surrogate's inputs. The campaign makes a new
# one at each step, by calling `criterion(model, quantity, name)` with the model as it then stands,
# and runs the simulator where it is greatest. A class with those three arguments will do.
#
# This one is the chance that the surrogate has a point on the wrong side of the limit, times its
# standard deviation there, times the density of the inputs. It returns the logarithm of that.


# %%
class WeightedDoubt(AcquisitionFunction):
    def __init__(self, model, quantity, name):
        super().__init__(sd.as_botorch(model, name))
        self.limit = quantity.below

    def forward(self, X):
        """X holds one run in each batch, so its shape is batches x 1 x inputs."""
        posterior = self.model.posterior(X)
        mean, std = posterior.mean.flatten(), posterior.variance.flatten().clamp_min(1e-20).sqrt()
        log_chance = torch.special.log_ndtr(-(mean - self.limit).abs() / std)
        log_density = -X.square().sum((1, 2)) / 2  # Both inputs are standard normal.
        return log_chance + std.log() + log_density


result = sd.Campaign(model, failure, criterion=WeightedDoubt).run()
print(result)
assert abs(result.estimate.value / truth - 1) < 0.2

# %% [markdown]
# The criterion only placed the runs for gain. The checks before a stop were still made, so a poor
# criterion costs runs, but does not weaken the guarantee. Each experiment says why it was made.

# %%
for purpose in dict.fromkeys(e.purpose for e in campaign.experiments):
    print(sum(e.purpose == purpose for e in campaign.experiments), purpose)

# %% [markdown]
# ## If the margin is a function of the simulator's outputs
#
# Here the simulator returns the margin itself, so the quantity's limit is also the surrogate's. In
# a larger model, `name` is the simulator's output that adds most to the uncertainty, and `X` holds
# that simulator's inputs alone. The criterion must then know each output's own limit. For example,
# if a deflection fails at 27 and a stress at 20, write
# `self.limit = {"deflection": 27, "stress": 20}[name]`.

# %% [markdown]
# ## Comparing criteria
#
# U is the criterion of Echard, Gayton and Lemaire (2011). Three seeds are enough to show a large
# difference, but use many more before you claim a small one.

# %%
for name, criterion in {"own": WeightedDoubt, **{k: k for k in ("H1", "H2", "H3", "U")}}.items():
    campaigns = [sd.Campaign(model, failure, criterion=criterion, seed=seed) for seed in range(3)]
    results = [each.run(sd.Converged() | sd.Budget(60)) for each in campaigns]
    runs = [len(each.experiments) for each in campaigns]
    worst = np.abs([each.estimate.value / truth - 1 for each in results]).max()
    print(f"{name:>3}: {runs} runs, and an error of {worst:.1%} at worst")
