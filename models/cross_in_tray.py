"""The modified cross-in-tray function, whose tail lies on two sharp ridges.

At level 0.99 the true VaR is -11.142 and the true CVaR -10.001.
"""

import numpy as np

import seqdesign as sd


def cross_in_tray(x1, x2):
    envelope = np.exp(np.abs(100 - np.hypot(x1, x2) / np.pi))
    return -0.001 * (np.abs(np.sin(x1) * np.sin(x2) * envelope) + 1) ** 0.1


model = sd.Model()
model.random("x1", sd.Normal(mean=0, std=2))
model.random("x2", sd.Normal(mean=0, std=2))
model.correlate(["x1", "x2"], 0.9)
gp = sd.GP(kernel="exponential", trend=sd.Chaos(order=2, interactions=1))
model.surrogate("y", cross_in_tray, vectorized=True, gp=gp)

quantity = sd.CVaR("y", level=0.99)
