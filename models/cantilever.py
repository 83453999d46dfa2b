"""The tip deflection of a cantilever: example 5.4 of Li, Li and Xiu (2011). Pf is 4.994e-6."""

import numpy as np

import seqdesign as sd

WIDTH, HEIGHT, LENGTH, VERTICAL_LOAD = 2.6535, 3.9792, 100, 500


def deflection(modulus, load):
    bending = np.hypot(VERTICAL_LOAD / HEIGHT**2, load / WIDTH**2)
    return 4 * LENGTH**3 / (modulus * WIDTH * HEIGHT) * bending


model = sd.Model()
model.random("modulus", sd.Normal(mean=29e6, std=5e6))
model.random("load", sd.Normal(mean=700, std=100))
model.surrogate("deflection", deflection, vectorized=True)

quantity = sd.Failure("deflection", above=6)
