# %% [markdown]
# # Earthquakes: from a fragility curve to a yearly probability
#
# Two earthquakes with the same peak acceleration shake a frame differently. So a solver that draws
# a new ground motion for each run gives another result each time, and that scatter is part of the
# risk. This tutorial learns it, for the yielding frame of
# [models/oscillator.py](../../models/oscillator.py).

# %%
import runpy
import tempfile
from pathlib import Path

import numpy as np

import seqdesign as sd

here = Path(__file__).parent if "__file__" in globals() else Path.cwd()  # a script, or a notebook
oscillator = runpy.run_path(str(here.parent / "models" / "oscillator.py"))
ductility = oscillator["ductility"]
same = np.ones(5)
print(ductility(pga=0.45 * same, strength=0.25 * same, period=0.6 * same, seed=range(5)).round(1))

# %% [markdown]
# Those five runs differ only in their seeds. The frame fails if its ductility passes 4.
#
# ## The fragility curve
#
# A fragility curve gives the probability of failure at each intensity. Here the intensity is the
# peak ground acceleration, and it is a design variable, so that `sweep` can vary it. With
# `stochastic=True`, the scatter is learned and counted. The solver has an argument named `seed`, so
# each run gets a seed of its own, which is stored.


# %%
def with_the_frame(model):
    model.random("strength", sd.LogNormal(mean=0.25, cov=0.15), unit="g")
    model.random("period", sd.LogNormal(mean=0.6, cov=0.1), unit="s")
    model.surrogate("ductility", ductility, stochastic=True, vectorized=True)
    return model


model = sd.Model()
model.design_variable("pga", 0.3, 0.9, unit="g")
failure = sd.Failure("ductility", above=4)
path = Path(tempfile.mkdtemp()) / "frame.db"
curve = sd.sweep(with_the_frame(model), failure, "pga", [0.35, 0.5, 0.7], budget=150, path=path)
print(curve)
sd.plot.sweep(curve)

# %% [markdown]
# The budget ended this sweep, and its intervals say how much 150 runs can tell. Direct sampling,
# with 10,000 runs at each intensity, gives 0.077, 0.41 and 0.80.
#
# ## The yearly probability
#
# The hazard of the site is the distribution of the largest acceleration in a year. Declare the
# intensity as that random input, and the answer is the probability of failure in a year. The
# campaign uses the same file, so it starts from the runs of the sweep.

# %%
model = sd.Model()
model.random("pga", sd.LogNormal(mean=0.07, cov=1.0), unit="g")
campaign = sd.Campaign(with_the_frame(model), failure, path=path)
result = campaign.run(sd.Converged(0.1))
print(result.details())
assert abs(result.estimate.value / 3.43e-3 - 1) < 0.4

# %% [markdown]
# Importance sampling with 100,000 runs gives 3.43e-3, to 1%. The scatter appears in the result as
# one more input. Its value at the design point is a normal score: the likeliest failure comes from
# a ground motion that is somewhat more harmful than most.
#
# ## Does the scatter fit?
#
# The answer rests on the upper tail of the scatter. This picture takes the third of the runs that
# were expected to come nearest to failure. It shows where each result fell within the scatter that
# was predicted without it. If the points rose above the band at the right, that tail would be too
# light.

# %%
sd.plot.validation(campaign, "ductility", near=True)
