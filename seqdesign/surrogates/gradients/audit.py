"""Checking a simulator's gradients against its own values, before a GP uses them.

Between two runs that lie close together, the value changes by the mean gradient times the step. If
it does not, a longer step tells a wrong gradient from noise, since only the error due to a wrong
gradient grows with the step. A third step, in another direction, tells which input's derivative is
wrong.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from seqdesign.probability.streams import stream
from seqdesign.probability.tensors import TINY, Array, as_array
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.findings import Audit
from seqdesign.surrogates.precision import CONSTANT
from seqdesign.surrogates.residuals import SURPRISE
from seqdesign.surrogates.scaling import InputScaling

# The lengths of a short and a long step, in standard deviations of the inputs. Over the short one,
# a smooth function is a parabola.
_SHORT, _LONG = 0.02, 0.5
_SLACK = 2.0  # A step still counts as short, or as long, at up to this many times that length.
# The error that a derivative may have, as a share of the whole gradient. That of a good finite
# difference is smaller, and the GP fits it as noise.
_TOLERANCE = 0.05
_GROWN = 6.0  # A long step's miss that is this many times a short one's is not due to noise.
# The second and the third step move each input by a different relative amount, within these ranges.
# The third is uneven, so that each input's error has a different effect on it.
_NEARLY_EVEN, _UNEVEN = (0.7, 1.3), (0.25, 1.75)
# One input's derivative is blamed only if correcting it leaves less than this share of the short
# steps' misses.
_EXPLAINED = 0.001
_UNTESTED = (
    "has gradients that no run has tested against its results. If one is wrong, the truth may lie "
    "outside the interval. A campaign tests them with one run."
)


class _Step(NamedTuple):
    """The step from one run to another that lies near it.

    Attributes:
        shift: the change of the standardised inputs.
        parts: what each input adds to the change of the value, according to the gradients.
        miss: the true change of the value, minus the sum of those parts.
        allowed: the largest miss that is no evidence of a wrong gradient.
    """

    shift: Array
    parts: Array
    miss: float
    allowed: float

    @property
    def is_short(self) -> bool:
        return bool(np.linalg.norm(self.shift) < _SLACK * _SHORT)

    @property
    def disagrees(self) -> bool:
        return abs(self.miss) > self.allowed


class _Auditor:
    def __init__(self, data: TrainingSet) -> None:
        scaling = InputScaling(data.typical)
        self._centre, self._spread = as_array(scaling.centre), as_array(scaling.spread)
        self._names = np.array(data.names or range(len(self._centre)), str)
        self._all, plain = data.best, data.best.ordinary
        self._runs, self._noise_std = data.best[plain], data.known_noise_std[plain]
        self._x = (self._runs.x - self._centre) / self._spread
        self._gradients = self._runs.gradients * self._spread
        self._tree = KDTree(self._x)

    def _steps_from(self, base: int) -> Iterator[_Step]:
        y, own = self._runs.y, self._gradients[base]
        for other in self._tree.query_ball_point(self._x[base], _SLACK * _LONG, return_sorted=True):
            shift, theirs = self._x[other] - self._x[base], self._gradients[other]
            moved = shift != 0
            if not moved.any() or np.isnan(own[moved]).any():
                continue
            ends = np.nan_to_num([own, np.where(np.isnan(theirs), own, theirs)])
            parts = ends.mean(0) * shift
            allowed = _TOLERANCE * np.linalg.norm(ends.mean(0)) * math.sqrt(np.mean(shift**2))
            allowed += np.ptp(ends @ shift) / 2  # A kink may lie between the two.
            allowed += SURPRISE * math.hypot(*self._noise_std[[base, other]])
            allowed += CONSTANT * abs(y[base])
            yield _Step(shift, parts, y[other] - y[base] - parts.sum(), allowed)

    def _beside(self, base: int, length: float, shares: tuple[float, float] = (1, 1)) -> Array:
        """Return the inputs of a test run, at a distance ``length`` from the run ``base``.

        Each input is moved towards its mean, which keeps it within its bounds.
        """
        known = np.isfinite(self._gradients[base])
        shift = np.zeros(len(known))
        shift[known] = stream(0, "test", str(shares)).permutation(np.linspace(*shares, known.sum()))
        shift *= np.where(self._x[base] > 0, -length, length) / np.linalg.norm(shift)
        return self._runs.x[base] + shift * self._spread

    def first_test(self) -> Array:
        """Return the inputs of the first test, beside a run whose gradient has a typical size.

        The first run is avoided if possible, because a symmetry can hide an error at the median
        inputs.
        """
        rows = np.flatnonzero(self._runs.has_gradient)
        rows = rows[1:] if len(rows) > 1 else rows
        sizes = np.nansum(self._gradients[rows] ** 2, axis=1)
        return self._beside(rows[sizes.argsort()[(len(rows) - 1) // 2]], _SHORT)

    def _culprit(self, steps: list[_Step]) -> tuple[str, str] | None:
        """Return the one input whose error explains all the misses, and that error in words."""
        misses, allowed = np.array([(step.miss, step.allowed) for step in steps]).T
        short = np.array([step.is_short for step in steps])
        least, found = _EXPLAINED * np.linalg.norm(misses[short]), None
        for name in dict.fromkeys(self._names.tolist()):
            own = self._names == name
            stated = np.array([step.parts[own].sum() for step in steps])
            effects = stated if stated.any() else np.array([s.shift[own].sum() for s in steps])
            factor = effects[short] @ misses[short] / (effects[short] @ effects[short] + TINY)
            left = np.abs(misses - factor * effects)
            fits_all = (left <= allowed + _TOLERANCE * np.abs(misses)).all()
            if fits_all and np.linalg.norm(left[short]) < least:
                error = f"is {1 + factor:.3g} times" if stated.any() else "is not zero, unlike"
                least, found = np.linalg.norm(left[short]), (name, error)
        return found

    def _verdict(self, base: int, short: list[_Step], long: list[_Step]) -> Audit:
        if not long or len(short) < 2:
            remark = (
                "changes between two runs close together in a way that its gradient does not "
                "explain. The gradient may be wrong, or the results noisy. A campaign settles "
                "that with two more runs."
            )
            test = (
                self._beside(base, _SHORT, _UNEVEN)
                if long
                else self._beside(base, _LONG, _NEARLY_EVEN)
            )
            return Audit(self._all, test, (remark,))
        if (culprit := self._culprit(short + long[-1:])) is None:
            remark = (
                "has a gradient that disagrees with its own results, in more than one input or in "
                "a way that no one input explains. Its gradients are not used. Compare them with "
                "finite differences."
            )
            return Audit(self._all.without_derivatives(), None, (remark,))
        name, error = culprit
        remark = (
            f"has a wrong derivative by {name!r}. By its own results, the true one {error} the one "
            "that it gives. Check that sign and that unit, and look for a detach() or an item(). "
            "That derivative is not used."
        )
        return Audit(self._all.without_derivatives(self._names == name), None, (remark,))

    def audit(self) -> Audit:
        close = np.unique(self._tree.query_pairs(_SLACK * _SHORT, output_type="ndarray")[:, 0])
        for base in (tested := close[self._runs.has_gradient[close]]):
            steps = list(self._steps_from(base))
            short = [step for step in steps if step.is_short]
            long = [step for step in steps if not step.is_short]
            if not (short and all(step.disagrees for step in short)):
                continue
            grown = _GROWN * math.sqrt(np.mean([step.miss**2 for step in short]))
            if long and not any(step.disagrees and abs(step.miss) > grown for step in long):
                break  # The values are noisy, and the other pairs would only show that again.
            return self._verdict(base, short, long)
        return Audit(self._all, None, () if len(tested) else (_UNTESTED,))


def audit_gradients(data: TrainingSet) -> Audit:
    """Check the gradients of the best fidelity's runs, of which at least one must have one."""
    auditor = _Auditor(data)
    return replace(auditor.audit(), first_test=auditor.first_test())
