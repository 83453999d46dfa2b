"""The pipeline of pipeline.py as it corrodes: its risk in each year, and when to inspect it.

The defect deepens at a rate that is known only roughly. The pipe has stood for five years, and a
survey then measured the defect. Each year brings a fresh peak pressure.

    seqdesign life models/corroding_pipeline.py pipe.db --plot life.png
    seqdesign plan models/corroding_pipeline.py pipe.db --plot plan.png
"""

import runpy
from pathlib import Path

from torch.distributions import Bernoulli

import seqdesign as sd

pipeline = runpy.run_path(str(Path(__file__).with_name("pipeline.py")))

model = sd.Model()
model.time("year", range(1, 31))
model.random("t", sd.Normal(mean=20, cov=0.03), unit="mm", description="wall thickness")
model.random("s", sd.Normal(mean=545, cov=0.06), unit="MPa", description="tensile strength")
model.constant("length", 200, unit="mm", description="of the defect")
model.random("load", sd.Gumbel(mean=15.75, std=0.4725), each="year", unit="MPa")
model.random("discrepancy", sd.Normal(mean=1, std=0.08))
model.parameter("rate", sd.LogNormal(mean=0.011, cov=0.25), unit="1/year")
model.function("depth", lambda year, rate: (0.25 + rate * year).clamp_max(0.95))
model.surrogate("capacity", pipeline["burst_pressure"], unit="MPa")
model.function("margin", lambda discrepancy, capacity, load: discrepancy * capacity - load)

model.measurement("survey", of="depth", noise_std=0.03, available=False)
# Each tool reports a defect that calls for a repair: one that seems deeper than half of the wall.
model.measurement("pig", likelihood=lambda depth: Bernoulli(logits=20 * (depth - 0.5)), cost=30)
model.measurement("dig", likelihood=lambda depth: Bernoulli(logits=80 * (depth - 0.5)), cost=90)

quantity = sd.Failure("margin")
model = model.condition("survey", 0.31, at={"year": 5}).survived(quantity, until=5)
plan = {
    "inspections": ["pig", "dig"],
    "failure_cost": 100_000,
    "repair_cost": 400,
    "repair": "perfect",
    "discount": 0.03,
}
