"""The peel test of a bonded C/SiC joint, with the 20 inputs of the DD-GPCE-Kriging paper's table 5.

The paper's model is a three-dimensional one in Abaqus, and its geometry is not given in numbers.
This is a test of the same kind and not the same test: two flat strips of our own sizes, as plates,
with a layer that is loaded once and never unloaded. So its stresses cannot be compared with the
paper's. nu13 and nu23 have no effect on a plate, and the third mode is loaded only by the fibres'
angles. Run it with: seqdesign estimate models/t_joint.py
"""

import functools
import runpy
from pathlib import Path

import seqdesign as sd

solve = runpy.run_path(str(Path(__file__).with_name("t_joint_solver.py")))["solve"]
FINE, COARSE = 160, 24  # elements along the strips


def peak_stress(*inputs, elements=FINE):
    return solve(*inputs, elements=elements)[0]


SUBSTRATE = {"e11": 92140, "e22": 92140, "e33": 40000}  # MPa
SUBSTRATE |= dict.fromkeys(["nu12", "nu13", "nu23"], 0.01)
SUBSTRATE |= dict.fromkeys(["g12", "g13", "g23"], 23180)  # MPa
LAYER = {"k11": 679800, "k22": 283240, "k33": 283240}  # MPa/mm: in opening, then in the two shears
LAYER |= {"tau11": 9.5, "tau22": 8.8, "tau33": 8.8}  # MPa
LAYER |= dict.fromkeys(["energy1", "energy2", "energy3"], 0.15)  # mJ/mm2
ANGLES = ["upper_angle", "lower_angle"]

model = sd.Model()
for name, mean in SUBSTRATE.items():
    model.random(name, sd.LogNormal(mean=mean, cov=0.05))
model.correlate(list(SUBSTRATE), 0.5)
for name, mean in LAYER.items():
    model.random(name, sd.Uniform(low=0.9 * mean, high=1.1 * mean))
for name in ANGLES:
    model.random(name, sd.Uniform(low=-10, high=10), unit="degrees")
model.surrogate(
    "s22",
    peak_stress,
    inputs=[*SUBSTRATE, *LAYER, *ANGLES],
    cheaper=[sd.Fidelity(functools.partial(peak_stress, elements=COARSE), cost=0.15)],
    unit="MPa",
    description="the greatest stress along the fibres",
)

quantity = sd.CVaR("s22", level=0.99)
method = sd.MFIS(train=250, fidelity=0, samples=150)
