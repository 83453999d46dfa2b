"""Benchmark RP38 as a hierarchy, after example 2 of Agrell and Dahl (2021).

Two of its parts are expensive, and one feeds the other. The true failure probability is 8.0505e-3.
"""

import seqdesign as sd

C1, C2, C3, C4 = 15.59e4, 6e4, 2e5, 1e6

model = sd.Model()
for i, mean in enumerate([350, 50.8, 3.81, 173, 9.38, 33.1, 0.036], start=1):
    model.random(f"x{i}", sd.Normal(mean=mean, cov=0.1))
model.function("y1", lambda x1, x2, x3: x1 * x2**3 / (2 * C4 * x3**3))
model.surrogate("y2", lambda x4: x4**2 / C2)
model.function("y3", lambda x4, x5, x6, x7: x4 * (x6 + 4 * x5 + 2 * x6 * x7) - 4 * x5 * x6 * x7**2)
model.function("y4", lambda x4, x5, x6, x7: x4 * x5 * (x4 + x6 + 2 * x6 * x7))
model.surrogate("z1", lambda y1, y2: C4 * y1 * y2 / C3)
model.function("g", lambda y1, y3, y4, z1: 1 - (C2 * C3 * z1 + C4 * y1 * y3) / (C1 * y4))

quantity = sd.Failure("g")
