# %% [markdown]
# # A service life, and a plan of inspections
#
# A fatigue crack grows in a welded joint, which must last for 25 years. Its owner asks three
# things. What is the probability of failure in each year? When should the joint be inspected, and
# with which tool? And is that worth the money?
#
# ## Time in the model
#
# `model.time` declares the ends of the periods. Any node that takes `year` then has a value in each
# year. The load is a yearly maximum, so `each="year"` draws it afresh every year. The crack's first
# size and its rate of growth are unknown, but keep their values for the whole life.

# %%
import torch
from torch.distributions import Bernoulli

import seqdesign as sd

model = sd.Model()
model.time("year", range(1, 26))
model.parameter("first_size", sd.LogNormal(mean=0.4, cov=0.6), unit="mm")
model.parameter("rate", sd.LogNormal(mean=0.016, cov=0.55))
model.random("load", sd.Gumbel(mean=150, cov=0.15), each="year", unit="MPa")


def growth(first_size, rate, year):
    return torch.clamp(first_size**-0.5 - rate * year, min=0.2) ** -2


model.function("size", growth, unit="mm")
model.function("margin", lambda size, load: 420 * (1 - 0.03 * size) - load)
failure = sd.Failure("margin")

# %% [markdown]
# A `Failure` of such a node is failure in any year. `until=` asks about a shorter life. If the
# growth came from a solver, you would declare it with `model.surrogate`, and all that follows would
# stay the same.

# %%
print(sd.estimate(model, sd.Failure("margin", until=15)).value)

# %% [markdown]
# ## What has been seen so far
#
# An inspection is a measurement whose result is a detection or none. Each tool has its own price,
# and its own probability of detecting a crack of a given size.


# %%
def detects(even_odds_at, steepness):
    return lambda size: Bernoulli(logits=steepness * torch.log(size / even_odds_at))


model.measurement("eddy", likelihood=detects(1.16, 0.9), cost=20)
model.measurement("acfm", likelihood=detects(0.4, 1.43), cost=50)
model.measurement("visual", likelihood=detects(8, 1.5), cost=5)

# %% [markdown]
# The joint is now eight years old and still whole, and an eddy-current inspection has just found
# nothing. Both facts make a fast crack less likely. `service_life` gives two curves for the years
# that are left: failure by each year, and failure in that year if the joint has lasted until then.

# %%
known = model.condition("eddy", False, at={"year": 8}).survived(failure, until=8)
life = sd.service_life(known, failure)
print(life)
sd.plot.service_life(life)

# %% [markdown]
# ## The cheapest plan
#
# A failure would cost 100,000. A crack that is found is ground out for 300, after which the joint
# is taken to be safe. `plan_inspections` searches over the years and the tools.

# %%
costs = {"failure_cost": 100_000, "repair_cost": 300, "repair": "perfect"}
tools = ["eddy", "acfm", "visual"]
plan = sd.plan_inspections(known, failure, tools, **costs)
print(plan)
sd.plot.inspection_plan(plan)
assert plan.expected_cost < plan.without_inspections / 4

# %% [markdown]
# The crudest tool wins. It finds only the cracks that are about to matter, whereas a fine tool also
# leads to repairs of cracks that would never have failed. To compare, price a schedule of your own.

# %%
usual = sd.plan_inspections(known, failure, tools, schedule=[(13, "acfm"), (19, "acfm")], **costs)
print(usual)

# %% [markdown]
# ## A limit on the yearly probability
#
# A code or an authority may limit the probability in every year, whatever that costs.

# %%
limited = sd.plan_inspections(known, failure, tools, at_most=3e-5, **costs)
print(limited)
sd.plot.inspection_plan(limited)
assert max(estimate.value for estimate in limited.per_period.values()) < 3e-5

# %% [markdown]
# A plan is fixed in advance, and its probabilities are averages over what the inspections may find.
# After each one, give its result to `condition`, extend `survived`, and plan again.
