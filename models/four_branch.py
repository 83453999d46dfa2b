"""A series system with four failure regions. The true failure probability is 4.45733e-3."""

import math

import seqdesign as sd


def limit_state(a, b):
    curve, along = 3 + 0.1 * (a - b) ** 2, (a + b) / math.sqrt(2)
    return min(curve - along, curve + along, 6 / math.sqrt(2) - abs(a - b))


model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
model.surrogate("g", limit_state)

quantity = sd.Failure("g")
