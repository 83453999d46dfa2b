"""Example 1 of Agrell and Dahl (2021). The true failure probability is 2.32407e-2."""

import math

import seqdesign as sd


def limit_state(x):
    bumps = math.exp(-11.534 * abs(x) ** 1.95) + math.exp(-5 * (x - 0.8) ** 2)
    return 1 - (0.4 * x - 0.3) ** 2 - bumps


model = sd.Model()
model.random("x", sd.Normal(mean=-0.5, std=0.2))
model.surrogate("g", limit_state)

quantity = sd.Failure("g")
