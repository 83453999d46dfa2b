"""The priors of the default GP's hyperparameters, and the order in which they are held."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqdesign.probability.tensors import Array

_MOST_NOISE = math.log(0.2)  # of the results' standard deviation: more is no numerical noise
_SHARED_LENGTH_STD = 1.0  # of the logarithm of a factor that is common to all the length scales
_STIFFER = 2.0  # by which the logarithm of all that bends a stiff function is lower
_SLOPE_STD = 0.5  # of the logarithm of its slope, from which its scale was taken


class Hyperprior(NamedTuple):
    """A normal prior on one hyperparameter, and its bounds. Data and inputs are standardised."""

    mean: float
    std: float
    low: float
    high: float


def usual_length(dimension: int) -> float:
    """About the distance between two standardised points, so that the data are related."""
    return 2.0 * math.sqrt(dimension)


def hyperpriors(dimension: int) -> list[Hyperprior]:
    """In the order of ``Slots``. All but the warp's centre are logarithms."""
    length = Hyperprior(math.log(usual_length(dimension)), 1.0, -3.5, 6.0)
    matern = Hyperprior(-0.5, 1.5, -7.0, 4.0)
    linear = Hyperprior(-0.7 - math.log(dimension) / 2, 1.5, -9.0, 2.0)  # half of the std, in all
    quadratic = square = Hyperprior(-3.0, 2.0, -12.0, 1.0)  # slight, unless the data ask for it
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
    """Return those of a function that is nearly a plane, unless its results say otherwise."""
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
