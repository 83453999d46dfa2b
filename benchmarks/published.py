"""Ten problems that other people set, as scalar simulators of SciPy inputs.

rp55, rp63, rp77 and the frame are from TNO's black-box reliability challenge, the flood from
OpenTURNS' examples, the damped oscillator from UQTestFuns, and the parallel system from the tests
of Deltares' probabilistic library. Their true values are good to 1%.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import real_solvers


@dataclass(frozen=True)
class Published:
    """Failure is ``g(*x) <= 0``. ``copula`` is the correlation of the normal scores."""

    inputs: Sequence[Any]
    g: Callable[..., Any]
    truth: float
    copula: Any = None

    def model(self) -> tuple[Any, Any]:
        import seqdesign as sd

        model, names = sd.Model(), [f"x{i}" for i in range(len(self.inputs))]
        for name, law in zip(names, self.inputs, strict=True):
            model.random(name, law)
        if self.copula is not None:
            model.correlate(names, self.copula, kind="copula")
        model.surrogate("g", self.g, inputs=names, vectorized=True)
        return model, sd.Failure("g")


def _lognormal(mean: float, cov: float) -> Any:
    variance = math.log1p(cov**2)
    return stats.lognorm(variance**0.5, scale=mean * math.exp(-variance / 2))


def _positive(mean: float, std: float) -> Any:
    """The mean and the std are those before the cut at zero."""
    return stats.truncnorm(-mean / std, np.inf, loc=mean, scale=std)


def _around(centre: float, reach: float, peaked: bool = False) -> Any:
    ends = {"loc": centre - reach, "scale": 2 * reach}
    return stats.triang(0.5, **ends) if peaked else stats.uniform(**ends)


def rp55(x: Any, y: Any) -> Any:
    apart = abs(x - y)
    return np.minimum(0.6 * apart**4 - apart / 2**0.5 + 0.2, 2.5 * 2**0.5 - 2.2 - apart)


def rp77(x: Any, y: Any, z: Any) -> Any:
    return np.where(z > 5, z - y, x - y - z)


def rastrigin(x: Any, y: Any) -> Any:
    return 10 - x**2 - y**2 + 5 * (np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y))


def oscillator(*x: Any) -> Any:
    """The force in the spring of a light secondary mass, at three standard deviations."""
    mass, light_mass, spring, light_spring, damping, light_damping, intensity, capacity = x
    primary, secondary = np.sqrt(spring / mass), np.sqrt(light_spring / light_mass)
    frequency, mean_damping = (primary + secondary) / 2, (damping + light_damping) / 2
    detuning = (primary - secondary) / frequency
    interaction = damping * light_damping * (4 * mean_damping**2 + detuning**2)
    interaction += mean_damping**2 * light_mass / mass
    moment = damping * primary**3 + light_damping * secondary**3
    mean_square = np.pi * intensity / 16 * primary * moment / (secondary**3 * frequency**4)
    return capacity - 3 * light_spring * np.sqrt(mean_square / interaction)


def flood(*x: Any) -> Any:
    """The height of a dyke over the river."""
    flow, roughness, downstream, upstream, width, length, bank, dyke = x
    conveyance = roughness * width * ((upstream - downstream) / length) ** 0.5
    return bank + dyke - downstream - (flow.clip(min=0) / conveyance) ** 0.6


# A frame of three bays and five storeys, in kips and feet. Sections 0 to 3 are columns.
_BAYS, _STOREYS = (25, 30, 25), (16, 12, 12, 12, 12)
_OUTER_COLUMNS, _OUTER_BEAMS = (2, 1, 1, 0, 0), (6, 5, 5, 4, 4)  # inner ones are one section up
_LINES, _CM_A_FOOT = len(_BAYS) + 1, 30.48


def _member(length: float, upright: bool) -> Any:
    """Its two 6 x 6 stiffness matrices in the frame's axes: for a unit EI, and a unit EA."""
    local, k = np.zeros((2, 6, 6)), length
    bending = [[12, 6 * k, -12, 6 * k], [6 * k, 4 * k * k, -6 * k, 2 * k * k]]
    bending += [[-12, -6 * k, 12, -6 * k], [6 * k, 2 * k * k, -6 * k, 4 * k * k]]
    local[0][np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = np.array(bending) / k**3
    local[1][np.ix_([0, 3], [0, 3])] = np.array([[1, -1], [-1, 1]]) / k
    turn = np.kron(np.eye(2), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]] if upright else np.eye(3))
    return turn.T @ local @ turn


@functools.cache
def _stiffness_by_section() -> Any:
    freedoms = np.arange(3 * _LINES * (len(_STOREYS) + 1)).reshape(-1, _LINES, 3)
    matrices = np.zeros((8, 2, freedoms.size, freedoms.size))

    def place(section: int, ends: Any, member: Any) -> None:
        matrices[section][:, ends.reshape(6, 1), ends.ravel()] += member

    for floor, height in enumerate(_STOREYS):
        for line in range(_LINES):
            section = _OUTER_COLUMNS[floor] + (0 < line < _LINES - 1)
            place(section, freedoms[floor : floor + 2, line], _member(height, True))
        for bay, span in enumerate(_BAYS):
            section = _OUTER_BEAMS[floor] + (bay == 1)
            place(section, freedoms[floor + 1, bay : bay + 2], _member(span, False))
    return matrices[..., 3 * _LINES :, 3 * _LINES :]


def frame(upper: Any, second: Any, first: Any, beams: Any, columns: Any, *sections: Any) -> Any:
    """Five centimetres, less the sway of the roof. ``sections`` are 8 inertias, then 8 areas."""
    moduli = np.array([columns] * 4 + [beams] * 4)
    rigidities = (np.reshape(sections, (2, 8, -1)) * moduli).T
    stiffness = np.tensordot(rigidities, _stiffness_by_section(), 2)
    loads = np.zeros((len(upper), len(_STOREYS), 3 * _LINES))
    loads[..., 0] = np.transpose([first, second, upper, upper, upper])
    sways = np.linalg.solve(stiffness, loads.reshape(len(upper), -1, 1)).reshape(loads.shape)
    return 5 - _CM_A_FOOT * sways[:, -1, 0]


def _frame() -> Published:
    loads = [_lognormal(30, 0.3), _lognormal(20, 0.4), _lognormal(16, 0.4)]
    moduli = [(454e3, 40e3), (497e3, 40e3)]
    inertias = [(0.94, 0.12), (1.33, 0.15), (2.47, 0.3), (3, 0.35)]
    inertias += [(1.25, 0.3), (1.63, 0.4), (2.69, 0.65), (3, 0.75)]
    areas = [
        (3.36, 0.6),
        (4, 0.8),
        (5.44, 1),
        (6, 1.2),
        (2.72, 1),
        (3.13, 1.1),
        (4.01, 1.3),
        (4.5, 1.5),
    ]
    copula = np.zeros((21, 21))
    copula[3:5, 3:5] = 0.9
    copula[5:, 5:] = 0.13 + (0.95 - 0.13) * np.kron(np.ones((2, 2)), np.eye(8))
    np.fill_diagonal(copula, 1)
    return Published(
        loads + [_positive(*k) for k in moduli + inertias + areas], frame, 1.38e-3, copula
    )


_UNIT = stats.norm()
_OSCILLATOR = [
    (1.5, 0.1),
    (0.01, 0.1),
    (1, 0.2),
    (0.01, 0.2),
    (0.05, 0.4),
    (0.02, 0.5),
    (100, 0.1),
    (15, 0.1),
]
_RIVER = [stats.gumbel_r(1013, 558), _positive(30, 7.5), _around(50, 1), _around(55, 1)]
_RIVER += [_around(300, 5, True), _around(5000, 10, True), _around(55.5, 0.5, True), _around(3, 1)]
_LOAD_SCALE = 7.5e3 * math.sqrt(6) / math.pi
_TRUSS = [_lognormal(mean, 0.1) for mean in (2.1e11, 2.1e11, 2e-3, 1e-3)]
_TRUSS += [stats.gumbel_r(5e4 - np.euler_gamma * _LOAD_SCALE, _LOAD_SCALE)] * 6

PUBLISHED = {
    "truss": Published(_TRUSS, lambda *x: 0.12 - abs(real_solvers.truss_response(*x)[-1]), 1.52e-3),
    "flood": Published(_RIVER, flood, 7.36e-4),
    "damped_oscillator": Published([_lognormal(*k) for k in _OSCILLATOR], oscillator, 4.78e-3),
    "rp55": Published([_around(0, 1)] * 2, rp55, 0.56),
    "lognormal_sum": Published(
        [_lognormal(1, 0.2)] * 40, lambda *x: 40 + 0.6 * 40**0.5 - np.sum(x, 0), 1.981e-3
    ),
    "frame": _frame(),
    "parallel_system": Published(
        [_UNIT] * 5, lambda *u: np.max(real_solvers.chain(*u), 0), 2.13e-4
    ),
    "rastrigin": Published([_UNIT] * 2, rastrigin, 7.302e-2),
    "rp63": Published([_UNIT] * 100, lambda x, *y: 0.1 * np.square(y).sum(0) - 4.5 - x, 3.769e-4),
    "rp77": Published([stats.norm(10, 0.5), _UNIT, stats.norm(4, 1)], rp77, 2.691e-7),
}
