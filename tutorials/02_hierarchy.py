# %% [markdown]
# # Why a hierarchy saves calls
#
# A surrogate has to learn everything inside it. If only one part of your model is expensive,
# declare only that part as a surrogate: it has fewer inputs, and is often smoother.
#
# Here a capacity is expensive and depends on two inputs. The demand is a formula in four more.

# %%
import numpy as np

import seqdesign as sd


def capacity(thickness, strength):
    return 0.01 * strength * thickness**1.5


def demand(dead, snow, wind, gust):
    return dead + np.maximum(snow, wind * gust)


def inputs():
    model = sd.Model()
    model.random("thickness", sd.Normal(mean=10, cov=0.04))
    model.random("strength", sd.LogNormal(mean=300, cov=0.08))
    model.random("dead", sd.Normal(mean=30, cov=0.1))
    model.random("snow", sd.Gumbel(mean=20, cov=0.3))
    model.random("wind", sd.Gumbel(mean=15, cov=0.3))
    model.random("gust", sd.LogNormal(mean=1.3, cov=0.1))
    return model


layered = inputs()
layered.surrogate("capacity", capacity)
layered.function("demand", demand)
layered.function("margin", lambda capacity, demand: capacity - demand)
sd.plot.graph(layered)

# %% [markdown]
# For comparison, hide the same formulas in one black box. Its surrogate must now find the kink
# between snow and wind, in six dimensions, at your expense.

# %%
flat = inputs()
flat.surrogate("margin", lambda *x: capacity(*x[:2]) - demand(*x[2:]), inputs=flat.aleatory)

stop = sd.Converged() | sd.Budget(experiments=40)
results = [sd.Campaign(model, sd.Failure("margin")).run(stop) for model in (layered, flat)]
print(*results, sep="\n\n")
assert results[0].estimate.cost < results[1].estimate.cost / 2

# %% [markdown]
# ## Which inputs matter?
#
# That has two answers. The design points say which inputs cause *failure*, and in which direction.
# There is one for snow and one for wind.

# %%
sd.plot.design_points(results[0].estimate)

# %% [markdown]
# Sobol' indices say which inputs make a node *vary*, on an ordinary day. They need a surrogate
# that is good everywhere, so train it on runs that are spread out.

# %%
indices = sd.sobol_indices(sd.train(layered, 15), "margin")
print(indices)
sd.plot.sobol_indices(indices)

# %% [markdown]
# A hierarchy pays for systems too. Give each component a surrogate and join them with a cheap
# `minimum` (series) or `maximum` (parallel): see `models/four_components.py`.
