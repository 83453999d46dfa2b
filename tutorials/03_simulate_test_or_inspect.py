# %% [markdown]
# # Simulation, lab test or inspection?
#
# A corroded pipeline may stay in service if its failure probability is below 1e-3. Three things
# are unknown: what the burst simulation gives, how biased that simulation is, and how deep the
# defect is. Each can be bought down, at its own price.
#
# A *random* node varies, and no experiment changes that. A *parameter* is fixed but unknown.

# %%
import math

import numpy as np

import seqdesign as sd

nature = np.random.default_rng(1)  # stands in for the lab and the inspector


def burst_pressure(t, s, depth):
    bulging = math.sqrt(1 + 15.5 / t)
    return 2.1 * t * s / (800 - t) * (1 - depth) / (1 - depth / bulging)


model = sd.Model()
model.random("t", sd.Normal(mean=20, cov=0.03))
model.random("s", sd.Normal(mean=545, cov=0.06))
model.random("load", sd.Gumbel(mean=15, std=0.47))
model.parameter("depth", sd.Normal(mean=0.5, std=0.15))
model.parameter("bias", sd.Normal(mean=1.0, std=0.1))
model.random("discrepancy", lambda bias: sd.Normal(mean=bias, std=0.1))
model.surrogate("capacity", burst_pressure, bounds={"depth": (0, 0.95)}, cost=1)
model.function("margin", lambda discrepancy, capacity, load: discrepancy * capacity - load)
model.measurement("burst_test", of="discrepancy", cost=5, run=lambda: nature.normal(1.0, 0.1))
model.measurement(
    "inspection", of="depth", noise_std=0.04, cost=20, run=lambda: nature.normal(0.3, 0.04)
)
sd.plot.graph(model)

# %% [markdown]
# After the first five simulations, ask what each kind of experiment would buy.

# %%
campaign = sd.Campaign(model, sd.Failure("margin"))
campaign.run(sd.Budget(experiments=5))
sd.plot.acquisition(campaign)

# %% [markdown]
# The campaign takes the best value for money at each step. We need a decision and not a precise
# number, so `Decided` stops as soon as it is 99% sure of the side. For "below", the target must
# also be four standard deviations away, and leave room for what has not been looked at.

# %%
result = campaign.run(sd.Decided(target=1e-3) | sd.Budget(cost=300))
print(result)
assert result.decision == "below"
sd.plot.convergence(campaign, against="cost")

# %% [markdown]
# The failure probability is itself uncertain. Quote its upper percentile with its mean.

# %%
sd.plot.posterior(campaign.model, "depth")
sd.plot.distribution(result.estimate)
print("95% sure that it is below", result.estimate.quantile(0.95))
