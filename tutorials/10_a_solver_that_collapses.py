# %% [markdown]
# # A solver with several outputs, which can collapse
#
# `models/portal_frame.py` is a steel frame in OpenSees. It needs the `frame` extra. One run gives
# the sway, the sag of the beam and the strain at a column's foot.

# %%
import runpy
import tempfile
from pathlib import Path

import seqdesign as sd

here = Path(__file__).parent if "__file__" in globals() else Path.cwd()  # a script, or a notebook
file = runpy.run_path(str(here.parent / "models" / "portal_frame.py"))
solve, usage = file["solve"], file["usage"]
print(solve(wind=70, gravity=90, strength=300, modulus=205))

# %% [markdown]
# In a storm the frame forms a mechanism, and the solver finds no equilibrium.

# %%
try:
    solve(wind=171, gravity=81, strength=299, modulus=202)
except RuntimeError as error:
    print(error)

# %% [markdown]
# Now and then it does find one, for a frame that lies in ruins. A campaign would take such results
# for a jump, and spend runs on it in each output. You know what they mean, so say it.


# %%
def standing(wind, gravity, strength, modulus):
    outputs = solve(wind, gravity, strength, modulus)
    if outputs["sag"] > 1:
        raise RuntimeError("the beam lies on the ground")
    return outputs


print(solve(wind=151, gravity=95, strength=262, modulus=204))

# %% [markdown]
# Declare each output, and leave the `max` to a cheap function. Each output is smooth, and their
# maximum is not: hidden inside the solver, its kinks would cost many runs.


# %%
def declare(**options):
    model = sd.Model()
    model.random("wind", sd.Gumbel(mean=70, cov=0.25))
    model.random("gravity", sd.Gumbel(mean=90, cov=0.18))
    model.random("strength", sd.LogNormal(mean=300, cov=0.1))
    model.random("modulus", sd.LogNormal(mean=205, cov=0.04))
    model.surrogate("frame", standing, outputs=["sway", "sag", "strain"], **options)
    model.function("usage", usage)
    return model


quantity = sd.Failure("usage", above=1)
path = Path(tempfile.mkdtemp()) / "frame.db"

# %% [markdown]
# By default a crash says nothing about the structure. The campaign keeps away from it, and reports
# the probability of the region that it cannot see. This solver always does the same, so a second
# try at a crash would be wasted.

# %%
with sd.Campaign(declare(), quantity, path=path) as cautious:
    print(cautious.run(sd.Budget(experiments=25), retries=0))

# %% [markdown]
# Here we know better: no equilibrium means collapse. With `on_crash="failure"` the same file goes
# on, and its crashes become results. A classifier learns where they happen, and its doubt is part
# of the interval.

# %%
campaign = sd.Campaign(declare(on_crash="failure"), quantity, path=path)
result = campaign.run(sd.Converged(0.2) | sd.Budget(experiments=55), retries=0)
print(result.details())

# %% [markdown]
# The goal is a standard error of only 20%, to keep this page quick. So quote the interval, and not
# the value.
#
# "Still uncertain" says which output, or the collapse, is least known. The picture marks the
# crashes.

# %%
sd.plot.surrogate(campaign, "sway", inputs=["wind", "gravity"])

# %% [markdown]
# This solver is quick enough to check by sampling it directly.

# %%
direct = sd.estimate(declare(on_crash="failure"), quantity, sd.CrossEntropy(), retries=0)
print(direct)
assert abs(result.estimate.value - direct.value) < 3 * (result.estimate.std + direct.std)
