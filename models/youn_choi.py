"""The cheapest design that is safe enough, on the two-variable problem of Youn and Choi (2004).

One solver gives three margins, and each must have a reliability index of at least 3. By quadrature
the best design is (3.454, 3.275), at a cost of 6.729.
Run it with: seqdesign minimize models/youn_choi.py
"""

from scipy import stats

import seqdesign as sd


def margins(x1, x2):
    return {
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


model = sd.Model()
model.design_variable("d1", 1, 8)
model.design_variable("d2", 1, 8)
model.random("x1", lambda d1: sd.Normal(mean=d1, std=0.3))
model.random("x2", lambda d2: sd.Normal(mean=d2, std=0.3))
model.surrogate("solver", margins, outputs=["g1", "g2", "g3"])
model.function("cost", lambda d1, d2: d1 + d2)

quantity = "cost"
constraints = [sd.Constraint(sd.Failure(g), at_most=stats.norm.sf(3)) for g in ("g1", "g2", "g3")]
method = sd.ActiveLearning()
