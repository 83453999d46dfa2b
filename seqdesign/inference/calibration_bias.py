"""The error that a surrogate leaves in a posterior mean, if tests are compared with it.

Suppose that the surrogate is slightly too high at some values of the parameters. Their log
likelihood then changes by that amount times the error that the test results suggest there. The
posterior mean moves by the covariance of that change with the quantity.
"""

from typing import NamedTuple

import numpy as np
import torch

from seqdesign.graph.nodes import Surrogate
from seqdesign.inference.likelihoods import Likelihood
from seqdesign.inference.view import View
from seqdesign.probability.streams import stream, systematic_choice
from seqdesign.probability.tensors import TINY, Array, as_array, as_tensor

_SAMPLES = 8192  # The suggested error is computed at this many samples of a population.
# Sample paths of the error are drawn at this many of those samples. Using so few leaves a floor of
# 4% of the worst case.
_ANCHORS = 512
_PATHS = 128  # This many paths give the standard deviation to about 6%.


class BiasTerm(NamedTuple):
    """The part of the calibration bias that one surrogate causes in one likelihood.

    Attributes:
        x: the ``n x d`` points at which the simulator could be run to reduce it.
        shares: for each point, the share of ``variance`` that a run there would remove.
        variance: the variance that the surrogate's error leaves in the posterior mean.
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
    """Return a simulator's inputs at each row of ``z``, with the random inputs at their medians."""
    view = likelihood.view
    e = np.zeros((len(z), view.layout.e_size))
    e[:, view.layout.parameter_columns] = z
    x = view.inputs_of(node, np.zeros((len(z), view.layout.u_size)), e)
    return node.clip(np.nan_to_num(x))


@torch.no_grad()
def bias_terms(view: View, likelihood: Likelihood, z: Array, pulls: Array) -> list[BiasTerm]:
    """Return a ``BiasTerm`` for each surrogate that the likelihood depends on.

    ``pulls`` is the change in a posterior mean that an error of one standard deviation would cause
    at each row of ``z``.
    """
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
        # The whole error is attributed to each output, although each causes only a part of it.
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
    """Return the calibration bias of a quantity, from weighted samples ``u`` of a joint view.

    ``influence`` is each sample's contribution to the quantity.
    """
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
