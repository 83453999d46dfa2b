# %% [markdown]
# # Risk-averse design
#
# Size a cantilever. A design variable is an input that you choose; `sd.minimize` searches over
# those, and estimates the risk of each design that it tries.

# %%
import seqdesign as sd


def stress(width, height, across, down):
    return 600 * (down / (width * height**2) + across / (width**2 * height))


model = sd.Model()
model.design_variable("width", 1, 4)
model.design_variable("height", 2, 5)
model.random("across", sd.Normal(mean=500, std=100))
model.random("down", sd.Normal(mean=1000, std=100))
model.random("strength", sd.Normal(mean=40_000, std=2000))
model.surrogate("stress", stress, vectorized=True)
model.function("margin", lambda strength, stress: strength - stress)
model.function("area", lambda width, height: width * height)

# %% [markdown]
# First the lightest beam whose failure probability is at most 1e-5. The best design is estimated
# again with fresh samples, since a search favours designs that were lucky.

# %%
safe = sd.Constraint(sd.Failure("margin"), at_most=1e-5)
lightest = sd.minimize(model, "area", constraints=[safe], method=sd.CrossEntropy())
print(lightest)
assert lightest.feasible
sd.plot.optimization(lightest)

# %% [markdown]
# That took a great many calls, since each design started from nothing. If a run is dear, use
# `ActiveLearning`. It keeps one GP over the designs and the loads, so every run serves every
# design.

# %%
learned = sd.minimize(model, "area", constraints=[safe], method=sd.ActiveLearning())
print(learned)
assert learned.feasible and learned.estimate.value < 1.01 * lightest.estimate.value

# %% [markdown]
# The same idea gives a whole curve. How much does the height matter, at that width?

# %%
beam = model.fix(width=learned.design["width"])
curve = sd.sweep(beam, sd.Failure("margin"), over="height", values=[3.4, 3.7, 4.0])
print(curve)
sd.plot.sweep(curve)

# %% [markdown]
# Then turn it round: for a given area, make the worst stresses as low as they can be. Risk
# aversion means the *upper* tail of something bad. The lower tail would polish the best case.
#
# `MFCE(train=...)` fits a GP to a few runs at each design, and does its climbing on that.

# %%
calmest = sd.minimize(
    model,
    sd.CVaR("stress", level=0.9999),
    constraints=[sd.Constraint("area", at_most=9)],
    method=sd.MFCE(train=12, samples=400),
)
print(calmest)
print(sd.estimate(model.fix(**calmest.design), sd.Failure("margin")))
