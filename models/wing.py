"""A transport wing on OpenAeroStruct, after Chaudhuri, Peherstorfer and Willcox.

Minimise the worst 1e-5 of fuel burn over the flight conditions, with the worst 1e-5 of spar
stress under its allowable. It needs the `wing` extra, and several minutes.
Run it with: seqdesign minimize models/wing.py --designs 25
"""

import functools

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh

import seqdesign as sd

SPEED_OF_SOUND = 295.4  # m/s
FLIGHT = {
    "v": (248.136, "m/s"),
    "alpha": (5.0, "deg"),
    "Mach_number": (0.84, None),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
    "CT": (9.80665 * 17e-6, "1/s"),
    "R": (11.165e6, "m"),
    "W0": (1.2e5, "kg"),
    "speed_of_sound": (SPEED_OF_SOUND, "m/s"),
    "load_factor": (1.0, None),
    "empty_cg": (np.zeros(3), "m"),
}


@functools.cache
def coupled_problem():
    """A vortex lattice on an aluminium tube spar: 5 spanwise and 2 chordwise points."""
    mesh, _ = generate_mesh(
        {"num_y": 5, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 2}
    )
    surface = {
        "name": "wing",
        "mesh": mesh,
        "symmetry": True,
        "S_ref_type": "wetted",
        "twist_cp": np.zeros(1),
    }
    surface |= {
        "CL0": 0.0,
        "CD0": 0.015,
        "k_lam": 0.05,
        "t_over_c_cp": np.array([0.15]),
        "c_max_t": 0.303,
    }
    surface |= {
        "with_viscous": True,
        "with_wave": False,
        "fem_model_type": "tube",
        "fem_origin": 0.35,
    }
    surface |= {"thickness_cp": np.full(2, 0.1), "E": 70e9, "G": 30e9, "mrho": 3e3}
    surface |= {"yield": 500e6, "safety_factor": 2.5, "exact_failure_constraint": False}
    surface |= {
        "wing_weight_ratio": 2.0,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
    }

    problem, conditions = om.Problem(reports=False), om.IndepVarComp()
    for name, (value, units) in FLIGHT.items():
        conditions.add_output(name, value, units=units)
    problem.model.add_subsystem("conditions", conditions, promotes=["*"])
    problem.model.add_subsystem("wing", AerostructGeometry(surface=surface))
    problem.model.add_subsystem(
        "point", AerostructPoint(surfaces=[surface]), promotes_inputs=list(FLIGHT)
    )
    for group, names in {
        "coupled.wing.": ["local_stiff_transformed", "nodes", "mesh"],
        "wing_perf.": ["radius", "thickness", "nodes", "t_over_c"],
        "total_perf.wing_": ["cg_location", "structural_mass"],
    }.items():
        for name in names:
            problem.model.connect(f"wing.{name}", f"point.{group}{name}")
    problem.setup()
    problem.set_solver_print(-1)
    return problem


@functools.lru_cache(maxsize=4096)  # one analysis serves both outputs
def analyse(tip, root, twist, alpha, density, mach):
    problem = coupled_problem()
    inputs = {
        "wing.thickness_cp": [tip, root],
        "wing.twist_cp": twist,
        "alpha": alpha,
        "rho": density,
    }
    for name, value in (inputs | {"Mach_number": mach, "v": mach * SPEED_OF_SOUND}).items():
        problem.set_val(name, value)
    problem.run_model()
    if problem["point.CL"][0] <= 0:
        raise ValueError("the wing gives no lift")
    return problem["point.fuelburn"][0] / 1000, problem["point.wing_perf.failure"][0] + 1


model = sd.Model()
model.design_variable("tip", 0.01, 0.25)  # wall thickness of the spar, m
model.design_variable("root", 0.01, 0.25)
model.design_variable("twist", -2, 10)  # degrees
model.random("alpha", sd.Normal(mean=5, std=0.1))
model.random("density", sd.Normal(mean=0.38, std=0.001**0.5))
model.random(
    "mach", sd.Mixture([sd.Normal(mean=0.80, std=0.001**0.5), sd.Normal(mean=0.84, std=0.006**0.5)])
)
INPUTS = ["tip", "root", "twist", "alpha", "density", "mach"]
LIMITS = {"density": (0.1, 0.7), "mach": (0.25, 1.45)}  # over 7 standard deviations out
model.surrogate("fuel", lambda *x: analyse(*x)[0], inputs=INPUTS, bounds=LIMITS)  # tonnes
model.surrogate(
    "stress", lambda *x: analyse(*x)[1], inputs=INPUTS, bounds=LIMITS
)  # over the allowable

quantity = sd.CVaR("fuel", level=1 - 1e-5)
constraints = [sd.Constraint(sd.CVaR("stress", level=1 - 1e-5), at_most=1)]
method = sd.MFCE(train=24, samples=160, level_samples=500)  # a GP is rebuilt for each design
