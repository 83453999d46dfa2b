"""Constrained minimisation over the unit cube, for cheap and vectorised functions."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from seqdesign.probability.tensors import Array

# A function that maps ``n x k`` points to a row of values for each. Column 0 is the objective, and
# the other columns must be at most 0. All are scaled to a size of about 1.
ObjectiveAndConstraints = Callable[[Array], Array]

# The step of the central differences. It is wide enough to see a slope in the staircase that a
# finite sample gives.
_STEP = 0.01
# The constraints are tightened by this much, since SLSQP ends on either side of them.
_INSIDE = 1e-3
_OPTIONS = {"ftol": 1e-4, "maxiter": 25}
# One descent may try so many points, plus so many for each variable. A descent that needs more is
# only lost in a line search at a kink.
_TRIES, _TRIES_A_VARIABLE = 12, 4
# Polishing takes at most so many rounds, and ends once the limit is located to within this share of
# a range.
_POLISHES, _RESOLUTION = 3, 3e-4
# Polishing tries these shares of the way from an infeasible point back to the best one.
_TOWARDS = np.geomspace(0.01, 0.7, 6)


class _Spent(Exception):
    pass


def _ranks(values: Array) -> Array:
    """Return the row order: feasible rows by their objective, then the others by violation."""
    return np.lexsort([values[:, 0], values[:, 1:].clip(min=0).sum(1)])


class _Record:
    def __init__(self, table: ObjectiveAndConstraints, points: Array) -> None:
        self._table = table
        self.points, self.values = points, table(points)
        self._most = 0
        self._slopes: dict[bytes, Array] = {}

    @property
    def best(self) -> int:
        return int(_ranks(self.values)[0])

    def at(self, point: Array) -> Array:
        point = point.clip(0, 1)
        if len(known := np.flatnonzero((self.points == point).all(1))):
            return self.values[known[0]]
        if len(self.points) >= self._most:
            raise _Spent
        self.points = np.vstack([self.points, point])
        self.values = np.vstack([self.values, self._table(point[None])])
        return self.values[-1]

    def slopes(self, point: Array) -> Array:
        """Return the ``columns x k`` Jacobian at a point, by central differences."""
        if (key := point.tobytes()) not in self._slopes:
            up, down = ((point + step * np.eye(len(point))).clip(0, 1) for step in (_STEP, -_STEP))
            above, below = np.split(self._table(np.vstack([up, down])), 2)
            self._slopes[key] = (above - below).T / (up - down).diagonal()
        return self._slopes[key]

    def _slsqp(self, function: Callable[[Array], Any], start: Array, **options: Any) -> None:
        self._most = len(self.points) + _TRIES + _TRIES_A_VARIABLE * len(start)
        with contextlib.suppress(_Spent):
            minimize(
                function, start, method="SLSQP", bounds=Bounds(0, 1), options=_OPTIONS, **options
            )

    def descend(self, start: Array) -> None:
        limits = {
            "type": "ineq",
            "fun": lambda point: -self.at(point)[1:] - _INSIDE,
            "jac": lambda point: -self.slopes(point)[1:],
        }
        self._slsqp(
            lambda point: self.at(point)[0],
            start,
            jac=lambda point: self.slopes(point)[0].copy(),
            constraints=[limits] * (self.values.shape[1] > 1),
        )

    def polish(self) -> None:
        """Search between the best point and the least infeasible one with a better objective.

        SLSQP often approaches a limit from outside, and then none of its last points is feasible.
        """
        for _ in range(_POLISHES):
            misses = self.values[:, 1:].max(1, initial=0)
            better = self.values[:, 0] < self.values[self.best, 0]
            if misses[self.best] > 0 or not better.any():
                return
            inside = self.points[self.best]
            outside = self.points[np.where(better, misses, np.inf).argmin()]
            if np.abs(outside - inside).max() < _RESOLUTION:
                return
            line = outside + _TOWARDS[:, None] * (inside - outside)
            self.points = np.vstack([self.points, line])
            self.values = np.vstack([self.values, self._table(line)])

    def approach(self, start: Array) -> None:
        """Minimise the violation of the constraints, and ignore the objective."""

        def miss(point: Array) -> tuple[float, Array]:
            excess = self.at(point)[1:] + _INSIDE
            return excess.clip(min=0).sum(), self.slopes(point)[1:][excess > 0].sum(0)

        self._slsqp(miss, start, jac=True)


def best_point(table: ObjectiveAndConstraints, starts: Array, descents: int = 1) -> Array:
    """Return the best point found by descending from the best ``descents`` of the ``starts``.

    If no point is feasible, return the one with the least violation.
    """
    record = _Record(table, starts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding
        for start in starts[_ranks(record.values)[:descents]]:
            record.descend(start)
        if record.values[record.best, 1:].max(initial=0) > 0:
            record.approach(record.points[record.best])
            if record.values[record.best, 1:].max() <= 0:
                record.descend(record.points[record.best])
    record.polish()
    return record.points[record.best]
