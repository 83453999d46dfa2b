"""The error that a surrogate leaves in a posterior mean, through the results that are read by it.

If the surrogate is too high by a little at some values of the parameters, their likelihood changes
by that much times the error that the results suggest there. The mean moves by the covariance of
that change with the quantity.
"""

from typing import NamedTuple

import numpy as np
import torch

from seqdesign.graph.nodes import Surrogate
from seqdesign.inference.likelihoods import Likelihood
from seqdesign.inference.view import View
from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor

_SAMPLES = 8192  # of a population, at which the suggested error is found
_ANCHORS = 512  # of those, at which the paths are drawn: they leave a floor of 4% of the worst case
_PATHS = 128  # the std to 6%


class BiasTerm(NamedTuple):
    """The runs of one simulator, at ``n x d`` points, that bear on one group of results.

    Attributes:
        shares: of the variance of the surrogate's error there that each run would remove.
        variance: that this error leaves in the mean.
    """

    likelihood: Likelihood
    node: Surrogate
    x: Array
    shares: Array
    variance: float


class CalibrationBias(NamedTuple):
    terms: list[BiasTerm]

    @property
    def std(self) -> float:
        return float(np.sqrt(sum(term.variance for term in self.terms)))


def inputs_at(likelihood: Likelihood, node: Surrogate, z: Array) -> Array:
    """Where a simulator would be run for each of ``z``, with any random input at its median."""
    view = likelihood.view
    e = np.zeros((len(z), view.layout.e_size))
    e[:, view.layout.parameter_columns] = z
    x = view.inputs_of(node, np.zeros((len(z), view.layout.u_size)), e)
    return node.clip(np.nan_to_num(x))


@torch.no_grad()
def bias_terms(view: View, likelihood: Likelihood, z: Array, pulls: Array) -> list[BiasTerm]:
    """``pulls`` is the change in some mean for an error of one std at each of ``z``."""
    rng, total = stream(0, "misreading"), float(np.abs(pulls).sum())
    if not total > 0:
        return []
    index, repeats = np.unique(systematic_choice(np.abs(pulls), _ANCHORS, rng), return_counts=True)
    order = rng.permutation(len(index))
    pulls = (np.sign(pulls[index]) * repeats * total / _ANCHORS)[order]
    found = []
    for node, names in likelihood.view.emulated.items():
        x = inputs_at(likelihood, node, z[index[order]])
        points = as_tensor(x, view.graph.device)
        # Each output is given all of the error, of which it has some part.
        each = [as_array(view.state.predictor(k).path_scores(points, _PATHS, rng)) for k in names]
        paths = np.vstack(each)
        moves = paths @ pulls
        variance = float(np.mean(moves**2))
        shares = np.mean(moves[:, None] * paths, 0) ** 2 / (variance * np.mean(paths**2, 0) + TINY)
        found.append(
            BiasTerm(likelihood, node, x, shares, variance / len(likelihood.view.emulated))
        )
    return found


def calibration_bias(view: View, u: Array, weights: Array, influence: Array) -> CalibrationBias:
    """From weighted samples of a joint view, and each one's part in the quantity."""
    if not (view.layout.joint and view.used_parameters and view.state.posterior.emulated):
        return CalibrationBias([])
    posterior, some = view.state.posterior, slice(_SAMPLES)
    e = as_tensor(u[some, view.layout.joint_parameter_columns])
    z = as_array(posterior.transport(e, sampling=True))
    parts = (influence - influence.sum() * weights / weights.sum())[some] * (len(u) / len(z))
    return CalibrationBias(
        [
            term
            for likelihood in posterior.emulated
            for term in bias_terms(view, likelihood, z, parts * likelihood.error_moments(z)[0])
        ]
    )
