# %% [markdown]
# # Rare events, down to 1e-12
#
# If the simulator takes a second and not an hour, you can afford an answer that rests on no
# surrogate. The problem here is du/dt = -z u with a standard normal rate: how likely is u(1) to
# pass 1000? The exact answer is 2.462e-12.

# %%
import numpy as np

import seqdesign as sd


def euler(z, steps):
    return (1 - z / steps) ** steps


model = sd.Model()
model.random("z", sd.Normal(mean=0, std=1))
coarse, finer = (
    sd.Fidelity(lambda z: euler(z, 30), cost=0.01),
    sd.Fidelity(lambda z: euler(z, 3000), cost=0.1),
)
model.surrogate("u", lambda z: np.exp(-z), vectorized=True, cheaper=[coarse, finer])
quantity = sd.Failure("u", above=1000)

# %% [markdown]
# Monte Carlo sees nothing, and says so with a bound.

# %%
print(sd.estimate(model, quantity, sd.MonteCarlo()))

# %% [markdown]
# Cross-entropy moves its samples towards the event one level at a time. `MFCE` climbs those
# levels on the cheaper models. `Hybrid` also lets them classify the samples, and calls the
# simulator only where that is a close call.

# %%
estimates = [
    sd.estimate(model, quantity, method)
    for method in (sd.CrossEntropy(), sd.MFCE(), sd.Hybrid(samples=2000))
]
for estimate in estimates:
    print(f"{estimate.method:13} {estimate.value:.3e} ± {estimate.cov:.0%}  {estimate.calls}")
    assert abs(estimate.value - 2.462e-12) < 4 * estimate.std
sd.plot.levels(estimates[1])

# %% [markdown]
# A campaign gets there too, from the fewest calls of all, by trusting a surrogate.

# %%
alone = sd.Model()
alone.random("z", sd.Normal(mean=0, std=1))
alone.surrogate("u", lambda z: np.exp(-z))
print(sd.Campaign(alone, quantity).run())
