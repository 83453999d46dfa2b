"""A flame that burns too cool, after Peherstorfer, Kramer and Willcox (2018), 4.2 and 4.3.

The paper leaves its constants to another source. The velocity, the diffusivity and the scales of z1
and z2 are therefore assumed, and this flame is about 90 K cooler in its tail than the paper's. So
the limit is set to give the paper's probability, and is not its 2,021.3 K. The cheaper models are
of the paper's kinds, but the interpolant is linear on a grid, and with five inputs both are built
from 128 runs and not from thousands.

By quadrature the probability is 2.06e-6 with two inputs.
Run it with: seqdesign estimate models/combustor.py
"""

import functools
import runpy
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import seqdesign as sd

solver = runpy.run_path(str(Path(__file__).with_name("combustor_solver.py")))
INPUTS = {
    "z1": sd.Normal(mean=1, std=0.0060**0.5),  # scales the reaction's prefactor
    "z2": sd.Normal(mean=1, std=0.0037**0.5),  # and its activation energy
    "wall": sd.Gamma(mean=300, std=18_000**0.5 / 60),  # K
    "inlet": sd.Gamma(mean=950, std=180_500**0.5 / 190),  # K
    "fuel": sd.LogNormal(mean=1, cov=0.001),  # scales the hydrogen in the inflow
}
DOMAIN = np.array([(0.7, 1.92), (0.27, 1.72), (280, 320), (920, 980), (0.95, 1.05)])
peak_temperature = np.vectorize(solver["peak_temperature"])


def grid(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


@functools.cache
def interpolant(count):
    if count == 2:  # four runs, about a standard deviation from the mean
        axes = [(0.92, 1.08), (0.94, 1.06)]
    else:
        axes = [*np.geomspace(*DOMAIN[:2].T, 4).T, *DOMAIN[2:]]
    values = peak_temperature(*np.moveaxis(grid(axes), -1, 0))
    return RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)


@functools.cache
def reduced_model(count):
    if count == 2:
        snapshots = grid([*np.linspace(*DOMAIN[:2].T, 10).T, [300], [950], [1]]).reshape(-1, 5)
    else:
        snapshots = stats.qmc.scale(stats.qmc.Sobol(5, rng=0).random(128), *DOMAIN.T)
    return solver["ReducedModel"](snapshots)


def interpolated(*inputs):
    return interpolant(len(inputs))(np.column_stack(inputs))


def reduced(*inputs):
    return reduced_model(len(inputs))(*inputs)


def combustor(count):
    """The model with the first two of the inputs, or with all five."""
    model, names = sd.Model(), list(INPUTS)[:count]
    for name in names:
        model.random(name, INPUTS[name])
    ladder = [sd.Fidelity(interpolated, cost=1e-4), sd.Fidelity(reduced, cost=0.015)]
    model.surrogate(
        "peak", peak_temperature, inputs=names, vectorized=True, cheaper=ladder, unit="K"
    )
    return model


model, five_inputs = combustor(2), combustor(5)
quantity = sd.Failure("peak", below=1936)
method = sd.MFCE()
