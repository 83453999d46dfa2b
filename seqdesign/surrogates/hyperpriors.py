"""The priors of the default GP's hyperparameters, and the order in which they are held."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqdesign.probability.tensors import Array

# The log of the largest fitted noise, as a share of the results' standard deviation. Anything
# larger is not numerical noise.
_MOST_NOISE = math.log(0.2)
_SHARED_LENGTH_STD = 1.0  # the prior std of the log of a factor common to all the length scales
# For a nearly planar (stiff) function, the prior means of the log amplitudes of the nonlinear
# terms, and of the warp's log bend, are lower by this much.
_STIFFER = 2.0
# The prior std of the log of a stiff function's slope. It is small, because the scale of the
# results was taken from that slope.
_SLOPE_STD = 0.5


class Hyperprior(NamedTuple):
    """A normal prior on one hyperparameter, and its bounds. Data and inputs are standardised."""

    mean: float
    std: float
    low: float
    high: float


def usual_length(dimension: int) -> float:
    """Return the prior's typical length scale, for standardised inputs.

    It is about the distance between two random points, so that their results are correlated.
    """
    return 2.0 * math.sqrt(dimension)


def hyperpriors(dimension: int) -> list[Hyperprior]:
    """Return the priors in the order of ``Slots``. All but the warp's centre are on logarithms."""
    length = Hyperprior(math.log(usual_length(dimension)), 1.0, -3.5, 6.0)
    matern = Hyperprior(-0.5, 1.5, -7.0, 4.0)
    # The linear terms together account for about half of the results' std.
    linear = Hyperprior(-0.7 - math.log(dimension) / 2, 1.5, -9.0, 2.0)
    quadratic = square = Hyperprior(-3.0, 2.0, -12.0, 1.0)  # small, unless the data show curvature
    warp_centre = Hyperprior(0.0, 1.0, -3.0, 3.0)
    warp_bend = Hyperprior(-1.5, 1.0, -5.0, math.log(4.0))  # nearly straight over the data
    roughness = Hyperprior(-4.5, 2.0, -30.0, 0.0)  # about 1%, unless there is a kink
    noise = Hyperprior(math.log(0.02), 2.0, -12.0, _MOST_NOISE)
    return [
        *[length] * dimension,
        matern,
        linear,
        quadratic,
        square,
        warp_centre,
        warp_bend,
        roughness,
        noise,
    ]


class Slots(NamedTuple):
    """Where each hyperparameter lies in the vector that is optimised."""

    lengths: slice
    amplitudes: slice  # of the Matern, linear and quadratic terms, and of each input's square
    warp: slice  # its centre and its bend
    roughness: int
    noise: int
    directions: slice

    @classmethod
    def of(cls, dimension: int) -> "Slots":
        amplitudes = slice(dimension, dimension + 4)
        warp = slice(amplitudes.stop, amplitudes.stop + 2)
        return cls(
            slice(dimension), amplitudes, warp, warp.stop, warp.stop + 1, slice(warp.stop + 2, None)
        )


def stiff_hyperpriors(dimension: int) -> list[Hyperprior]:
    """Return the priors for a function that is nearly a plane, unless its results say otherwise."""
    priors, slots = hyperpriors(dimension), Slots.of(dimension)
    matern, linear, *curved = priors[slots.amplitudes]
    priors[slots.amplitudes] = [
        matern._replace(mean=matern.mean - _STIFFER),
        linear._replace(std=_SLOPE_STD),
        *(prior._replace(mean=prior.mean - _STIFFER) for prior in curved),
    ]
    centre, bend = priors[slots.warp]
    priors[slots.warp] = [centre, bend._replace(mean=bend.mean - _STIFFER)]
    return priors


def prior_covariance(priors: Sequence[Hyperprior], slots: Slots) -> Array:
    covariance = np.diag([prior.std**2 for prior in priors])
    covariance[slots.lengths, slots.lengths] += _SHARED_LENGTH_STD**2
    return covariance
