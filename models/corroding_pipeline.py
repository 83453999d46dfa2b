"""The pipeline of pipeline.py as it corrodes: its reliability against age.

The defect deepens at a rate that two inspections have shown only roughly, so the band is wide.
Run it with: seqdesign sweep models/corroding_pipeline.py --plot age.png
"""

import runpy
from pathlib import Path

import seqdesign as sd

pipeline = runpy.run_path(str(Path(__file__).with_name("pipeline.py")))

model = sd.Model()
model.design_variable("age", 0, 30, unit="years")
model.random("t", sd.Normal(mean=20, cov=0.03), unit="mm")
model.random("s", sd.Normal(mean=545, cov=0.06), unit="MPa")
model.random("length", sd.Normal(mean=200, std=1.22), unit="mm")
model.random("load", sd.Gumbel(mean=15.75, std=0.4725), unit="MPa")
model.random("discrepancy", sd.Normal(mean=1, std=0.1))
model.parameter("rate", sd.LogNormal(mean=0.01, cov=0.12), unit="1/year")
model.function("depth", lambda age, rate: 0.25 + rate * age)
model.surrogate("capacity", pipeline["burst_pressure"], bounds={"depth": (0.0, 0.95)}, unit="MPa")
model.function("margin", lambda discrepancy, capacity, load: discrepancy * capacity - load)

quantity = sd.Failure("margin")
