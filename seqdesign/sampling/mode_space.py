"""Standard normal coordinates in which to seek the design point of one mode.

Parameters that tests have tied together are sampled under weights, so their own coordinates are not
standard normal: the point nearest the origin there may be one that the tests rule out. For one mode
they are replaced by one variable: the combination of them on which the margin depends, as its
normal score under the posterior. That is the first step of a Rosenblatt transform. To first order,
the margin does not depend on the later ones.
"""

import numpy as np

from seqdesign.inference.correction import Correction
from seqdesign.inference.particles import JITTER
from seqdesign.probability.score_table import ScoreTable
from seqdesign.probability.streams import systematic_choice
from seqdesign.probability.tensors import Array, as_array, as_tensor
from seqdesign.sampling.measures import UNBOUNDED
from seqdesign.sampling.nearest import unit

_SAMPLES_A_SLOPE, _FEWEST_SAMPLES = 10, 200  # for a plane through the margins about a mode
_KNOT_SPACING = 0.2  # of the combination's table: coarse, so that a search can follow its slopes
_CLEARLY = 0.5  # standard deviations: more than a mode gains by being set apart from a twin
_MODE_SAMPLES = 400  # samples of the mode, which show what the posterior allows there
_UNLIKELY = 0.25  # the share of them, by density, among which no design point may lie
_ACROSS = 5.0  # times more that the combination counts than the rest, in the way to a witness
_STEP = 1e-3  # of the differences that give the combination's slopes


class ModeSpace:
    """The samples' own coordinates, which serve where they need no weights."""

    def reduced(self, points: Array) -> Array:
        """``n`` samples in these coordinates."""
        return points

    def lifted(self, reduced: Array) -> Array:
        """The reverse, for ``n`` points."""
        return reduced

    def position(self, reduced: Array) -> Array:
        """One point, on axes that all modes share."""
        return reduced

    def design_point(self, reduced: Array) -> tuple[Array, Array]:
        """In the samples' coordinates, and the limit state's normal there, times the index."""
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
    """A direction that sets a mode apart from the posterior's ``draws``, and their table along it.

    It is that of the margin's ``slopes``, unless the mode's own shift does clearly better. Slopes
    say little across a thin ridge, or on a crest.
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
    """The columns that need no weights, then the normal score of a combination of the others.

    Args:
        points, margins: all the samples.
        members, weights: those of the mode.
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
        """These, unless the straight path has left a curved ridge: then the nearest on it."""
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
