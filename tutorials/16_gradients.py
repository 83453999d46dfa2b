# %% [markdown]
# # Gradients: a finite-element model in torch
#
# A solver that is written in torch gives the derivative of its result by every input, for little
# more than the price of the result. This tutorial uses that twice. It finds the failure probability
# of a beam on a random field from a few dozen runs. Then it improves the beam with `torch.optim`.
#
# ## The solver
#
# The beam is a timber cantilever of 3 m, made of 30 elements. Its depth changes evenly from the
# root to the tip, and it carries a load at the tip. Each element has a Young's modulus of its own.

# %%
import math
import tempfile
from pathlib import Path

import torch

import seqdesign as sd

LENGTH, WIDTH, ELEMENTS = 3.0, 0.1, 30
h = LENGTH / ELEMENTS
places = (torch.arange(ELEMENTS, dtype=torch.float64) + 0.5) * h
unit_element = torch.tensor(
    [
        [12, 6 * h, -12, 6 * h],
        [6 * h, 4 * h**2, -6 * h, 2 * h**2],
        [-12, -6 * h, 12, -6 * h],
        [6 * h, 2 * h**2, -6 * h, 4 * h**2],
    ],
    dtype=torch.float64,
)
freedoms = 2 * torch.arange(ELEMENTS)[:, None] + torch.arange(4)


def sag(root, tip, modulus, load):
    """Return the deflection of the tip in mm, for depths in m, moduli in GPa and a load in kN."""
    depths = root + (tip - root) * places / LENGTH
    rigidities = 1e6 * modulus * WIDTH * depths**3 / 12
    stiffness = torch.zeros(2 * ELEMENTS + 2, 2 * ELEMENTS + 2, dtype=torch.float64).index_put(
        (freedoms[:, :, None], freedoms[:, None, :]),
        rigidities[:, None, None] * unit_element / h**3,
        accumulate=True,
    )
    forces = load * torch.eye(2 * ELEMENTS, dtype=torch.float64)[-2]
    return 1000 * torch.linalg.solve(stiffness[2:, 2:], forces)[-2]


# %% [markdown]
# ## The probability
#
# `gradients=True` tells seqdesign that the solver takes tensors. The two depths are design
# variables, and the first design is a beam of one depth throughout.

# %%
model = sd.Model()
model.design_variable("root", 0.2, 0.35, unit="m")
model.design_variable("tip", 0.1, 0.3, unit="m")
model.field("modulus", sd.LogNormal(mean=11, cov=0.2), at=places, length=0.4, unit="GPa")
model.random("load", sd.Gumbel(mean=2, cov=0.15), unit="kN")
model.surrogate("sag", sag, gradients=True, unit="mm")
failure = sd.Failure("sag", above=24)

path = Path(tempfile.mkdtemp()) / "beam.db"
campaign = sd.Campaign(model.fix(root=0.26, tip=0.26), failure, path=path)
print(campaign.run())

# %% [markdown]
# Most of those runs searched for hidden failure modes, and one tested the gradient against the
# results.
#
# ## What would change it
#
# `derivatives` makes no run. Every run but that test had the same depths, so what is known of their
# effect comes from the gradients.

# %%
print(sd.derivatives(campaign.model, failure))

# %% [markdown]
# ## A better design
#
# Depth is worth far more at the root than at the tip. `differentiable` turns the probability into a
# torch function of the depths. The loss here is the expected cost: the timber, plus the cost of a
# failure times its probability.
#
# The surrogate is sure only near the designs that it has seen. So each round takes a few small
# steps, and then runs the solver a few times at the new design. All the rounds share one file.

# %%
TIMBER, FAILURE = 600.0, 20_000.0  # for a cubic metre, and for a failure
depths = torch.tensor([0.26, 0.26], dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.Adam([depths], lr=0.008, betas=(0.5, 0.9))

for _ in range(3):
    probability = sd.differentiable(campaign.model, failure)
    for _ in range(5):
        optimizer.zero_grad()
        root, tip = depths
        cost = TIMBER * LENGTH * WIDTH * depths.mean() + FAILURE * probability(root=root, tip=tip)
        cost.backward()
        optimizer.step()
    design = dict(zip(["root", "tip"], depths.tolist(), strict=True))
    print(f"root {design['root']:.3f} m, tip {design['tip']:.3f} m, expected cost {cost:.1f}")
    campaign = sd.Campaign(model.fix(**design), failure, path=path)
    campaign.run(sd.Budget(len(campaign.experiments) + 3))

# %% [markdown]
# ## The check
#
# An optimiser seeks out the errors of a surrogate, so the last design gets a full campaign. The
# solver is quick enough here to check that with 2,000 runs of importance sampling, whose search for
# the design point uses the gradients too.

# %%
estimate = campaign.run().estimate
reference = sd.estimate(model.fix(**design), failure, sd.ImportanceSampling())
print(f"campaign: {estimate.value:.2e} from {len(campaign.experiments)} runs in all")
print(f"importance sampling: {reference.value:.2e} from {reference.calls['sag']} runs")
assert abs(math.log(estimate.value / reference.value)) < 0.3
