"""The candidate for a response that is cut off at a cap, as a crack is at the wall's thickness.

A run at the cap says only that the smooth response would have gone further. That is the model of
Tobin (1958). The other results then show in which region the cap is reached, which they cannot do
for a marker.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.surrogates.coordinates import smooth_candidates
from seqdesign.surrogates.data import TrainingSet
from seqdesign.surrogates.evidence import FEWEST_VALUES, SPARE_RESULTS
from seqdesign.surrogates.gaussian_process import GaussianProcess
from seqdesign.surrogates.predictor import Learner, OutputMap

# Equal results are evidence of a cap only if their runs are further apart than this, in standard
# deviations of the inputs, and share no input's value. Otherwise they may be due to inputs that
# have no effect.
_APART = 1.0
# The distances of those runs from the centre must typically differ by this many standard
# deviations. Otherwise the equal results may be due to a symmetry.
_UNEVEN = 0.1


@dataclass(frozen=True)
class _Capped:
    inner: OutputMap
    cap: float
    side: int

    @property
    def scale(self) -> float:
        return self.inner.scale

    def to_latent(self, y: Tensor) -> Tensor:
        return self.inner.to_latent(y)

    def from_latent(self, z: Tensor) -> Tensor:
        return self.side * (self.side * self.inner.from_latent(z)).clamp_max(self.side * self.cap)


def at_a_cap(data: TrainingSet, side: int) -> Array | None:
    """Return a mask of the results that share the most extreme value on one side.

    Return None if they are no evidence of a cap, as when a symmetry could explain them.
    """
    runs = data.best
    equal = side * runs.y == (side * runs.y).max()
    has_a_range = len(np.unique(runs.y)) > FEWEST_VALUES
    if equal.sum() < 2 or data.widths.any() or not (has_a_range and runs.ordinary.all()):
        return None
    varying = np.ptp(runs.x, axis=0) > 0
    for scaling in data.scalings:
        points = as_array(scaling(as_tensor(runs.x[equal], data.typical.device)))
        radii = np.linalg.norm(points, axis=1)
        offsets = np.abs(points[:, None] - points)[..., varying]
        apart = (np.linalg.norm(offsets, axis=-1) > _APART) & offsets.all(-1)
        if not apart.any() or np.median(np.abs(radii[:, None] - radii)[apart]) < _UNEVEN:
            return None
        # A response may be constant along a line, as a function of the difference of two inputs is.
        if np.linalg.matrix_rank(points - points[0], tol=_APART) < min(varying.sum(), 2):
            return None
    return equal


def fit_capped(learner: Learner, data: TrainingSet, side: int) -> GaussianProcess | None:
    """Return the best GP of the uncapped results, conditioned to pass the cap at the capped runs.

    Return None if there is no cap on that side, or if the learner or the data do not allow the fit.
    """
    if not learner.any_units or (capped := at_a_cap(data, side)) is None:
        return None
    # So few uncapped results cannot show where the cap is reached.
    if (~capped).sum() < data.best.x.shape[1] + SPARE_RESULTS:
        return None
    runs, cap = data.best, float(data.best.y[capped][0])
    x, limits = (as_tensor(a[capped], data.typical.device) for a in (runs.x, runs.y))
    others = data.alone(runs[~capped])
    gps = (gp for gp in smooth_candidates(learner, others) if isinstance(gp, GaussianProcess))
    best = max((gp.given_beyond(x, limits, side) for gp in gps), key=lambda gp: gp.log_evidence)
    best.findings = replace(best.findings, caps=(cap,))
    return best.with_output_map(_Capped(best.output_map(), cap, side))
