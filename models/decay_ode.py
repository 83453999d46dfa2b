"""du/dt = -z u from u(0) = 1, after example 5.1 of Li, Li and Xiu (2011).

The probability that u(1) passes 100, 400 and 1000 is 2.060643e-6, 1.039798e-9 and 2.461912e-12.
"""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermeval

import seqdesign as sd


def solution(z):
    return np.exp(-z)


def hermite_expansion(z, order=15):
    return math.exp(0.5) * hermeval(-z, [1 / math.factorial(k) for k in range(order + 1)])


model = sd.Model()
model.random("z", sd.Normal(mean=0, std=1))
model.surrogate("u", solution, vectorized=True, cheaper=[sd.Fidelity(hermite_expansion, cost=1e-4)])

quantity = sd.Failure("u", above=100)
