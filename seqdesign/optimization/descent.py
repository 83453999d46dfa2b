"""The best point of the unit cube, for functions that are cheap and take many points at once."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from seqdesign.probability.tensors import Array

# Takes n x k points. Column 0 is the objective, and the rest must be at most 0. All are of size 1.
Table = Callable[[Array], Array]

_STEP = 0.01  # of the central differences: wide enough to see a slope in a sample's steps
_INSIDE = 1e-3  # by which the constraints are drawn in, since SLSQP ends on either side of them
_OPTIONS = {"ftol": 1e-4, "maxiter": 25}


def _ranks(values: Array) -> Array:
    """Feasible rows by their objective, then the others by how far they miss."""
    return np.lexsort([values[:, 0], values[:, 1:].clip(min=0).sum(1)])


class _Record:
    def __init__(self, table: Table, points: Array) -> None:
        self._table = table
        self.points, self.values = points, table(points)
        self._slopes: dict[bytes, Array] = {}

    @property
    def best(self) -> int:
        return int(_ranks(self.values)[0])

    def at(self, point: Array) -> Array:
        point = point.clip(0, 1)
        if len(known := np.flatnonzero((self.points == point).all(1))):
            return self.values[known[0]]
        self.points = np.vstack([self.points, point])
        self.values = np.vstack([self.values, self._table(point[None])])
        return self.values[-1]

    def slopes(self, point: Array) -> Array:
        """``columns x k``."""
        if (key := point.tobytes()) not in self._slopes:
            up, down = ((point + step * np.eye(len(point))).clip(0, 1) for step in (_STEP, -_STEP))
            above, below = np.split(self._table(np.vstack([up, down])), 2)
            self._slopes[key] = (above - below).T / (up - down).diagonal()
        return self._slopes[key]

    def descend(self, start: Array) -> None:
        limits = {
            "type": "ineq",
            "fun": lambda point: -self.at(point)[1:] - _INSIDE,
            "jac": lambda point: -self.slopes(point)[1:],
        }
        minimize(
            lambda point: self.at(point)[0],
            start,
            jac=lambda point: self.slopes(point)[0].copy(),
            method="SLSQP",
            bounds=Bounds(0, 1),
            constraints=[limits] * (self.values.shape[1] > 1),
            options=_OPTIONS,
        )

    def approach(self, start: Array) -> None:
        """Lessen the miss, whatever the objective."""

        def miss(point: Array) -> tuple[float, Array]:
            excess = self.at(point)[1:] + _INSIDE
            return excess.clip(min=0).sum(), self.slopes(point)[1:][excess > 0].sum(0)

        minimize(miss, start, jac=True, method="SLSQP", bounds=Bounds(0, 1), options=_OPTIONS)


def best_point(table: Table, starts: Array, descents: int = 1) -> Array:
    """From the best ``descents`` of the ``starts``. If none is feasible, the nearest miss."""
    record = _Record(table, starts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding
        for start in starts[_ranks(record.values)[:descents]]:
            record.descend(start)
        if record.values[record.best, 1:].max(initial=0) > 0:
            record.approach(record.points[record.best])
            if record.values[record.best, 1:].max() <= 0:
                record.descend(record.points[record.best])
    return record.points[record.best]
