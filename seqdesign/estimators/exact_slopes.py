"""Exact gradients for the search for design points, with a check of them against the values."""

import numpy as np

from seqdesign.estimators.method import Task
from seqdesign.probability.tensors import Array
from seqdesign.sampling.design_points import distinct

_STEP = 0.02  # The check steps about this many standard deviations to each side of a design point.
# The error that a derivative may have, as a share of the whole gradient. It turns the normal of the
# limit state by as much, which changes a reliability index by about 0.1%.
_TOLERANCE = 0.05


class ExactSlopes:
    """A function that returns the margin and its exact gradient.

    The gradient comes from autograd and from the simulators' own derivatives.
    """

    def __init__(self, task: Task, limit: float, sampled: bool) -> None:
        self._task, self._limit, self._response = task, limit, task.response(sampled=sampled)
        self._seen: dict[bytes, Array] = {}

    def __call__(self, v: Array) -> tuple[Array, Array]:
        values, gradients = self._response.with_gradients(v)
        # Treat a zero gradient as unknown. It may come from rounding, and a finite difference may
        # still show the direction.
        gradients = np.where(gradients.any(1, keepdims=True), gradients, np.nan)
        slopes = -self._task.measure.sign * gradients
        self._seen |= {point.tobytes(): own for point, own in zip(v, slopes, strict=True)}
        return self._limit - self._task.target.loss_of(values), slopes

    def _agree(self, point: Array) -> bool:
        slopes = self._seen.get(point.tobytes(), np.nan * point)
        if not (known := np.isfinite(slopes)).any():
            return True
        step = _STEP * known * self._task.rng("slopes").uniform(1, 2, len(point))
        step *= self._task.rng("signs").choice([-1, 1], len(point)) / np.sqrt(known.sum())
        high, low = self._task.target.loss_of(
            self._response(np.array([point - step, point + step]))
        )
        miss = abs((high - low) / 2 - slopes[known] @ step[known])
        return bool(miss <= _TOLERANCE * np.linalg.norm(slopes[known]) * np.abs(step).max())

    def are_confirmed(self, ends: Array, arrived: Array) -> bool:
        """Return whether a finite difference confirms the gradients where the searches ended.

        It costs two runs for each distinct design point, or for one end point if no search
        converged. A disagreement adds a warning if the model has simulators.
        """
        points = ends[arrived] if arrived.any() else ends[:1]
        if all(map(self._agree, points[distinct(points)])):
            return True
        if self._task.view.surrogates:
            self._task.warnings.append(
                "The gradient of the model disagrees with its own values, so finite differences "
                "were used. A simulator's gradient may be wrong, or its results may be noisy. A "
                "campaign tells which, and names the input."
            )
        return False
