"""Four coupled linear ODEs with random rates: example 5.3 of Li, Li and Xiu (2011).

The probability that y2(1) passes 0.5, 0.523 and 0.55 is 2.972e-6, 8.727e-9 and 1.427e-12.
"""

import functools

import numpy as np

import seqdesign as sd


def y2_at_one(z1, z2, z3, z4, z5, steps=40):
    def rate(y):
        y1, _, y3, y4 = y
        exchange = z3 * (y4 - y3)
        return np.array(
            [
                -(z1 + z2) * y1,
                z4 * y3 + z5 * y4,
                z1 * y1 + exchange - z4 * y3,
                z2 * y1 - exchange - z5 * y4,
            ]
        )

    y, h = np.outer([1.0, 0, 0, 0], np.ones_like(z1)), 1 / steps
    for _ in range(steps):  # for a linear system, this is the classical Runge-Kutta step
        y = y + h * rate(y + h / 2 * rate(y + h / 3 * rate(y + h / 4 * rate(y))))
    return y[1]


model = sd.Model()
for i in range(1, 6):
    model.random(f"z{i}", sd.Normal(mean=1, std=0.1))
coarse = sd.Fidelity(functools.partial(y2_at_one, steps=4), cost=0.1)
model.surrogate("y2", y2_at_one, vectorized=True, cheaper=[coarse])

quantity = sd.Failure("y2", above=0.5)
