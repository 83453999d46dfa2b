# %% [markdown]
# # Calibration and proof loading
#
# A footbridge has been in service for forty years. Its stiffness and its strength are fixed but
# unknown, and a stiff deck tends to be a strong one. Is its yearly probability of failure below
# 1e-3?

# %%
import numpy as np
import torch

import seqdesign as sd

model = sd.Model()
model.constant("span", 18.0, unit="m")
model.parameter("stiffness", sd.LogNormal(mean=900, cov=0.2), unit="MN m2")
model.parameter("strength", sd.LogNormal(mean=330, cov=0.15), unit="kN")
model.correlate(["stiffness", "strength"], 0.7)
model.random("crowd", sd.Gumbel(mean=190, cov=0.1), unit="kN", description="yearly maximum")
model.function("margin", lambda strength, crowd: strength - crowd)
quantity = sd.Failure("margin")
print(sd.estimate(model, quantity))

# %% [markdown]
# The mean is over the target, but the interval is very wide: most such bridges are safe.
#
# ## A gauge that reads what a simulator predicts
#
# We can park a van of 30 kN in the middle, and read the deflection anywhere. A finite-element
# model, here a formula, predicts that reading. `place` is a design variable that the margin does
# not depend on, so it is the test's **setting**, and the campaign chooses it.

# %%
rng = np.random.default_rng(0)
TRUE_STIFFNESS, TRUE_STRENGTH = 850.0, 345.0  # nature's secret, for the simulated tests


def deflection(span, stiffness, place):
    x = min(place, span - place)
    return 30 * x * (3 * span**2 - 4 * x**2) / (48 * stiffness) * (1 + 40 / stiffness)


model.design_variable("place", 1, 12, unit="m")
model.surrogate("deflection", deflection, cost=1, unit="mm")
model.measurement(
    "gauge",
    of="deflection",
    noise_std=0.15,
    cost=5,
    run=lambda place: deflection(18, TRUE_STIFFNESS, place) + rng.normal(0, 0.15),
)

campaign = sd.Campaign(model, quantity)
campaign.run(sd.Budget(cost=20))
for experiment in campaign.experiments:
    print(experiment)

# %% [markdown]
# It ran the simulator first, and put the gauge near the middle. A reading is only as sharp as the
# surrogate that interprets it, so further runs compete with further readings.

# %%
calibrated = campaign.model
print(calibrated.posterior("stiffness"), calibrated.posterior("strength"))
sd.plot.posterior(calibrated, "strength")

# %% [markdown]
# ## A proof load
#
# The stiffness is now known, but that says only so much of the strength. A proof load asks
# directly. Its result is a bool, so it is declared by its likelihood: the chance of surviving a
# level, which is applied to within 2%.


# %%
def survives(strength, level):
    return torch.distributions.Bernoulli(torch.special.ndtr((strength / level - 1) / 0.02))


calibrated.design_variable("level", 200, 400, unit="kN")
calibrated.measurement(
    "proof load",
    likelihood=survives,
    cost=40,
    run=lambda level: level * rng.normal(1, 0.02) < TRUE_STRENGTH,
)

proving = sd.Campaign(calibrated, quantity)
result = proving.run(sd.Decided(1e-3) | sd.Budget(cost=300))
print(result)
print([e.inputs for e in proving.experiments if e.name == "proof load"])
sd.plot.posterior(proving.model, "strength")

# %% [markdown]
# It chose a level that settles the question if the bridge survives it, and not a much higher one,
# which it would survive less often. The campaign counts only the test's cost, and not the damage if
# it fails. Limit the range of `level` to what you would dare to apply.

# %%
assert result.decision == "below"
assert any(e.name == "proof load" for e in proving.experiments)
