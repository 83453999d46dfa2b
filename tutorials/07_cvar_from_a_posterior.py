# %% [markdown]
# # CVaR from a campaign's posterior
#
# A failure probability says how often. CVaR says how badly: it is the mean of the worst cases.
# The runs of a campaign can answer that second question as well.

# %%
import numpy as np

import seqdesign as sd

model = sd.Model()
model.random("wave", sd.Weibull(mean=3, cov=0.4))
model.random("period", sd.LogNormal(mean=8, cov=0.15))
model.correlate(["wave", "period"], 0.5)
model.surrogate("offset", lambda wave, period: wave**1.2 * (1 + 0.3 * np.sin(period / 2)))

campaign = sd.Campaign(model, sd.Failure("offset", above=8))
print(campaign.run())

# %% [markdown]
# `campaign.model` knows all those runs. `SurrogateOnly` makes no new ones, and its interval says
# whether they are enough. `level` is the quantile, and `tail` the side that is averaged.

# %%
worst = sd.CVaR("offset", level=0.999, tail="upper")
free = sd.estimate(campaign.model, worst, sd.SurrogateOnly())
print(free)
sd.plot.tail(campaign.model, worst)

# %% [markdown]
# The first campaign looked near an offset of 8, and this tail lies beyond it. To sharpen the
# answer, continue with CVaR as the goal. Or spend runs on `MFIS`, which needs no trust in the
# surrogate.

# %%
sharper = sd.Campaign(campaign.model, worst).run(sd.Converged(cov=0.01) | sd.Budget(experiments=30))
checked = sd.estimate(campaign.model, worst, sd.MFIS(samples=150))
print(sharper, checked, sep="\n\n")
assert abs(sharper.estimate.value - checked.value) < 4 * np.hypot(sharper.estimate.std, checked.std)
