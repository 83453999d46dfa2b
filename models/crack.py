"""A fatigue crack that grows by Paris' law, and has been measured twice.

Nothing in it is random: the answer is the posterior probability that the crack passes 50 mm within
five million cycles. That is 0.108 before the measurements, and 0.159 after them.
"""

import numpy as np

import seqdesign as sd

CYCLES = {"early": 3e5, "late": 2e6, "final": 5e6}


def depths(a0, stress, log_c, m):
    """The depth after each count of cycles; infinite once the crack has run away."""
    power = 1 - m / 2
    rate = power * np.exp(log_c) * np.maximum(stress, 0) ** m * np.pi ** (m / 2)
    bases = {name: rate * cycles + a0**power for name, cycles in CYCLES.items()}
    with np.errstate(all="ignore"):
        return {name: np.where(b > 0, b ** (1 / power), np.inf) for name, b in bases.items()}


prior = sd.Model()
prior.parameter("a0", sd.Exponential(mean=1), unit="mm", description="initial depth")
prior.parameter("stress", sd.Normal(mean=60, std=10), unit="MPa", description="stress range")
prior.parameter("log_c", sd.Normal(mean=-33, std=0.47))
prior.parameter("m", sd.Normal(mean=3.5, std=0.3))
prior.correlate(["log_c", "m"], -0.9)
prior.surrogate("growth", depths, outputs=list(CYCLES), vectorized=True, unit="mm")
prior.measurement("first inspection", of="early", noise_std=1)
prior.measurement("second inspection", of="late", noise_std=1)

model = prior.condition("first inspection", 0.5).condition("second inspection", 3)
quantity = sd.Failure("final", above=50)
