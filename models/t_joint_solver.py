"""The peel test behind t_joint.py: two orthotropic strips, bonded by a cohesive layer. In N and mm.

Each strip is a shear-deformable plate in which nothing varies across the width. Its material axis 2
runs along it, turned by the fibres' angle, and axis 3 runs through its thickness.
"""

import numpy as np
from scipy.linalg import block_diag, solve_banded

LENGTH, UNBONDED, OPENING = 40.0, 15.0, 2.5  # the free ends are pulled apart by the last
THICKNESSES = (1.0, 0.8)  # of the upper and the lower strip, unequal so that the layer also shears
# At a node each strip slides along and across, rises, and turns about the two axes.
ALONG, ACROSS, RISE, BEND, TWIST = range(5)
OWN, BOTH = 5, 10  # freedoms at a node
BAND = BOTH + OWN - 1
TOLERANCE, ITERATIONS = 1e-6, 1000
RESIDUAL = 1e-12  # of the layer's stiffness, so that a trial step cannot set a strip adrift
STEADY = 1e-3  # of the opening: a step after which Newton's method is safe
NUDGE = 1e-6  # relative, for the tangent
BOLD_STEPS = 80  # after which it is cycling, and the slower secant stiffness takes over


class Strip:
    def __init__(self, thickness, e1, e2, nu12, g12, g13, g23, degrees):
        c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        plane = np.linalg.inv([[1 / e2, -nu12 / e1, 0], [-nu12 / e1, 1 / e1, 0], [0, 0, 1 / g12]])
        # The strains on the material's axes 2, 1 and 12, from a unit stretch and a unit shear.
        turned = np.array([[c * c, c * s], [s * s, -c * s], [-2 * c * s, c * c - s * s]])
        turn = np.array([[c, s], [-s, c]])
        stiffness = turned.T @ plane @ turned
        shear = 5 / 6 * turn.T @ np.diag([g23, g13]) @ turn
        self.thickness, self.s22 = thickness, plane[0] @ turned
        self.section = thickness * block_diag(stiffness, thickness**2 / 12 * stiffness, shear)

    def element(self, size):
        """Its stiffness matrix. One Gauss point keeps it from locking in shear."""
        slope = np.kron([-1 / size, 1 / size], np.eye(OWN))
        mean = np.kron([0.5, 0.5], np.eye(OWN))
        strains = np.vstack(
            [slope[[ALONG, ACROSS, BEND, TWIST]], slope[RISE] + mean[BEND], mean[TWIST]]
        )
        return size * strains.T @ self.section @ strains

    def peak_stress(self, motion, size):
        slopes = np.diff(motion, axis=0) / size
        stretching, bending = (
            slopes[:, [ALONG, ACROSS]] @ self.s22,
            slopes[:, [BEND, TWIST]] @ self.s22,
        )
        return (stretching + self.thickness / 2 * np.abs(bending)).max()


class Layer:
    """A bilinear law in three modes: quadratic in its onset, and linear in the energies."""

    def __init__(self, stiffness, strength, energy):
        self.stiffness, self.strength, self.energy = map(np.array, (stiffness, strength, energy))

    def secant(self, gaps):
        """The stiffness that is left at ``n x 3`` separations. Pressure does no damage."""
        pulled = np.maximum(gaps, [0, -np.inf, -np.inf])
        load = np.linalg.norm(self.stiffness * pulled / self.strength, axis=-1).clip(min=1)
        used = (self.stiffness * pulled**2 / self.energy).sum(-1) / 2
        last = load**2 / used.clip(min=1e-30)  # the load at which it has parted
        left = ((last - load) / (load * (last - 1))).clip(RESIDUAL, 1)
        return self.stiffness * np.where(pulled == gaps, left[..., None], 1.0)

    def slopes(self, gaps, steady):
        """The stiffness to iterate with: the secant in shear, and in opening the tangent.

        The tangent falls where the layer softens, and would send Newton's method astray. So it is
        taken as flat there, until the iteration is ``steady``.
        """
        secant, wider = self.secant(gaps), gaps * [1 + NUDGE, 1, 1]
        tangent = ((1 + NUDGE) * self.secant(wider) - secant)[:, 0] / NUDGE
        softening = (secant[:, 0] < self.stiffness[0]) & (
            secant[:, 0] > RESIDUAL * self.stiffness[0]
        )
        opening = np.where(softening, steady * tangent, secant[:, 0])
        return np.column_stack([opening, secant[:, 1:]])


def add_blocks(bands, blocks, freedoms):
    """Add a block at each node in turn, to a matrix that is stored by its bands."""
    columns = BOTH * np.arange(len(blocks))[:, None, None] + freedoms
    np.add.at(bands, (BAND + freedoms[:, None] - freedoms, columns), blocks)


def short_crack(strips, layer):
    """A length that the crack is sure to pass: most of what fracture mechanics gives for beams."""
    compliance = sum(1 / strip.section[2, 2] for strip in strips)
    return 0.8 * (9 * OPENING**2 / (2 * layer.energy[0] * compliance)) ** 0.25


def peel(strips, layer, elements):
    """Return the motion of each node, and the force on each free end for a unit width."""
    size, nodes = LENGTH / elements, elements + 1
    elastic = np.zeros((2 * BAND + 1, BOTH * nodes))
    for first, strip in zip((0, OWN), strips, strict=True):
        freedoms = first + np.r_[:OWN, BOTH : BOTH + OWN]
        add_blocks(elastic, np.tile(strip.element(size), (elements, 1, 1)), freedoms)
    # The ends are held by stiff springs. The far one carries no load.
    far = BOTH * elements + OWN
    held = [RISE, OWN + RISE, far + ALONG, far + ACROSS, far + RISE]
    spring, loads = 1e6 * elastic[BAND].max(), np.zeros(BOTH * nodes)
    elastic[BAND, held] += spring
    loads[held[:2]] = spring * OPENING / 2 * np.array([1, -1])

    to_gaps = np.kron([1, -1], np.eye(OWN)[[RISE, ALONG, ACROSS]])
    for first, strip in zip((0, OWN), strips, strict=True):
        to_gaps[[1, 2], [first + BEND, first + TWIST]] = -strip.thickness / 2
    x = size * np.arange(nodes)
    areas = (np.minimum(x + size / 2, LENGTH) - np.maximum(x - size / 2, UNBONDED)).clip(min=0)

    gaps = np.outer(x < short_crack(strips, layer), [OPENING, 0, 0])
    change = np.inf
    for iteration in range(ITERATIONS):
        secant = layer.secant(gaps)
        steady = change < STEADY * OPENING
        slopes = layer.slopes(gaps, steady) if iteration < BOLD_STEPS else secant
        offsets = areas[:, None] * (secant - slopes) * gaps
        bands = elastic.copy()
        add_blocks(
            bands, (to_gaps.T * (areas[:, None] * slopes)[:, None]) @ to_gaps, np.arange(BOTH)
        )
        forces = loads - (offsets @ to_gaps).ravel()
        motion = solve_banded((BAND, BAND), bands, forces, check_finite=False).reshape(nodes, BOTH)
        before, gaps = gaps, motion @ to_gaps.T
        if (change := np.abs(gaps - before).max()) < TOLERANCE * OPENING:
            return motion, areas @ (layer.secant(gaps) * gaps)[:, 0]
    raise RuntimeError("The peel test did not converge.")


def solve(*inputs, elements, thicknesses=THICKNESSES):
    """Return the greatest stress along the fibres, in MPa, and the peeling force in N/mm."""
    e11, e22, e33, nu12, _, _, g12, g13, g23, *cohesive, upper, lower = inputs
    stiffness, strength, energy = np.reshape(cohesive, (3, 3))
    # The strips give way through their thickness too, half of which lies beyond each middle plane.
    stiffness = 1 / (1 / stiffness + np.array([sum(thicknesses) / 2 / e33, 0, 0]))
    pairs = zip(thicknesses, (upper, lower), strict=True)
    strips = [Strip(h, e11, e22, nu12, g12, g13, g23, angle) for h, angle in pairs]
    motion, force = peel(strips, Layer(stiffness, strength, energy), elements)
    halves = zip(strips, np.split(motion, 2, axis=1), strict=True)
    return max(strip.peak_stress(own, LENGTH / elements) for strip, own in halves), force
