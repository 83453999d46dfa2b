"""The Rastrigin function of two correlated inputs, with the DD-GPCE-Kriging paper's cheaper models.

The first two only shift and scale it; the last two mislead. At level 0.99 the true VaR is 18.242
and the true CVaR 18.879. With no correlation they are 17.734 and 18.454.
"""

import numpy as np

import seqdesign as sd


def rastrigin(x1, x2, frequency=2 * np.pi, phase=0.0):
    return 10 - sum(x**2 - 5 * np.cos(frequency * x + phase) for x in (x1, x2))


CHEAPER = [
    lambda x1, x2: rastrigin(x1, x2) + 90,
    lambda x1, x2: 10 * rastrigin(x1, x2),
    lambda x1, x2: rastrigin(x1, x2, phase=np.pi / 2),
    lambda x1, x2: rastrigin(x1, x2, frequency=np.pi),
]
KRIGING = sd.GP(trend=sd.Chaos(order=3, interactions=1))


def build(rho=0.9, cheaper=CHEAPER, gp=KRIGING):
    model = sd.Model()
    model.random("x1", sd.Normal(mean=0, std=2))
    model.random("x2", sd.Normal(mean=0, std=2))
    model.correlate(["x1", "x2"], rho)
    model.surrogate(
        "y", rastrigin, vectorized=True, gp=gp, cheaper=[sd.Fidelity(f) for f in cheaper]
    )
    return model


model = build()
quantity = sd.CVaR("y", level=0.99)
