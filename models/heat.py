"""Heat flow through a random medium on a ladder of meshes (Peherstorfer et al., 2018).

At level 8, the probability that the end temperature is below 1.14, 0.95 and 0.75 is 4.4543e-6,
2.5359e-7 and 3.7825e-9.
"""

import functools

import numpy as np

import seqdesign as sd


def end_temperature(z1, z2, x1=0.5, x2=0.8, *, level=8):
    """u(1) by 2**level linear elements, with conducting patches at x1 and x2."""
    middle = (np.arange(2**level)[:, None] + 0.5) / 2**level
    conductivity = sum(
        np.exp(z - 0.5 * (middle - x) ** 2 / 0.0225) for z, x in [(z1, x1), (z2, x2)]
    )
    return ((1 - middle) / conductivity).mean(0)


def mesh(level):
    return sd.Fidelity(functools.partial(end_temperature, level=level), cost=2.0 ** (level - 8))


model = sd.Model()
model.random("z1", sd.Normal(mean=1, std=0.1**0.5))
model.random("z2", sd.Normal(mean=1, std=0.1**0.5))
model.surrogate(
    "temperature", end_temperature, vectorized=True, cheaper=[mesh(k) for k in range(3, 8)]
)

quantity = sd.Failure("temperature", below=0.75)
