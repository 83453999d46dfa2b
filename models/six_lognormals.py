"""Example 5.2 of Li, Li and Xiu (2011).

The probability that g is below 0, -80 and -160 is 2.079e-6, 4.591e-9 and 6.29e-12.
"""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermeval

import seqdesign as sd

INPUTS = [sd.LogNormal(mean=m, std=s) for m, s in [(120, 12)] * 4 + [(50, 5), (40, 6)]]
FACTORS = np.array([1, 2, 2, 1, -5, -5])


def limit_state(*x):
    return FACTORS @ x + 0.001 * np.sin(100 * np.array(x)).sum(0)


def hermite_expansion(*x, order=7):
    """Each input as a Hermite series in its normal score, and no sines."""
    series = []
    for law, values in zip(INPUTS, x, strict=True):
        terms = [law.mean * float(law.log_std) ** k / math.factorial(k) for k in range(order + 1)]
        series.append(hermeval((np.log(values) - float(law.log_mean)) / float(law.log_std), terms))
    return FACTORS @ series


model = sd.Model()
names = [f"x{i}" for i in range(1, 7)]
for name, law in zip(names, INPUTS, strict=True):
    model.random(name, law)
model.surrogate(
    "g",
    limit_state,
    inputs=names,
    vectorized=True,
    cheaper=[sd.Fidelity(hermite_expansion, cost=1e-4)],
)

quantity = sd.Failure("g")
