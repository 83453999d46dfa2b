"""The steady flame of hydrogen and oxygen behind combustor.py: finite differences, and POD-DEIM.

Fuel, oxygen and heat are carried and spread alike, and one reaction changes them all. So each is a
field that does not react, plus a multiple of one that does: the moles of water formed in a gram.
That one field is all that is solved for, which is exact.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_banded

LENGTH, HEIGHT = 1.8, 0.9  # cm
COLUMNS, ROWS = 54, 27  # of cells
VELOCITY, DIFFUSIVITY, DENSITY = 50.0, 2.0, 1.39e-3  # cm/s, cm2/s, g/cm3
FUEL, OXYGEN = 0.0282 / 2.016, 0.2259 / 31.9  # mol/g at the inflow
HEAT = 9800.0 * 18.0  # K for each mol/g of water
PREFACTOR, ACTIVATION = 7.775e12, 5500.0 / 8.314  # the latter in K
HALF = ROWS // 2 + 1  # the rows up to the middle one, about which the flow is symmetric
TOLERANCE, ITERATIONS = 1e-9, 60


def transport():
    """The upwind operator on half of the chamber, and what the left edge feeds into it."""
    dx, dy = LENGTH / COLUMNS, HEIGHT / ROWS
    along = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (COLUMNS, COLUMNS)).tolil()
    along[0, 0], along[-1, -1] = 3.0, 1.0  # a value half a cell away, and no flux
    across = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (HALF, HALF)).tolil()
    across[0, 0], across[-1, -2] = 1.0, -2.0  # no flux, and the mirror
    upwind = sparse.diags([-1.0, 1.0], [-1, 0], (COLUMNS, COLUMNS))
    streamwise = DIFFUSIVITY / dx**2 * along + VELOCITY / dx * upwind
    operator = sparse.kronsum(DIFFUSIVITY / dy**2 * across, streamwise).tocsr()
    feed = np.zeros(COLUMNS * HALF)
    feed[ROWS // 3 : HALF] = 2 * DIFFUSIVITY / dx**2 + VELOCITY / dx
    return operator, feed


OPERATOR, FEED = transport()
BANDS = np.zeros((2 * HALF + 1, len(FEED)))
BANDS[HALF + OPERATOR.tocoo().row - OPERATOR.tocoo().col, OPERATOR.tocoo().col] = OPERATOR.data
INFLOW = solve_banded((HALF, HALF), BANDS, FEED)  # the share of each cell's gas that came in there


def temperature(water, inflow, wall, inlet):
    return wall + (inlet - wall) * inflow + HEAT * water


def reaction(water, inflow, z1, z2, wall, inlet, fuel):
    """The water formed, in mol/g a second, and its slope in the water so far."""
    hydrogen = np.maximum(fuel * FUEL * inflow - water, 0)
    oxygen = np.maximum(OXYGEN * inflow - water / 2, 0)
    heat = temperature(np.maximum(water, 0), inflow, wall, inlet)
    speed = 2 * DENSITY**2 * z1 * PREFACTOR * np.exp(-z2 * ACTIVATION / heat)
    rate = speed * hydrogen**2 * oxygen
    used = speed * (2 * hydrogen * oxygen + hydrogen**2 / 2 * (oxygen > 0))
    return rate, rate * z2 * ACTIVATION * HEAT / heat**2 - used


def water_field(*inputs):
    """By Newton's method, from a flame that has burnt half of its fuel."""
    water = FUEL * INFLOW / 2
    for _ in range(ITERATIONS):
        rate, slope = reaction(water, INFLOW, *inputs)
        bands = BANDS.copy()
        bands[HALF] -= slope
        step = solve_banded((HALF, HALF), bands, rate - OPERATOR @ water, check_finite=False)
        water = (water + step).clip(0, inputs[-1] * FUEL * INFLOW)
        if np.abs(step).max() < TOLERANCE * FUEL:
            return water
    raise RuntimeError("Newton's method did not converge.")


def peak_temperature(z1, z2, wall=300.0, inlet=950.0, fuel=1.0):
    """In K. ``z1`` scales the rate's prefactor, and ``z2`` its activation energy."""
    return temperature(water_field(z1, z2, wall, inlet, fuel), INFLOW, wall, inlet).max()


class ReducedModel:
    """Galerkin projection on a few modes, with the reaction taken at a few cells.

    The cells are chosen by pivoted QR, as in the Q-DEIM of Drmac and Gugercin (2016).
    """

    def __init__(self, snapshots, modes=4, cells=8):
        fields = np.array([water_field(*inputs) for inputs in snapshots])
        self.basis = np.linalg.svd(fields.T, full_matrices=False).U[:, :modes]
        rates = np.linalg.svd(OPERATOR @ fields.T, full_matrices=False).U[:, :cells]
        self.cells = qr(rates.T, mode="r", pivoting=True)[1][:cells]
        self.operator = self.basis.T @ OPERATOR @ self.basis
        self.lift = self.basis.T @ rates @ np.linalg.inv(rates[self.cells])
        self.start = fields.mean(0) @ self.basis

    def __call__(self, z1, z2, wall=300.0, inlet=950.0, fuel=1.0):
        """For arrays of inputs, all at once."""
        inputs = [x[:, None] for x in np.broadcast_arrays(z1, z2, wall, inlet, fuel)]
        basis, weights = self.basis[self.cells], np.tile(self.start, (len(z1), 1))
        for _ in range(ITERATIONS):
            rate, slope = reaction(weights @ basis.T, INFLOW[self.cells], *inputs)
            jacobian = self.operator - self.lift @ (slope[..., None] * basis)
            residual = rate @ self.lift.T - weights @ self.operator.T
            step = np.linalg.solve(jacobian, residual[..., None])[..., 0]
            weights = weights + step
            if np.abs(step).max() < TOLERANCE * FUEL:
                break
        return temperature(weights @ self.basis.T, INFLOW, *inputs[2:4]).max(1)
