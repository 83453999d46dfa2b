"""Where to put two conducting patches, after Chaudhuri, Peherstorfer and Willcox.

The best design for this upper tail is (0.1654, 0.6187), with a CVaR of 0.88019.
Run it with: seqdesign minimize models/heat_design.py
"""

import runpy
from pathlib import Path

import seqdesign as sd

heat = runpy.run_path(str(Path(__file__).with_name("heat.py")))

model = sd.Model()
model.design_variable("x1", 0.1, 0.4)
model.design_variable("x2", 0.6, 0.9)
model.random("z1", sd.Normal(mean=1, std=0.1**0.5))
model.random("z2", sd.Normal(mean=1, std=0.1**0.5))
model.surrogate(
    "temperature",
    heat["end_temperature"],
    vectorized=True,
    cheaper=[heat["mesh"](level) for level in range(4, 8)],
)

quantity = sd.CVaR("temperature", level=1 - 1e-7)
method = sd.MFCE()
