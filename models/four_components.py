"""The four-branch system with a surrogate for each branch. Pf is 4.45733e-3.

Each component is smooth by itself, and the campaign runs only the one that matters at a point.
"""

import math

import torch

import seqdesign as sd

ROOT2 = math.sqrt(2)

model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("g1", lambda a, b: 3 + 0.1 * (a - b) ** 2 - (a + b) / ROOT2)
model.surrogate("g2", lambda a, b: 3 + 0.1 * (a - b) ** 2 + (a + b) / ROOT2)
model.surrogate("g3", lambda a, b: 6 / ROOT2 + (a - b))
model.surrogate("g4", lambda a, b: 6 / ROOT2 - (a - b))
model.function("system", lambda g1, g2, g3, g4: torch.stack([g1, g2, g3, g4]).amin(0))

quantity = sd.Failure("system")
