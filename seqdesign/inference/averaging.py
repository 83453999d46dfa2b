"""Weighted draws of what is random in a measurement, over which its likelihood is averaged."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, ndtri

from seqdesign.graph.subgraph import Subgraph
from seqdesign.probability.streams import sobol_normal, stream
from seqdesign.probability.tensors import Array

_DRAWS = 128  # The number of draws. The cost of a likelihood grows in proportion to it.
# The standard deviation of the draws along their main direction, so that they reach a score of six.
_SPREAD = 2.4


class Averaging(NamedTuple):
    """``n x d`` draws of ``u``, with ``n x 1`` draws of a unit noise and log weights."""

    u: Array
    noise: Array
    log_weights: Array


def main_direction(view: Subgraph, skipped: str | None = None) -> Array:
    """Return the unit vector in ``u`` along which the first output changes fastest.

    The column named ``skipped`` is left out. If no column is left, the vector is zero.
    """
    axes = np.eye(view.layout.u_size)[[name != skipped for name in view.layout.aleatory]]
    if not len(axes):
        return np.zeros(view.layout.u_size)
    values = view.output(np.array([axes, -axes]), np.zeros(view.layout.e_size))
    slopes = np.nan_to_num(values[0] - values[1], posinf=0, neginf=0) @ axes
    return slopes / np.linalg.norm(slopes) if slopes.any() else axes[0]


def reaching_far(direction: Array, variance: float = 1.0) -> Averaging:
    """Return weighted draws that reach far into the tails along ``direction``.

    With their weights, they represent a normal distribution of this ``variance`` in that direction.
    They must reach far, because the tail of a posterior consists of parameters under which a result
    would be an extreme one.
    """
    normals = sobol_normal(_DRAWS, len(direction) + 2, stream(0))
    rank = normals[:, 0].argsort().argsort()
    along = _SPREAD * ndtri((rank + 0.5) / _DRAWS)
    log_weights = log_softmax(-0.5 * along**2 * (1 - _SPREAD**-2) * direction.any())
    weights, others = np.exp(log_weights), normals[:, 1:]
    others = others - weights @ others
    others /= np.sqrt(weights @ others**2)
    noise, u = others[:, :1], others[:, 1:]
    u = u + np.outer(variance**0.5 * along - u @ direction, direction)
    return Averaging(u, noise, log_weights[:, None])
