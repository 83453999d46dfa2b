"""A corroded pipeline, after example 4 of Agrell and Dahl (2021): is Pf below 1e-3?

Three kinds of experiment compete for the budget: a simulation of the burst pressure, a burst
test in the lab, and an inspection of the defect with one of three tools. The lab and the tools
are simulated here, from a true relative depth of 0.3 and no model bias. There Pf is 1.5520e-4.
"""

import math

import numpy as np

import seqdesign as sd

DIAMETER = 800.0  # mm
TRUE_DEPTH, TRUE_BIAS = 0.3, 1.0
# seqdesign reseeds each worker's copy of this generator, and reseeds it when a campaign resumes.
nature = np.random.default_rng(0)


def burst_pressure(t, s, length, depth):
    """In MPa, by DNV's capacity equation, standing in for a finite-element run."""
    bulging = math.sqrt(1 + 0.31 * length**2 / (DIAMETER * t))
    return 1.05 * 2 * t * s / (DIAMETER - t) * (1 - depth) / (1 - depth / bulging)


model = sd.Model()
model.random("t", sd.Normal(mean=20, cov=0.03), unit="mm", description="wall thickness")
model.random("s", sd.Normal(mean=545, cov=0.06), unit="MPa", description="tensile strength")
model.random("length", sd.Normal(mean=200, std=1.22), unit="mm", description="of the defect")
model.random("load", sd.Gumbel(mean=15.75, std=0.4725), unit="MPa", description="peak pressure")
model.parameter("depth", sd.Normal(mean=0.5, std=0.15), description="of the defect, over t")
model.parameter("bias", sd.Normal(mean=1.0, std=0.1))
model.random("discrepancy", lambda bias: sd.Normal(mean=bias, std=0.1))
model.surrogate("capacity", burst_pressure, bounds={"depth": (0.0, 0.95)}, cost=1, unit="MPa")
model.function("margin", lambda discrepancy, capacity, load: discrepancy * capacity - load)

model.measurement("burst_test", of="discrepancy", cost=5, run=lambda: nature.normal(TRUE_BIAS, 0.1))
for tool, noise, cost in [("coarse", 0.08, 10), ("medium", 0.04, 20), ("fine", 0.02, 40)]:
    model.measurement(
        f"inspection_{tool}",
        of="depth",
        noise_std=noise,
        cost=cost,
        run=lambda noise=noise: nature.normal(TRUE_DEPTH, noise),
    )

quantity = sd.Failure("margin")
stop = sd.Decided(target=1e-3) | sd.Budget(cost=1000)
