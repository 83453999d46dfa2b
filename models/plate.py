"""A cross-ply composite plate with a hole, in tension, with 28 random inputs.

The inputs are those of the DD-GPCE-Kriging paper's table 3. The mechanics are our own and not
its Abaqus damage model: laminate theory on scikit-fem, Hashin's criteria, and one ply discount.
It needs the `plate` extra. Run it with: seqdesign estimate models/plate.py
"""

import functools

import numpy as np
import skfem
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import seqdesign as sd

HALF_SIDE, RADIUS = 12.5, 1.25  # mm
ALONG = np.isin(np.arange(19), [0, 9, 18])  # the plies of [0/90_8/0/90_8/0] that follow the load
PAIRS = [(0, 0), (1, 1), (0, 1), (2, 2)]  # the entries of a cross-ply stiffness matrix


def strain(gradient):
    return np.array([gradient[0, 0], gradient[1, 1], gradient[0, 1] + gradient[1, 0]])


class QuarterPlate:
    """A polar mesh around the hole, pulled at its right edge."""

    def __init__(self, around, outward, element):
        square = skfem.MeshQuad.init_tensor(
            np.linspace(0, 1, outward + 1), np.linspace(0, np.pi / 2, around + 1)
        )
        if element is skfem.ElementQuad2:
            square = skfem.MeshQuad2.from_mesh(square)
        depth, angle = square.doflocs
        edge = HALF_SIDE / np.maximum(np.cos(angle), np.sin(angle))
        points = RADIUS * (edge / RADIUS) ** depth * np.array([np.cos(angle), np.sin(angle)])
        mesh, element = type(square)(points, square.t), skfem.ElementVector(element())
        basis = skfem.Basis(mesh, element)

        def part(i, j):
            def energy(u, v, _):
                a, b = strain(u.grad), strain(v.grad)
                return a[i] * b[j] + (i != j) * a[j] * b[i]

            return skfem.BilinearForm(energy).assemble(basis)

        (x, y), horizontal = basis.doflocs, np.arange(basis.N) % 2 == 0
        self.pulled = horizontal & np.isclose(x, HALF_SIDE)
        self.free = ~self.pulled & ~np.isclose(np.where(horizontal, x, y), 0)
        parts = [part(*pair) for pair in PAIRS]
        self.inner = [k[self.free][:, self.free] for k in parts]
        self.coupling = np.array([k @ self.pulled for k in parts])
        corners = (np.array([[0.0, 1, 1, 0], [0, 0, 1, 1]]), np.ones(4))
        self.at_corners = skfem.Basis(mesh, element, quadrature=corners)

    def strains(self, stiffness):
        """The strains at the elements' corners under a load of 1 N on the whole plate."""
        entries = np.array([stiffness[pair] for pair in PAIRS])
        matrix = csc_array(
            sum(entry * part for entry, part in zip(entries, self.inner, strict=True))
        )
        u, forces = self.pulled.astype(float), entries @ self.coupling
        u[self.free] = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(
            -forces[self.free]
        )
        grad = sum(
            u[dofs, None] * shape[0].grad
            for dofs, shape in zip(self.at_corners.element_dofs, self.at_corners.basis, strict=True)
        )
        return strain(grad).reshape(3, -1) / (2 * forces @ u)


@functools.cache
def plate(fine):
    return (
        QuarterPlate(12, 12, skfem.ElementQuad2) if fine else QuarterPlate(6, 6, skfem.ElementQuad1)
    )


def ply_stiffness(e1, e2, nu, g):
    return np.linalg.inv([[1 / e1, -nu / e1, 0], [-nu / e1, 1 / e2, 0], [0, 0, 1 / g]])


def hashin(stress, st1, st2, sc1, sc2, shear):
    """The multiples of a ply's stresses at which its fibres, and its matrix, first fail."""
    along, across, tau = stress
    fibre = np.where(along > 0, np.hypot(along / st1, tau / shear), -along / sc1)
    a = (across / np.where(across > 0, st2, 2 * shear)) ** 2 + (tau / shear) ** 2
    b = np.where(across > 0, 0, ((sc2 / (2 * shear)) ** 2 - 1) * across / sc2)
    return 1 / fibre.max(), 1 / ((b + np.sqrt(b**2 + 4 * a)) / 2).max()


def ultimate_load(e1, e2, nu, g, st1, st2, sc1, sc2, shear, *plies, fine=True):
    """In N: the load that first cracks a ply, or if higher, that then breaks the fibres."""
    swap, strengths = [1, 0, 2], (st1, st2, sc1, sc2, shear)
    along, across = np.sum(plies, where=ALONG), np.sum(plies, where=~ALONG)
    intact, cracked = ply_stiffness(e1, e2, nu, g), ply_stiffness(e1, e2 / 5, nu / 5, g / 5)
    before, after = (
        plate(fine).strains(along * q + across * q[swap][:, swap]) for q in (intact, cracked)
    )
    first = min(*hashin(intact @ before, *strengths), *hashin(intact @ before[swap], *strengths))
    return max(first, hashin(cracked @ after, *strengths)[0])


model = sd.Model()
# The paper prints 126 as the lower end of sc2, against its own mean and scatter: 112 fits them.
MEANS = {
    "e1": 44700,
    "e2": 12700,
    "nu": 0.297,
    "g": 5800,
    "st1": 1020,
    "st2": 40,
    "sc1": 620,
    "sc2": 140,
    "shear": 60,
}
for name, mean in MEANS.items():
    model.random(name, sd.Uniform(low=0.8 * mean, high=1.2 * mean))
PLIES = [f"ply{i}" for i in range(1, 20)]
for name in PLIES:
    model.random(name, sd.LogNormal(mean=0.144, cov=0.06))  # mm
model.correlate(PLIES, 0.5)
coarse = sd.Fidelity(functools.partial(ultimate_load, fine=False), cost=0.12)
model.surrogate("load", ultimate_load, inputs=[*MEANS, *PLIES], cheaper=[coarse])

quantity = sd.CVaR(
    "load", level=0.99
)  # the upper tail, as in the paper; for strength use the lower
method = sd.MFIS(train=200, fidelity=0, samples=50)
