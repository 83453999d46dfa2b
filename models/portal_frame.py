"""A steel portal frame under wind and gravity, which yields, sways and can collapse.

OpenSees solves it with fibre sections and large displacements. One run gives three outputs, or
stops converging because the frame has collapsed. It needs the `frame` extra; OpenSeesPy has a
licence of its own. Run it with: seqdesign run models/portal_frame.py
"""

import os

import torch

import seqdesign as sd

try:
    import openseespy.opensees as ops
except (ImportError, RuntimeError) as error:  # OpenSeesPy raises the second for a missing library.
    raise ImportError(
        'This model needs OpenSeesPy. Install it with: pip install ".[frame]". On Debian and '
        "Ubuntu, it also needs two system libraries: apt install libblas3 liblapack3"
    ) from error

HEIGHT, SPAN = 4.0, 8.0  # m
COLUMN = 0.20, 0.20, 0.015, 0.009  # depth, width, flange and web of an I section, in m
BEAM = 0.36, 0.17, 0.0127, 0.008
HARDENING = 0.002  # of the elastic modulus
STEPS = 8  # in which the loads are applied
STOREYS_ABOVE = 2.0  # times the beam's load, on each column
LIMITS = {"sway": 0.06, "sag": 0.036, "strain": 0.005}  # m, m, and at the foot of a column


def add_section(tag, depth, width, flange, web):
    ops.section("WFSection2d", tag, 1, depth, web, width, flange, 6, 1)
    ops.beamIntegration("Lobatto", tag, tag, 4)


def build(strength, modulus):
    ops.wipe()
    ops.logFile(os.devnull, "-noEcho")
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    joints = [(0, 0), (0, HEIGHT), (SPAN / 2, HEIGHT), (SPAN, HEIGHT), (SPAN, 0)]
    for tag, joint in enumerate(joints, 1):
        ops.node(tag, *map(float, joint))
    for foot in (1, 5):
        ops.fix(foot, 1, 1, 1)
    ops.uniaxialMaterial("Steel01", 1, strength * 1e6, modulus * 1e9, HARDENING)
    add_section(1, *COLUMN)
    add_section(2, *BEAM)
    ops.geomTransf("Corotational", 1)
    for tag, (start, end, section) in enumerate([(1, 2, 1), (2, 3, 2), (3, 4, 2), (5, 4, 1)], 1):
        ops.element("forceBeamColumn", tag, start, end, 1, section)


def solve(wind, gravity, strength, modulus):
    """Loads in kN, the yield strength in MPa, and the modulus in GPa."""
    build(strength, modulus)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(2, 1e3 * wind, -1e3 * STOREYS_ABOVE * gravity, 0.0)
    ops.load(3, 0.0, -1e3 * gravity, 0.0)
    ops.load(4, 0.0, -1e3 * STOREYS_ABOVE * gravity, 0.0)
    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-8, 25)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1 / STEPS)
    ops.analysis("Static")
    if ops.analyze(STEPS) != 0:
        raise RuntimeError("no equilibrium: the frame has collapsed")
    axial, curvature = ops.eleResponse(4, "section", 1, "deformation")
    return {
        "sway": ops.nodeDisp(2, 1),
        "sag": -ops.nodeDisp(3, 2),
        "strain": abs(axial) + abs(curvature) * COLUMN[0] / 2,
    }


def usage(sway, sag, strain):
    shares = [sway / LIMITS["sway"], sag / LIMITS["sag"], strain / LIMITS["strain"]]
    return torch.stack(shares).amax(0)


model = sd.Model()
model.random("wind", sd.Gumbel(mean=70, cov=0.25))
model.random("gravity", sd.Gumbel(mean=90, cov=0.18))
model.random("strength", sd.LogNormal(mean=300, cov=0.1))
model.random("modulus", sd.LogNormal(mean=205, cov=0.04))
model.surrogate("frame", solve, outputs=list(LIMITS), on_crash="failure")
model.function("usage", usage)

quantity = sd.Failure("usage", above=1)
