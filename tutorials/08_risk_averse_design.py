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
