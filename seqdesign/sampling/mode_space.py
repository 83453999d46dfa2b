"""Standard normal coordinates in which to seek the design point of one failure mode.

Parameters that tests have made dependent are sampled with weights, so their own coordinates are not
standard normal. The point nearest the origin in them may be one that the tests rule out. So for
each mode, these parameters are replaced by one variable: the normal score, under the posterior, of
the linear combination of them on which the margin depends. That is the first step of a Rosenblatt
transform. To first order, the margin does not depend on the later steps.
"""

import numpy as np

from seqdesign.inference.correction import Correction
from seqdesign.inference.particles import JITTER
from seqdesign.probability.score_table import ScoreTable
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.sampling.nearest import unit

# The plane through the margins near a mode is fitted to this many samples for each slope, and to at
# least the second number.
_SAMPLES_A_SLOPE, _FEWEST_SAMPLES = 10, 200
_KNOT_SPACING = 0.2  # in the combination's score table; coarse, so a search can follow its slopes
# A later direction is preferred only if it sets the mode this many standard deviations further from
# the posterior. That is more than it would gain merely by telling the mode from a similar one.
_CLEARLY = 0.5
_MODE_SAMPLES = 400  # samples drawn from the mode, to show what the posterior allows there
_UNLIKELY = 0.25  # a design point must be likelier than this share of those samples
_ACROSS = 5.0  # in the distance to such a sample, the combination counts this many times more
_STEP = 1e-3  # the step of the central differences that give the combination's slopes


class ModeSpace:
    """The samples' own coordinates, which are used if the posterior needs no weights."""

    def reduced(self, points: Array) -> Array:
        """Convert ``n`` points from the samples' coordinates to those of this space."""
        return points

    def lifted(self, reduced: Array) -> Array:
        """Convert ``n`` points of this space back to the samples' coordinates."""
        return reduced

    def position(self, reduced: Array) -> Array:
        """Return one point of this space on axes that all modes share, so that they compare."""
        return reduced

    def design_point(self, reduced: Array) -> tuple[Array, Array]:
        """Return a design point in the samples' coordinates, and the limit state's normal there.

        The length of the normal is the reliability index.
        """
        return reduced, reduced


def _slopes(points: Array, margins: Array, centre: Array) -> Array:
    count = max(_SAMPLES_A_SLOPE * len(centre), _FEWEST_SAMPLES)
    near = np.argsort(np.linalg.norm(points - centre, axis=1))[:count]
    values = margins[near]
    if not (np.abs(values) < UNBOUNDED / 2).all():  # a crash says only on which side it lies
        values = np.sign(values)
    offsets = points[near] - points[near].mean(0)
    return np.linalg.lstsq(offsets, values - values.mean())[0]


def _covariance(points: Array, weights: Array) -> Array:
    return np.cov(points.T, aweights=weights, ddof=0) + JITTER * np.eye(points.shape[1])


def _combination(
    slopes: Array, mode_samples: Array, draws: Array, weights: Array
) -> tuple[Array, ScoreTable]:
    """Return a direction that sets a mode apart from the posterior, and a score table along it.

    The table is that of the posterior's ``draws``. The direction is that of the margin's
    ``slopes``, unless the shift from the posterior's mean to the mode's does clearly better. That
    happens across a thin ridge or on a crest, where slopes say little.
    """
    shift = mode_samples.mean(0) - np.average(draws, axis=0, weights=weights)
    whitened = np.linalg.solve(_covariance(draws, weights), shift)
    found, scores = [], []
    for direction in (unit(vector) for vector in (slopes, whitened, shift) if vector.any()):
        table = ScoreTable.of_samples(draws @ direction, weights, _KNOT_SPACING)
        found.append((direction, table))
        scores.append(
            abs(np.median(as_array(table.to_normal(as_tensor(mode_samples @ direction)))))
        )
    return found[np.argmax(scores >= np.max(scores) - _CLEARLY)]


class WeightedModeSpace(ModeSpace):
    """Coordinates in which one normal score replaces all the parameters that need weights.

    The other columns come first, unchanged. The last is the score of a linear combination of those
    parameters.

    Args:
        points, margins: all the samples, and their margins.
        members, weights: the samples that belong to the mode, and their weights.
    """

    def __init__(
        self,
        correction: Correction,
        points: Array,
        margins: Array,
        members: Array,
        weights: Array,
        rng: np.random.Generator,
    ) -> None:
        self._correction, self._tied = correction, correction.columns
        self._rest = [i for i in range(points.shape[1]) if i not in self._tied]
        members = correction.uncharted(members)
        centre = np.average(members, axis=0, weights=weights)
        slopes = _slopes(correction.uncharted(points), margins, centre)[self._tied]
        self._centre, own = centre[self._tied], members[:, self._tied]
        self._mode_samples = own[systematic_choice(weights, _MODE_SAMPLES, rng)]
        self._direction, self._table = _combination(
            slopes, self._mode_samples, *correction.weighted_draws(rng)
        )
        # As the combination moves, each parameter follows it as it does within the mode.
        covariance = _covariance(own, weights)
        along = covariance @ self._direction
        self._path = along / (along @ self._direction)

    def _combined(self, points: Array) -> Array:
        return self._correction.uncharted(points)[:, self._tied] @ self._direction

    def _parameters(self, scores: Array) -> Array:
        combination = as_array(self._table.from_normal(as_tensor(scores)))
        return self._centre + np.outer(combination - self._centre @ self._direction, self._path)

    def _charted(self, rest: Array, parameters: Array) -> Array:
        points = np.empty((len(rest), len(self._rest) + len(self._tied)))
        points[:, self._rest], points[:, self._tied] = rest, parameters
        return self._correction.charted(points)

    def _plausible(self, parameters: Array) -> Array:
        """Return ``parameters``, or the nearest likely sample of the mode if they are unlikely.

        They can be unlikely because they lie on a straight path, and the posterior may be a curved
        ridge.
        """
        densities = self._correction.log_density(np.vstack([parameters, self._mode_samples]))
        here, theirs = densities[0], densities[1:]
        least = np.quantile(theirs, _UNLIKELY, method="lower")
        if here >= least:
            return parameters
        likely = self._mode_samples[theirs >= least]
        offsets = likely - parameters
        distances = (offsets**2).sum(1) + (_ACROSS**2 - 1) * (offsets @ self._direction) ** 2
        return likely[distances.argmin()]

    def reduced(self, points: Array) -> Array:
        scores = self._table.to_normal(as_tensor(self._combined(points)))
        return np.c_[points[:, self._rest], as_array(scores)]

    def lifted(self, reduced: Array) -> Array:
        return self._charted(reduced[:, :-1], self._parameters(reduced[:, -1]))

    def position(self, reduced: Array) -> Array:
        return np.r_[reduced[:-1], reduced[-1] * self._direction]

    def design_point(self, reduced: Array) -> tuple[Array, Array]:
        parameters = self._plausible(self._parameters(reduced[-1:])[0])
        (point,) = self._charted(reduced[None, :-1], parameters[None])
        steps = _STEP * np.eye(len(point))
        slopes = self._combined(point + steps) - self._combined(point - steps)
        normal = reduced[-1] * unit(slopes)
        normal[self._rest] = reduced[:-1]
        return point, normal
