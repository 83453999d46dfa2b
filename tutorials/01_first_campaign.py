# %% [markdown]
# # A first campaign
#
# A structure fails when its limit state `g` is at or below zero. Each value of `g` takes a long
# simulation, and failure is rare, so plain Monte Carlo would need about 100,000 of them. A
# campaign needs a few dozen: it fits a Gaussian process to the runs so far, and asks for the run
# that would teach it the most about the failure probability.

# %%
import math
from collections import Counter

import seqdesign as sd


def g(a, b):
    """Four separate ways to fail. Imagine that each call takes an hour."""
    curve, along = 3 + 0.1 * (a - b) ** 2, (a + b) / math.sqrt(2)
    return min(curve - along, curve + along, 6 / math.sqrt(2) - abs(a - b))


model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("g", g)  # its argument names say what it depends on
model

# %% [markdown]
# Stop after ten runs to see a campaign that does not know yet. The interval is wide, and
# `stopped_by` says why it ended. Always read it.

# %%
campaign = sd.Campaign(model, sd.Failure("g"), seed=0)
early = campaign.run(sd.Budget(experiments=10))
print(early)

# %% [markdown]
# Now go on until the standard deviation is 5% of the estimate. The true value is 4.457e-3.

# %%
result = campaign.run(sd.Converged(cov=0.05) | sd.Budget(experiments=100))
print(result)

# %% [markdown]
# ## What that result says
#
# The *estimate* is the probability of failure, and its interval should hold the truth 19 times in
# 20. *Stopped* says why the campaign ended: only `converged` and `decided` mean that your goal was
# met. *Not looked at* is the most that one more failure region could add without a run having met
# it. The manual's page "Reading a result" explains every line.
#
# The details say how it fails. Each *design point* is the likeliest pair of values for one of the
# four ways. After each value comes its *alpha*, whose size is that input's importance.

# %%
print(result.details())

# %% [markdown]
# This is how the estimate and its interval developed.

# %%
sd.plot.convergence(campaign)

# %% [markdown]
# For a while the band is narrow and too low, since the runs have met only some of the four ways to
# fail. That is why a narrow band alone does not stop a campaign.
#
# Most runs lie on the limit state. A few do not: they are *probes*, which look for a failure
# region in places that the surrogate believes safe but has never seen. A campaign calls itself
# converged only after its probes have found nothing.

# %%
sd.plot.surrogate(campaign, "g")
print(Counter(experiment.reason for experiment in campaign.experiments))

# %% [markdown]
# Why believe the surrogate? Here each run is predicted by a fit that has not seen it.

# %%
sd.plot.validation(campaign, "g")

# %% [markdown]
# Before you sign, check the answer against the simulator itself. `MFIS` uses the surrogate only
# to decide where to sample, so a wrong surrogate does not bias it. It warns if over a tenth of the
# failures lie where the surrogate expected none, since its own interval may then be too narrow.

# %%
check = sd.estimate(campaign.model, sd.Failure("g"), sd.MFIS(samples=200))
print(check)
assert abs(check.value - result.estimate.value) < 3 * math.hypot(check.std, result.estimate.std)
